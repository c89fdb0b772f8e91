"""The columns of X: checks, options that name them, transforms, and checks on new values."""
