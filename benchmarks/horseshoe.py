"""A Gibbs sampler for horseshoe regression, with a Jeffreys prior on the noise variance.

The coefficients are drawn in O(n²p), by the method of Bhattacharya, Chakraborty and Mallick
(2016). The half-Cauchy scales use the auxiliary variables of Makalic and Schmidt (2016).
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve


def sample_horseshoe(
    X: np.ndarray, y: np.ndarray, rng: np.random.Generator, n_draws: int, n_burnin: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the coefficients, (n_draws, p), and of the noise variance. No intercept."""
    n, p = X.shape
    local, shared = np.ones(p), 1.0
    coefs, variances = np.empty((n_draws, p)), np.empty(n_draws)

    def inverse_gamma(shape: float, rate: np.ndarray | float) -> np.ndarray:
        return rate / rng.standard_gamma(shape, np.shape(rate))

    for draw in range(-n_burnin, n_draws):
        prior_sds = np.sqrt(local * shared)
        scaled = X * prior_sds
        factor = cho_factor(scaled @ scaled.T + np.eye(n), check_finite=False)
        # σ² is drawn with the coefficients integrated out, which mixes faster.
        variance = inverse_gamma(n / 2, y @ cho_solve(factor, y, check_finite=False) / 2)
        prior_draw = rng.standard_normal(p)
        misfit = y / np.sqrt(variance) - scaled @ prior_draw - rng.standard_normal(n)
        standard = prior_sds * (prior_draw + cho_solve(factor, misfit, check_finite=False) @ scaled)

        local = inverse_gamma(1, 1 / inverse_gamma(1, 1 + 1 / local) + standard**2 / (2 * shared))
        rate = 1 / inverse_gamma(1, 1 + 1 / shared) + np.sum(standard**2 / local) / 2
        shared = float(inverse_gamma((p + 1) / 2, rate))
        if draw >= 0:
            coefs[draw], variances[draw] = standard * np.sqrt(variance), variance
    return coefs, variances
