"""Joint draws of the noise variance and every coefficient."""

from typing import NamedTuple

import numpy as np

from ebpredict._mixture.linear_forms import LinearForms, fixed_coefs
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import variance_factors
from ebpredict._numerics.arrays import Floats


class Parameters(NamedTuple):
    """Draws of σ, the fixed effects and the design's coefficients. The last axis is the draw."""

    noise_sds: Floats
    fixed: Floats
    free: Floats

    def at(self, forms: LinearForms) -> Floats:
        """Return the value of each form under each draw, of shape (forms, draws)."""
        return forms.fixed @ self.fixed + forms.free @ self.free


def draw_parameters(mixture: Mixture, rng: np.random.Generator, count: int) -> Parameters:
    """Return `count` joint draws from the posterior.

    Each takes a component by its posterior probability, then σ² from its inverse gamma posterior
    unless it is known, and then the coefficients from equation (8) of Martin and Tang:

        β_S | S, σ², y  ~  N(b_S, σ²/(α + γ) (X_S'X_S)⁻¹)

    The ridge coefficients, if there are any, are drawn last, given all of those.
    """
    data, n_features, probabilities = mixture.data, mixture.n_features, mixture.gather("weights")
    components = rng.choice(len(probabilities), size=count, p=probabilities)
    variances = mixture.gather("noise_variances")[components]
    dofs = mixture.gather("dofs")[components]
    if np.isfinite(dofs[0]):
        variances *= dofs / np.maximum(rng.chisquare(dofs), 1e-200)
    noise_sds = np.sqrt(variances)
    coef_sds = noise_sds * np.sqrt(mixture.coef_spread)

    centre = fixed_coefs(mixture.scaling)
    fixed = centre[:, None] + coef_sds * rng.standard_normal((len(centre), count))
    free = np.zeros((len(mixture.scaling.centres), count))
    first = 0
    for level in mixture.levels:
        draws = np.flatnonzero((first <= components) & (components < first + len(level.sizes)))
        local = components[draws] - first
        for component, members, coefs, factor in level.unpack(np.unique(local)):
            chosen = draws[local == component]
            spread = factor.T @ rng.standard_normal((len(coefs), len(chosen))) * coef_sds[chosen]
            free[level.selected[members, None], chosen] = coefs[:, None] + spread
        if level.ridge:
            residuals = data.response[:, None] - data.columns.T @ free[:, draws]
            free[:n_features, draws] += data.draw_ridge_coefs(
                n_features, level.ridge, noise_sds[draws], residuals, rng
            )
        first += len(level.sizes)
    return Parameters(noise_sds, fixed, free)


def draw_normal_deviations(mixture: Mixture, rng: np.random.Generator, count: int) -> Parameters:
    """Return normal draws with mean zero and the posterior covariance of the coefficients.

    Each component adds two independent terms: one for its distance from the posterior mean, and one
    for its own covariance.
    """
    data, n_features = mixture.data, mixture.n_features
    free, total_mass = np.zeros((len(mixture.scaling.centres), count)), 0.0
    mean = mixture.mean_coefs()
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
            residuals = np.outer(data.response, amounts.sum(axis=0))
            residuals -= data.columns[level.selected].T @ coefs
            free[:n_features] += data.draw_ridge_coefs(
                n_features, level.ridge, np.sqrt(masses.sum()), residuals, rng
            )
    fixed = rng.standard_normal((len(fixed_coefs(mixture.scaling)), count))
    return Parameters(np.zeros(count), np.sqrt(total_mass * mixture.coef_spread) * fixed, free)
