"""Checks on each kind of y: numbers, classes and censored times."""
