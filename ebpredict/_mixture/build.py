"""From the draws to a mixture over the distinct ones, each fitted afresh."""

from dataclasses import replace

import numpy as np

from ebpredict._mixture.model import Background, LevelFits, Mixture
from ebpredict._model.background import Levels
from ebpredict._model.design import Units
from ebpredict._model.gaussian import Hyperparameters, Posterior
from ebpredict._numerics.arrays import Floats, offsets_of
from ebpredict._numerics.least_squares import empty_basis, rebuild
from ebpredict._sampler.draws import Draws


def build_mixture(
    posterior: Posterior, levels: Levels, units: Units, draws: Draws, hyper: Hyperparameters
) -> Mixture:
    _, first, counts = np.unique(draws.keys, return_index=True, return_counts=True)
    distinct, weights = draws.take(first), counts / draws.n_draws
    if distinct.levels.any():
        needed = np.arange(len(posterior.columns))
        background = Background(posterior.columns, posterior.response, levels.eigenvalues)
    else:
        needed = np.unique(distinct.members)
        background = Background(np.empty((len(needed), 0)), np.empty(0), np.empty(0))

    fits = []
    for level in np.unique(distinct.levels):
        chosen = np.flatnonzero(distinct.levels == level)
        group = _fit_level(posterior, distinct.take(chosen), weights[chosen], levels.ridges[level])
        fits.append(replace(group, selected=np.searchsorted(needed, group.selected)))
    needed_units = replace(
        units,
        features=units.features[needed],
        centres=units.centres[needed],
        scales=units.scales[needed],
        loadings=units.loadings[:, needed],
    )
    return Mixture(needed_units, fits, background, 1.0 / (hyper.alpha + hyper.gamma))


def _fit_level(posterior: Posterior, draws: Draws, weights: Floats, ridge: float) -> LevelFits:
    sizes, starts = draws.sizes, offsets_of(draws.sizes)
    basis = empty_basis(int(sizes.max()), len(posterior.response))
    row_scale = posterior.row_scales[draws.levels[0]]
    lower = np.tri(sizes.max(), dtype=bool)
    factors, coefs, rss = [], [], np.empty(len(sizes))
    for component, size in enumerate(sizes.tolist()):
        basis.members[:size] = draws.members[starts[component] : starts[component + 1]]
        rebuild(basis, size, posterior.columns, posterior.response, row_scale)
        inverse = basis.inverse[:size, :size]
        factors.append(inverse.T[lower[:size, :size]])
        coefs.append(inverse @ basis.scores[:size])
        rss[component] = basis.residual @ basis.residual
    selected, members = np.unique(draws.members, return_inverse=True)
    return LevelFits(
        ridge=float(ridge),
        selected=selected,
        weights=weights,
        noise_variances=posterior.noise_variance(draws.levels, sizes, rss),
        dofs=2 * posterior.shapes[sizes],
        sizes=sizes,
        members=members,
        coefs=np.concatenate(coefs),
        factors=np.concatenate(factors),
    )
