"""A Gibbs sampler for horseshoe regression, with a Jeffreys prior on the noise variance.

The coefficients are drawn in O(n²p), by the method of Bhattacharya, Chakraborty and Mallick
(2016). The local scales use the auxiliary variables of Makalic and Schmidt (2016). The shared scale
and σ² are drawn with the coefficients integrated out: given them, the shared scale barely moves
when p is large.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

# The standard deviation of a Metropolis step in the log of the shared variance.
STEP = 0.8


class Marginal(NamedTuple):
    """The model at one value of the shared variance, without the coefficients and σ²."""

    shared: float
    factor: tuple[np.ndarray, bool]
    misfit: float
    log_density: float


def marginal(shared: float, kernel: np.ndarray, y: np.ndarray) -> Marginal:
    factor = cho_factor(shared * kernel + np.eye(len(y)), check_finite=False)
    misfit = y @ cho_solve(factor, y, check_finite=False)
    log_likelihood = -np.log(np.diag(factor[0])).sum() - len(y) / 2 * np.log(misfit)
    log_prior = np.log(shared) / 2 - np.log1p(shared)  # a half-Cauchy scale, per unit of the log
    return Marginal(shared, factor, misfit, log_likelihood + log_prior)


def sample_horseshoe(
    X: np.ndarray, y: np.ndarray, rng: np.random.Generator, n_draws: int, n_burnin: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of the coefficients, (n_draws, p), and of σ². The model has no intercept."""
    n, p = X.shape
    local, shared = np.ones(p), 1.0
    coefs, variances = np.empty((n_draws, p)), np.empty(n_draws)

    def inverse_gamma(shape: float, rate: np.ndarray | float) -> np.ndarray:
        return rate / rng.standard_gamma(shape, np.shape(rate))

    for draw in range(-n_burnin, n_draws):
        scaled = X * np.sqrt(local)
        kernel = scaled @ scaled.T
        current = marginal(shared, kernel, y)
        proposed = marginal(shared * rng.lognormal(sigma=STEP), kernel, y)
        accepted = proposed.log_density - current.log_density > -rng.standard_exponential()
        shared, factor, misfit, _ = proposed if accepted else current
        variance = inverse_gamma(n / 2, misfit / 2)

        prior_variances = local * shared
        prior_draw = np.sqrt(prior_variances) * rng.standard_normal(p)
        gap = y / np.sqrt(variance) - X @ prior_draw - rng.standard_normal(n)
        standard = prior_draw + prior_variances * (cho_solve(factor, gap, check_finite=False) @ X)

        local = inverse_gamma(1, 1 / inverse_gamma(1, 1 + 1 / local) + standard**2 / (2 * shared))
        if draw >= 0:
            coefs[draw], variances[draw] = standard * np.sqrt(variance), variance
    return coefs, variances
