"""A quick test, without sampling, of whether the features say anything about the response."""

import numpy as np
from scipy.special import logsumexp

from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, build_design
from ebpredict._design.rotation import rotate
from ebpredict._model.log_posterior import RSS_FLOOR
from ebpredict._model.pilot import fit_pilot
from ebpredict._model.prior import log_configuration_prior
from ebpredict._model.ridge import RidgeLevels, ridge_term_fits

# A Bayes factor of 20, in logs. Noise alone reaches it at most one time in 20.
_CLEAR_EVIDENCE = 3.0


def has_clear_signal(data: TrainingData) -> bool:
    """Return whether the features explain y with a Bayes factor of at least 20."""
    return signal_evidence(build_design(data)) >= _CLEAR_EVIDENCE


def signal_evidence(design: Design) -> float:
    """Return the log Bayes factor of a sparse or a dense signal, against noise alone.

    The sparse signal is the best point of the lasso path by the extended BIC, and the dense one is
    the ridge term. The larger of their two Bayes factors is returned.
    """
    total, dof = float(design.response @ design.response), design.dof
    if not total or not design.n_features:
        return 0.0
    knots = fit_pilot(design).knots
    sizes, rss = np.array([len(k.active) for k in knots]), np.array([k.rss for k in knots])
    priors = log_configuration_prior(
        design.n_features, 0.0, np.sqrt(dof), sizes.max(), sizes.max() + 1
    )
    sparse = np.max(
        priors[sizes] - 0.5 * (dof - sizes) * np.log(np.maximum(rss / total, RSS_FLOOR))
    )
    if not ridge_term_fits(*design.columns.shape):
        return float(sparse)
    (rotated,), eigenvalues = rotate([design])
    levels = RidgeLevels.over(rotated, eigenvalues)
    left = np.maximum(rotated.response**2 @ (1 / levels.row_variances).T / total, RSS_FLOOR)
    deviances = np.log(levels.row_variances).sum(axis=1) + dof * np.log(left)
    return float(max(sparse, logsumexp(levels.log_priors - 0.5 * deviances)))
