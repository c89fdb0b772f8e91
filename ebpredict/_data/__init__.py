"""What the user passes, checked and turned into numbers."""
