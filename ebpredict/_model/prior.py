"""The prior on configurations: equations (2) and (3) of Martin and Tang.

A configuration S is the set of features whose coefficients are not zero, and s is its size.
"""

import math

import numpy as np
from scipy.special import gammaln

from ebpredict._numerics.arrays import Floats


def log_size_penalty(n_features: int, a: float, c: float) -> float:
    """Return log(c pᵃ), the cost of each feature in equation (3) of Martin and Tang.

    The prior on the size is q(s) ∝ (c pᵃ)⁻ˢ, where p is `n_features`.
    """
    return math.log(c) + a * math.log(max(n_features, 1))


def log_configuration_prior(
    n_features: int, a: float, c: float, largest: int, length: int
) -> Floats:
    """Return log π(S) by size, up to a constant: equation (2) of Martin and Tang.

        π(S) = q(s) / C(p, s)

    The result has `length` entries, from size 0. Those beyond the size `largest` are -inf.
    """
    sizes = np.arange(largest + 1)
    log_binomials = gammaln(n_features + 1) - gammaln(sizes + 1) - gammaln(n_features - sizes + 1)
    log_prior = -log_binomials - sizes * log_size_penalty(n_features, a, c)
    return np.append(log_prior, np.full(length - len(sizes), -np.inf))
