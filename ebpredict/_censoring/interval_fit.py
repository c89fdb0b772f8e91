"""Fitting a few parameters to interval-censored standard normal variables."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.optimise import find_mode


def fit_to_intervals(
    ends_at: Callable[[Floats], tuple[Floats, Floats]], n_terms: int, counts: Floats
) -> tuple[Floats, Floats, float]:
    """Return the posterior mode, the covariance there, and the unnormalised log posterior there.

    The `n_terms` parameters have independent standard normal priors, and the log likelihood is

        Σᵢ countsᵢ log(Φ(highᵢ) - Φ(lowᵢ))

    `ends_at(parameters)` returns the lows and highs, with shape (2, rows), and their derivatives
    with respect to the parameters, with shape (2, rows, n_terms).
    """

    def derivatives(terms: Floats) -> tuple[float, Floats, Floats]:
        ends, end_slopes = ends_at(np.clip(terms, -30, 30))
        logs, first, second = _log_masses(*ends)
        slopes = np.einsum("er,ert->rt", first, end_slopes)
        # This is the Gauss-Newton approximation to the Hessian, which is positive definite.
        curvature = slopes.T @ (counts[:, None] * slopes) + np.eye(n_terms)
        for own, part in zip(second, end_slopes, strict=True):
            curvature += part.T @ ((counts * own)[:, None] * part)
        return float(0.5 * terms @ terms - counts @ logs), terms - counts @ slopes, curvature

    # Optimise in coordinates where the posterior is near standard normal, whatever n is.
    root = np.linalg.inv(linalg.cholesky(derivatives(np.zeros(n_terms))[2], lower=True))

    def loss(steps: Floats) -> tuple[float, Floats]:
        value, gradient, _ = derivatives(steps @ root)
        return value, root @ gradient

    terms = find_mode(loss, np.zeros(n_terms)) @ root
    value, _, curvature = derivatives(terms)
    return terms, linalg.inv(curvature), -value


def log_normal_density(values: Floats) -> Floats:
    return -0.5 * values**2 - 0.5 * np.log(2 * np.pi)


def _log_masses(lows: Floats, highs: Floats) -> tuple[Floats, Floats, Floats]:
    """Return log P, P'/P and -P''/P, where P = Φ(high) - Φ(low).

    The derivatives are with respect to each end, and have shape (2, rows).
    """
    ends = np.clip([lows, np.maximum(highs, lows + 1e-7)], -1e4, [[1e3], [1e4]])
    # Reflect each interval into the lower tail, where the difference loses no precision.
    less, more = special.log_ndtr(np.where(ends.sum(axis=0) > 0, -ends[::-1], ends))
    logs = more + np.log(-np.expm1(np.minimum(less - more, -1e-12)))
    first = np.exp(np.minimum(log_normal_density(ends) - logs, 50)) * [[-1], [1]]
    return logs, first, ends * first
