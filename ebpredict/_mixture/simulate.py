"""Joint draws of the noise variance and every coefficient."""

from typing import NamedTuple

import numpy as np

from ebpredict._mixture.linear_forms import LinearForms, fixed_coefs
from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._numerics.arrays import Floats


class Parameters(NamedTuple):
    """Draws of σ, the fixed effects and the design's coefficients. The last axis is the draw."""

    noise_sds: Floats
    fixed: Floats
    free: Floats

    def at(self, forms: LinearForms) -> Floats:
        """Return the value of each form under each draw, of shape (forms, draws)."""
        return forms.fixed @ self.fixed + forms.free @ self.free


def draw_parameters(
    mixture: Mixture, rng: np.random.Generator, count: int, *, for_rows: bool = True
) -> Parameters:
    """Return `count` joint draws from the posterior.

    Each takes a component by its posterior probability, then σ² from its inverse gamma posterior
    unless it is known, and then the coefficients from equation (8) of Martin and Tang:

        β_S | S, σ², y  ~  N(b_S, σ²/(α + γ) (X_S'X_S)⁻¹)

    The ridge coefficients, if there are any, are drawn last, given all of those.
    """
    probabilities = mixture.gather("weights")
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
            deviations = free[:, draws]
            deviations[level.selected] -= level.mean_coefs()[:, None]
            share = level.row_share if for_rows else level.coef_share
            free[: mixture.n_features, draws] += _ridge_coefs(
                mixture, level, share, np.ones(len(draws)), deviations, noise_sds[draws], rng
            )
        first += len(level.sizes)
    return Parameters(noise_sds, fixed, free)


def draw_normal_deviations(mixture: Mixture, rng: np.random.Generator, count: int) -> Parameters:
    """Return normal draws with mean zero and the posterior covariance of the coefficients.

    Each component adds two independent terms: one for its distance from the posterior mean, and one
    for its own covariance.
    """
    free, total_mass = np.zeros((len(mixture.scaling.centres), count)), 0.0
    mean = mixture.mean_coefs()
    for level in mixture.levels:
        masses = level.masses
        amounts = np.sqrt(level.weights)[:, None] * rng.standard_normal((len(masses), count))
        coefs = level.coef_matrix().T @ amounts + level.draw_spread(
            masses * mixture.coef_spread, rng, count
        )
        free[level.selected] += coefs
        free -= np.outer(mean, amounts.sum(axis=0))
        total_mass += masses.sum()
        if level.ridge:
            totals, deviations = amounts.sum(axis=0), np.zeros(free.shape)
            deviations[level.selected] = coefs - np.outer(level.mean_coefs(), totals)
            free[: mixture.n_features] += _ridge_coefs(
                mixture, level, level.row_share, totals, deviations, np.sqrt(masses.sum()), rng
            )
    fixed = rng.standard_normal((len(fixed_coefs(mixture.scaling)), count))
    return Parameters(np.zeros(count), np.sqrt(total_mass * mixture.coef_spread) * fixed, free)


def _ridge_coefs(
    mixture: Mixture,
    level: LevelFits,
    share: float,
    totals: Floats,
    deviations: Floats,
    noise_sds: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw ridge coefficients about `totals` times their mean, given the selected ones' deviations.

    `deviations` has a row for each of the design's columns, and a column for each draw.
    """
    term, p = mixture.ridge_term, mixture.n_features
    along = term.columns[level.selected].T @ deviations[level.selected]
    lost = max(1 - share, 0.0)
    pulls = np.outer(level.pull, totals)
    pulls -= (term.gains(level.ridge) - lost * term.inverses)[:, None] * along
    spread = term.times(rng.standard_normal((p, len(totals))), level.ridge, share, 0.5)
    return term.columns[:p] @ pulls - lost * deviations[:p] + level.ridge**0.5 * noise_sds * spread
