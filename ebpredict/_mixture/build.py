"""From the draws to a mixture over the distinct ones, each fitted afresh."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ebpredict._mixture.model import LevelFits, Mixture, RotatedData
from ebpredict._model.background import Levels
from ebpredict._model.design import Design
from ebpredict._model.gaussian import noise_dofs, noise_variances
from ebpredict._model.weights import RSS_FLOOR, SubsetWeights
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.least_squares import Problem
from ebpredict._numerics.subsets import fit_subsets
from ebpredict._numerics.triangles import order_for_sharing
from ebpredict._sampler.draws import Draws

# Factors with more numbers than this, 1 MB, give way to the columns if those are smaller.
_SMALL_FACTORS = 2**17
_NEGLIGIBLE_SHARE = 1e-5


def build_mixture(
    design: Design, levels: Levels, weights: SubsetWeights, draws: Draws, coef_spread: float
) -> Mixture:
    _, first, counts = np.unique(draws.keys, return_index=True, return_counts=True)
    distinct, shares = draws.take(first), counts / draws.n_draws
    needed = np.unique(distinct.members)
    if distinct.levels.any():
        needed = np.append(np.arange(design.n_features), needed[needed >= design.n_features])
    everything = len(needed) == design.columns.shape[0]
    columns = design.columns.take(slice(None) if everything else needed)
    data = RotatedData(columns, design.response, levels.eigenvalues)

    fits = []
    for level in np.unique(distinct.levels):
        chosen = np.flatnonzero(distinct.levels == level)
        sets = distinct.take(chosen)
        selected, members = np.unique(np.searchsorted(needed, sets.members), return_inverse=True)
        order, members, shared = order_for_sharing(sets.sizes, members)
        sizes, ridge = sets.sizes[order], float(levels.ridges[level])
        coefs, factors, rss = _fit_sets(data, ridge, selected, sizes, shared, members)
        variances = noise_variances(weights, sets.levels, sizes, rss)
        noise = (variances, noise_dofs(weights, sizes))
        layout = (sizes, shared, members)
        fits.append(
            LevelFits(ridge, selected, shares[chosen][order], *noise, *layout, coefs, factors)
        )

    n_factors = sum(fit.factors.size for fit in fits)
    if not distinct.levels.any() and n_factors <= max(columns.size, _SMALL_FACTORS):
        data = RotatedData(np.empty((len(needed), 0)), np.empty(0), np.empty(0))
    return Mixture(
        design.units if everything else design.units.select(needed), fits, data, coef_spread
    )


def build_without_features(
    design: Design, levels: Levels, weights: SubsetWeights, coef_spread: float
) -> Mixture:
    """The exact posterior of a model that selects nothing: one component for each level."""
    rss = np.maximum(design.response**2 @ (1 / levels.row_variances).T, RSS_FLOOR)
    log_weights = weights.fit_terms(0, rss, np.arange(len(rss)))
    shares = softmax(log_weights)
    kept = np.flatnonzero(shares > _NEGLIGIBLE_SHARE)
    none, zeros = np.empty(0, dtype=np.int64), np.zeros(len(kept), dtype=np.int64)
    noise = np.array([noise_variances(weights, kept, zeros, rss[kept]), noise_dofs(weights, zeros)])
    fits = [
        LevelFits(
            float(levels.ridges[level]),
            none,
            shares[[level]] / shares[kept].sum(),
            noise[0, [place]],
            noise[1, [place]],
            zeros[:1],
            zeros[:1],
            none,
            np.empty(0),
            np.empty(0),
        )
        for place, level in enumerate(kept)
    ]
    if not levels.ridges.any():
        nothing = RotatedData(np.empty((0, 0)), np.empty(0), np.empty(0))
        return Mixture(design.units.select(none), fits, nothing, coef_spread)
    data = RotatedData(design.columns.take(slice(None)), design.response, levels.eigenvalues)
    return Mixture(design.units, fits, data, coef_spread)


def refitted(level: LevelFits, data: RotatedData) -> LevelFits:
    """The level with its coefficients and factors, which follow from the training columns."""
    layout = level.selected, level.sizes, level.shared, level.members
    coefs, factors, _ = _fit_sets(data, level.ridge, *layout)
    return replace(level, coefs=coefs, factors=factors)


def _fit_sets(
    data: RotatedData, ridge: float, selected: Ints, sizes: Ints, shared: Ints, members: Ints
) -> tuple[Floats, Floats, Floats]:
    """The coefficients, the factors and the RSS of each set."""
    row_weights = 1 / (1 + ridge * data.eigenvalues)
    problem = Problem.of(Columns.of(data.columns[selected]), data.response, row_weights[None])
    return fit_subsets(problem, sizes, shared, members)
