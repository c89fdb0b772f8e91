"""Each kind of y: an encoding as columns for the blend, and a link back to a distribution.

The link has a few parameters, which are fitted to the blend's out-of-fold predictions.
"""
