"""Build the mixture from the sampler's draws, with a least-squares fit of each distinct one."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from ebpredict._design.design import Design
from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._mixture.ridge_term import RidgeTerm
from ebpredict._model.gaussian import noise_dofs, noise_variances
from ebpredict._model.log_posterior import RSS_FLOOR, LogPosterior
from ebpredict._model.ridge import RidgeLevels
from ebpredict._numerics.arrays import Floats, offsets_of
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.least_squares import Problem
from ebpredict._numerics.subsets import fit_subsets
from ebpredict._numerics.triangles import order_for_sharing
from ebpredict._sampler.draws import Draws

_NEGLIGIBLE_PROBABILITY = 1e-5


def build_mixture(
    design: Design,
    levels: RidgeLevels,
    log_posterior: LogPosterior,
    draws: Draws,
    coef_spread: float,
) -> Mixture:
    """Return a mixture with one component for each distinct draw of a configuration and a level.

    A component's posterior probability is its share of the draws. `coef_spread` is 1/(α + γ).
    """
    _, first, counts = np.unique(draws.keys, return_index=True, return_counts=True)
    distinct, probabilities = draws.take(first), counts / draws.n_draws
    needed = np.unique(distinct.members)
    if has_ridge := levels.ridges[distinct.levels].any():
        needed = np.append(np.arange(design.n_features), needed[needed >= design.n_features])
    everything = len(needed) == design.columns.shape[0]
    columns = design.columns.take(slice(None) if everything else needed)

    used, members = np.unique(np.searchsorted(needed, distinct.members), return_inverse=True)
    order, members, shared = order_for_sharing(distinct.sizes, members, distinct.levels)
    sizes, at_levels = distinct.sizes[order], distinct.levels[order]
    problem = Problem.of(Columns.of(columns[used]), design.response, 1 / levels.row_variances)
    coefs, factors, rss = fit_subsets(problem, sizes, shared, members, at_levels)
    variances, dofs = (
        noise_variances(log_posterior, at_levels, sizes, rss),
        noise_dofs(log_posterior, sizes),
    )
    fits, firsts = [], offsets_of(sizes)
    rows = offsets_of((sizes * (sizes + 1) - shared * (shared + 1)) // 2)
    for start, stop in pairwise([*np.flatnonzero(np.diff(at_levels, prepend=-1)), len(sizes)]):
        components, own = slice(start, stop), slice(firsts[start], firsts[stop])
        is_held = np.bincount(members[own], minlength=len(used)) > 0
        fits.append(
            LevelFits(
                float(levels.ridges[at_levels[start]]),
                used[is_held],
                probabilities[order[components]],
                variances[components],
                dofs[components],
                sizes[components],
                shared[components],
                is_held.cumsum()[members[own]] - 1,
                coefs[own],
                factors[rows[start] : rows[stop]],
                np.empty(0),
            )
        )

    term = (
        RidgeTerm.exact(columns, levels.eigenvalues) if has_ridge else RidgeTerm.none(len(needed))
    )
    scaling = design.scaling if everything else design.scaling.select(needed)
    fits = [with_pull(level, term, design.response) for level in fits] if has_ridge else fits
    return Mixture(scaling, fits, term, coef_spread)


def build_without_features(
    design: Design, levels: RidgeLevels, log_posterior: LogPosterior, coef_spread: float
) -> Mixture:
    """Return the exact posterior of a model that selects nothing, with a component per level."""
    rss = np.maximum(design.response**2 @ (1 / levels.row_variances).T, RSS_FLOOR)
    log_probabilities = log_posterior.fit_terms(0, rss, np.arange(len(rss)))
    probabilities = softmax(log_probabilities)
    kept = np.flatnonzero(probabilities > _NEGLIGIBLE_PROBABILITY)
    none, zeros = np.empty(0, dtype=np.int64), np.zeros(len(kept), dtype=np.int64)
    variances, dofs = (
        noise_variances(log_posterior, kept, zeros, rss[kept]),
        noise_dofs(log_posterior, zeros),
    )
    empty = zeros[:1], zeros[:1], none, np.empty(0), np.empty(0), np.empty(0)
    terms = np.column_stack([probabilities[kept] / probabilities[kept].sum(), variances, dofs])[
        ..., None
    ]
    fits = [
        LevelFits(ridge, none, own[0], own[1], own[2], *empty)
        for ridge, own in zip(levels.ridges[kept].tolist(), terms, strict=True)
    ]
    if not levels.ridges.any():
        return Mixture(design.scaling.select(none), fits, RidgeTerm.none(0), coef_spread)
    term = RidgeTerm.exact(design.columns.take(slice(None)), levels.eigenvalues)
    fits = [with_pull(level, term, design.response) for level in fits]
    return Mixture(design.scaling, fits, term, coef_spread)


def with_pull(level: LevelFits, exact: RidgeTerm, response: Floats) -> LevelFits:
    """Return the level with the ridge regression of what its configurations leave of y."""
    residuals = response - level.mean_coefs() @ exact.columns[level.selected]
    return replace(level, pull=exact.gains(level.ridge) * residuals)
