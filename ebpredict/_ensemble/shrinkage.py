"""Two estimates between the sparse and the dense, as coefficients of the design's columns.

Both look at y twice, so they give a mean and no honest spread.
"""

import numpy as np
from scipy.special import softmax

from ebpredict._design.design import Design
from ebpredict._model.log_posterior import RSS_FLOOR
from ebpredict._model.pilot import Pilot
from ebpredict._model.ridge import RidgeLevels
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.columns import gram_of_rows, product_dtype
from ebpredict._numerics.shifted import solve_shifted


def averaged_lasso(design: Design, pilot: Pilot) -> Floats:
    """The mean of the pilot's path, under exponential weights on its estimated errors."""
    coefs = np.zeros(design.n_features)
    shares = softmax(-0.25 * design.dof * np.log(pilot.errors))
    for share, knot in zip(shares, pilot.knots, strict=True):
        coefs[knot.active] += share * knot.coefs
    return coefs


def adaptive_ridge(design: Design) -> Floats:
    """The background alone, with each feature's prior spread set by its correlation with y."""
    sizes = np.abs(design.columns.times(design.response))
    if not sizes.any():
        return np.zeros(design.n_features)
    sizes /= np.sqrt(np.mean(sizes**2))
    levels = RidgeLevels.over(design, np.empty(0))
    gram: Floats = gram_of_rows(design.columns, design.n_features, sizes).astype(
        product_dtype(design.columns), copy=False
    )
    solutions, log_determinants = solve_shifted(gram, levels.ridges, design.response)
    rss = np.maximum(solutions @ design.response, RSS_FLOOR)
    shares = softmax(levels.log_priors - 0.5 * (log_determinants + design.dof * np.log(rss)))
    return sizes**2 * design.columns.times((shares * levels.ridges) @ solutions)
