"""A number as the outcome."""
