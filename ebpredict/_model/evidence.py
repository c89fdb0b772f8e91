"""A quick test, without sampling, of whether the features say anything about the response."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, build_design, build_designs
from ebpredict._design.rotation import rotate
from ebpredict._model.log_posterior import RSS_FLOOR
from ebpredict._model.pilot import fit_pilot
from ebpredict._model.prior import log_configuration_prior
from ebpredict._model.ridge import RidgeLevels, ridge_term_fits
from ebpredict._numerics.arrays import Ints, cells, dense, evenly_spaced, reciprocal

# A Bayes factor of 20, in logs. Noise alone reaches it at most one time in 20.
_CLEAR_EVIDENCE = 3.0
_N_SIMULATED, _MOST_EXAMINED = 16, 1000
# Held-out cells have this many times the variance of the others. Normal columns give about 1, gene
# expression up to 10, and raw counts of taxa 20 to 1,000.
_LONG_TAILED = 10.0


def has_clear_signal(data: TrainingData) -> bool:
    """Return whether the features explain y with a Bayes factor of at least 20."""
    return signal_evidence(build_design(data)) >= _CLEAR_EVIDENCE


def has_long_tails(data: TrainingData) -> bool:
    """Return whether new rows will lie far beyond the columns' spread, as raw counts do.

    Standardising a cell without itself inflates its share h of the squares to h/(1 - h).
    """
    present = np.flatnonzero(data.rows.weights)
    copies = label_duplicates(data.X, data.y, present)
    rows = evenly_spaced(present[np.unique(copies, return_index=True)[1]], _MOST_EXAMINED)
    values = dense(cells(data.X, rows, evenly_spaced(data.candidates, _MOST_EXAMINED)))
    squares = ((values - values.mean(axis=0)) * reciprocal(np.ptp(values, axis=0))) ** 2
    shares = squares * reciprocal(squares.sum(axis=0)) * (len(rows) / max(len(rows) - 1, 1))
    # Without its only cell that differs, a column is constant and gets no coefficient.
    inflated = shares * reciprocal((1 - shares) * (shares < 1 - 1e-6))
    return bool(inflated.sum() > _LONG_TAILED * values.shape[1])


def has_many_small_effects(
    data: TrainingData, selected: Ints, icc: float, seed: np.random.SeedSequence
) -> bool:
    """Return whether the features explain more than chance of what the `selected` ones leave.

    This is the score test of the ridge term's variance, which needs no decomposition of X. It asks
    whether the sum of squared correlations is three standard deviations above that of noise.
    """
    data = replace(data, confounders=np.union1d(data.confounders, selected))
    (design,) = build_designs(data, data.y[None], discount_duplicates=False, icc=icc)
    # The user's own seed may have simulated the data too, so the noise comes from a child of it.
    noise = np.random.default_rng(seed.spawn(1)[0]).normal(
        size=(_N_SIMULATED, len(design.response))
    )
    fixed = design.standardise.axes[: design.standardise.n_flat]
    fixed = np.vstack([design.standardise.whitening.ones(data.fit_intercept), fixed])
    vectors = np.vstack([design.response, noise - noise @ fixed.T @ fixed])
    squares = np.sum(design.columns.times(vectors) ** 2, axis=0)
    found, *by_chance = squares * reciprocal(np.sum(vectors**2, axis=1))
    return bool(found > np.mean(by_chance) + 3 * np.std(by_chance, ddof=1))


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
