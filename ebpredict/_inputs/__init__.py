"""Every check on what the user passes, and its message."""
