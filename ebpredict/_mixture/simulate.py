"""Joint draws of the noise variance and every coefficient."""

from typing import NamedTuple

import numpy as np

from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._mixture.probes import Probes, fixed_coefs
from ebpredict._numerics.arrays import Floats


class Parameters(NamedTuple):
    """One column for each draw."""

    noise_sds: Floats
    fixed: Floats
    free: Floats

    def at(self, probes: Probes) -> Floats:
        return probes.fixed @ self.fixed + probes.free @ self.free


def draw_parameters(mixture: Mixture, rng: np.random.Generator, count: int) -> Parameters:
    weights = mixture.gather("weights")
    components = rng.choice(len(weights), size=count, p=weights)
    variances, dofs = (
        mixture.gather("noise_variances")[components],
        mixture.gather("dofs")[components],
    )
    if np.isfinite(dofs[0]):
        variances *= dofs / np.maximum(rng.chisquare(dofs), 1e-200)
    noise_sds = np.sqrt(variances)
    coef_sds = noise_sds * np.sqrt(mixture.coef_spread)

    centre = fixed_coefs(mixture.units)
    fixed = centre[:, None] + coef_sds * rng.standard_normal((len(centre), count))
    free = np.zeros((len(mixture.units.centres), count))
    first = 0
    for level in mixture.levels:
        draws = np.flatnonzero((first <= components) & (components < first + len(level.sizes)))
        local = components[draws] - first
        for component, members, coefs, factor in level.unpack(np.unique(local)):
            chosen = draws[local == component]
            spread = factor.T @ rng.standard_normal((len(coefs), len(chosen))) * coef_sds[chosen]
            free[level.selected[members, None], chosen] = coefs[:, None] + spread
        if level.ridge:
            free[: mixture.n_features, draws] += _draw_background(
                mixture, level, rng, free[:, draws], noise_sds[draws]
            )
        first += len(level.sizes)
    return Parameters(noise_sds, fixed, free)


def _draw_background(
    mixture: Mixture, level: LevelFits, rng: np.random.Generator, coefs: Floats, noise_sds: Floats
) -> Floats:
    """Draw from the prior, then correct by the misfit of data simulated from that draw.

    This is an exact draw from the conditional posterior, and needs no p × p matrix.
    """
    background, n_features = mixture.background, mixture.n_features
    shrunk = background.columns[:n_features]
    prior = np.sqrt(level.ridge) * noise_sds * rng.standard_normal((n_features, len(noise_sds)))
    noise = noise_sds * rng.standard_normal((len(background.response), len(noise_sds)))
    simulated = background.columns.T @ coefs + shrunk.T @ prior + noise
    misfit = background.response[:, None] - simulated
    return prior + shrunk @ (background.gains(level.ridge)[:, None] * misfit)
