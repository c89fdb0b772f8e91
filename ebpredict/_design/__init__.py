"""From checked data to a standardised least-squares problem, and the map back."""
