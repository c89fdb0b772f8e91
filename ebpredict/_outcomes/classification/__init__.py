"""Classes as the outcome."""
