"""Each kind of y: an encoding as numbers for the ensemble, and a calibration of its predictions.

A calibration has a few parameters, which are fitted to the out-of-fold predictions.
"""
