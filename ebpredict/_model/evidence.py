"""Whether the features say anything about the response, without sampling."""

import numpy as np
from scipy.special import logsumexp

from ebpredict._model.background import Levels, background_fits, rotate
from ebpredict._model.design import Design
from ebpredict._model.pilot import fit_pilot
from ebpredict._model.weights import RSS_FLOOR, feature_count_prior


def signal_evidence(design: Design) -> float:
    """The log Bayes factor against noise alone, of a sparse signal or of a dense one.

    The sparse one is the best point of the lasso path, by the extended BIC.
    """
    total, dof = float(design.response @ design.response), design.dof
    if not total or not design.n_features:
        return 0.0
    knots = fit_pilot(design).knots
    sizes, rss = np.array([len(k.active) for k in knots]), np.array([k.rss for k in knots])
    priors = feature_count_prior(design.n_features, 0.0, np.sqrt(dof), sizes.max(), sizes.max() + 1)
    sparse = np.max(
        priors[sizes] - 0.5 * (dof - sizes) * np.log(np.maximum(rss / total, RSS_FLOOR))
    )
    if not background_fits(*design.columns.shape):
        return float(sparse)
    (rotated,), eigenvalues = rotate([design])
    levels = Levels.over(rotated, eigenvalues)
    left = np.maximum(rotated.response**2 @ (1 / levels.row_variances).T / total, RSS_FLOOR)
    deviances = np.log(levels.row_variances).sum(axis=1) + dof * np.log(left)
    return float(max(sparse, logsumexp(levels.log_priors - 0.5 * deviances)))
