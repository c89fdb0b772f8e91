"""The paper's prior on configurations."""

import math

import numpy as np
from scipy.special import gammaln

from ebpredict._numerics.arrays import Floats


def log_configuration_prior(
    n_features: int, a: float, c: float, largest: int, length: int
) -> Floats:
    """The paper's log prior of one set of each size; -inf beyond the `largest`."""
    sizes = np.arange(largest + 1)
    log_binomials = gammaln(n_features + 1) - gammaln(sizes + 1) - gammaln(n_features - sizes + 1)
    log_prior = -log_binomials - sizes * (math.log(c) + a * math.log(max(n_features, 1)))
    return np.append(log_prior, np.full(length - len(sizes), -np.inf))
