"""A right-censored time as the outcome."""
