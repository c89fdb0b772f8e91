"""Two estimates between the sparse and the dense, as coefficients of the design's columns.

Both look at y twice, so they give a mean and no honest spread.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ebpredict._model.background import Levels, principal_axes
from ebpredict._model.design import Design
from ebpredict._model.pilot import Pilot
from ebpredict._model.weights import RSS_FLOOR
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.columns import Columns


def averaged_lasso(design: Design, pilot: Pilot) -> Floats:
    """The mean of the pilot's path, under exponential weights on its estimated errors."""
    coefs = np.zeros(design.n_features)
    shares = softmax(-0.25 * design.dof * np.log(pilot.errors))
    for share, knot in zip(shares, pilot.knots, strict=True):
        coefs[knot.active] += share * knot.coefs
    return coefs


def focused_background(design: Design) -> Floats:
    """The background alone, with each feature's prior spread set by its correlation with y."""
    sizes = np.abs(design.columns.times(design.response))
    if not sizes.any():
        return np.zeros(design.n_features)
    sizes /= np.sqrt(np.mean(sizes**2))
    focused = replace(design, columns=Columns.of(design.columns.take(slice(None)) * sizes[:, None]))
    eigenvalues, axes = principal_axes(focused)
    levels, response = Levels.over(design, eigenvalues), design.response @ axes
    variances = levels.row_variances
    rss = np.maximum(np.sum(response**2 / variances, axis=1), RSS_FLOOR)
    deviances = np.log(variances).sum(axis=1) + design.dof * np.log(rss)
    gains = (softmax(levels.log_priors - 0.5 * deviances) * levels.ridges) @ (1 / variances)
    return sizes * focused.columns.times(axes @ (gains * response))
