"""From the draws to a mixture over the distinct ones, each fitted afresh."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from ebpredict._design.design import Design
from ebpredict._mixture.model import LevelFits, Mixture, RotatedData
from ebpredict._model.gaussian import noise_dofs, noise_variances
from ebpredict._model.log_posterior import RSS_FLOOR, LogPosterior
from ebpredict._model.ridge import RidgeLevels
from ebpredict._numerics.arrays import offsets_of
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.least_squares import Problem
from ebpredict._numerics.subsets import fit_subsets
from ebpredict._numerics.triangles import order_for_sharing
from ebpredict._sampler.draws import Draws

# Factors with more numbers than this, 1 MB, give way to the columns if those are smaller.
_SMALL_FACTORS = 2**17
_NEGLIGIBLE_SHARE = 1e-5


def build_mixture(
    design: Design, levels: RidgeLevels, weights: LogPosterior, draws: Draws, coef_spread: float
) -> Mixture:
    _, first, counts = np.unique(draws.keys, return_index=True, return_counts=True)
    distinct, shares = draws.take(first), counts / draws.n_draws
    needed = np.unique(distinct.members)
    if distinct.levels.any():
        needed = np.append(np.arange(design.n_features), needed[needed >= design.n_features])
    everything = len(needed) == design.columns.shape[0]
    columns = design.columns.take(slice(None) if everything else needed)
    data = RotatedData(columns, design.response, levels.eigenvalues)

    used, members = np.unique(np.searchsorted(needed, distinct.members), return_inverse=True)
    order, members, shared = order_for_sharing(distinct.sizes, members, distinct.levels)
    sizes, at_levels = distinct.sizes[order], distinct.levels[order]
    problem = Problem.of(Columns.of(columns[used]), design.response, 1 / levels.row_variances)
    coefs, factors, rss = fit_subsets(problem, sizes, shared, members, at_levels)
    variances, dofs = noise_variances(weights, at_levels, sizes, rss), noise_dofs(weights, sizes)
    fits, firsts = [], offsets_of(sizes)
    rows = offsets_of((sizes * (sizes + 1) - shared * (shared + 1)) // 2)
    for start, stop in pairwise([*np.flatnonzero(np.diff(at_levels, prepend=-1)), len(sizes)]):
        sets, own = slice(start, stop), slice(firsts[start], firsts[stop])
        is_held = np.bincount(members[own], minlength=len(used)) > 0
        fits.append(
            LevelFits(
                float(levels.ridges[at_levels[start]]),
                used[is_held],
                shares[order[sets]],
                variances[sets],
                dofs[sets],
                sizes[sets],
                shared[sets],
                is_held.cumsum()[members[own]] - 1,
                coefs[own],
                factors[rows[start] : rows[stop]],
            )
        )

    if not distinct.levels.any() and factors.size <= max(columns.size, _SMALL_FACTORS):
        data = RotatedData(np.empty((len(needed), 0)), np.empty(0), np.empty(0))
    return Mixture(
        design.scaling if everything else design.scaling.select(needed), fits, data, coef_spread
    )


def build_without_features(
    design: Design, levels: RidgeLevels, weights: LogPosterior, coef_spread: float
) -> Mixture:
    """The exact posterior of a model that selects nothing: one component for each level."""
    rss = np.maximum(design.response**2 @ (1 / levels.row_variances).T, RSS_FLOOR)
    log_weights = weights.fit_terms(0, rss, np.arange(len(rss)))
    shares = softmax(log_weights)
    kept = np.flatnonzero(shares > _NEGLIGIBLE_SHARE)
    none, zeros = np.empty(0, dtype=np.int64), np.zeros(len(kept), dtype=np.int64)
    variances, dofs = noise_variances(weights, kept, zeros, rss[kept]), noise_dofs(weights, zeros)
    empty = zeros[:1], zeros[:1], none, np.empty(0), np.empty(0)
    terms = np.column_stack([shares[kept] / shares[kept].sum(), variances, dofs])[..., None]
    fits = [
        LevelFits(ridge, none, own[0], own[1], own[2], *empty)
        for ridge, own in zip(levels.ridges[kept].tolist(), terms, strict=True)
    ]
    if not levels.ridges.any():
        nothing = RotatedData(np.empty((0, 0)), np.empty(0), np.empty(0))
        return Mixture(design.scaling.select(none), fits, nothing, coef_spread)
    data = RotatedData(design.columns.take(slice(None)), design.response, levels.eigenvalues)
    return Mixture(design.scaling, fits, data, coef_spread)


def refitted(level: LevelFits, data: RotatedData) -> LevelFits:
    """The level with its coefficients and factors, which follow from the training columns."""
    row_weights = 1 / (1 + level.ridge * data.eigenvalues)
    problem = Problem.of(Columns.of(data.columns[level.selected]), data.response, row_weights[None])
    coefs, factors, _ = fit_subsets(problem, level.sizes, level.shared, level.members)
    return replace(level, coefs=coefs, factors=factors)
