"""From checked input to the weight of a subset."""
