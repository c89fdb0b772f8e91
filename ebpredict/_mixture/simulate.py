"""Joint draws of the noise variance and every coefficient."""

from typing import NamedTuple

import numpy as np

from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._mixture.moments import variance_factors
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
    variances = mixture.gather("noise_variances")[components]
    dofs = mixture.gather("dofs")[components]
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


def draw_normal_deviations(mixture: Mixture, rng: np.random.Generator, count: int) -> Parameters:
    """Normal draws about zero, with the posterior covariance of the coefficients.

    Every component adds an independent term for its distance from the mean, and one for its spread.
    """
    background, n_features = mixture.background, mixture.n_features
    free, total_mass = np.zeros((len(mixture.units.centres), count)), 0.0
    mean, pull = mixture.mean_coefs(), np.zeros((len(background.response), count))
    for level in mixture.levels:
        masses = level.weights * level.noise_variances * variance_factors(level.dofs)
        amounts = np.sqrt(level.weights)[:, None] * rng.standard_normal((len(masses), count))
        coefs = level.coef_matrix().T @ amounts + level.draw_spread(
            masses * mixture.coef_spread, rng, count
        )
        free[level.selected] += coefs
        free -= np.outer(mean, amounts.sum(axis=0))
        total_mass += masses.sum()
        if level.ridge:
            sd = np.sqrt(masses.sum())
            prior = np.sqrt(level.ridge) * sd * rng.standard_normal((n_features, count))
            free[:n_features] += prior
            misfit = np.outer(background.response, amounts.sum(axis=0))
            misfit -= background.columns[level.selected].T @ coefs
            misfit -= sd * rng.standard_normal(pull.shape)
            misfit -= background.columns[:n_features].T @ prior
            pull += background.gains(level.ridge)[:, None] * misfit
    free[:n_features] += background.columns[:n_features] @ pull
    fixed = rng.standard_normal((len(fixed_coefs(mixture.units)), count))
    return Parameters(np.zeros(count), np.sqrt(total_mass * mixture.coef_spread) * fixed, free)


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
