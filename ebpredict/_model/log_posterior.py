"""The weight of a subset, as tables that compiled code can read. A likelihood fills them in.

For a set S of s columns at a background level,

    log w = constants[level, s] + count_priors + sum of log_prior_weights[S] + fit

where fit is ``-powers[s] * log(rss_offsets[level] + RSS)`` for an unknown noise variance, and
``-slopes[level] * RSS`` for a known one.
"""

import math
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import inlined

# Residual sums of squares are differences of numbers up to 1, so smaller ones are not resolved.
RSS_FLOOR = 1e-14


class LogPosterior(NamedTuple):
    """Columns from `n_features` on mark single rows as outliers, and have a prior of their own."""

    constants: Floats  # (levels, max_size + 1)
    count_priors: Floats  # (2, max_size + 2): by the number of features, and of outliers
    log_prior_weights: Floats
    powers: Floats  # zero where the noise variance is known
    slopes: Floats  # zero where it is not
    rss_offsets: Floats
    alpha: float  # the power of the likelihood, which the above include
    n_features: int
    max_size: int

    def fit_terms(self, sizes: int | Ints, rss: Floats, levels: int | Ints = 0) -> Floats:
        """`log_evidence` for many sets at once."""
        misfits = self.rss_offsets[levels] + np.maximum(rss, RSS_FLOOR)
        fits = self.powers[sizes] * np.log(misfits) + self.slopes[levels] * misfits
        return self.constants[levels, sizes] - fits

    def of_nested(self, members: Ints, rss: Floats) -> Floats:
        """log w of `members[:s]`, whose RSS is `rss[s]`, for each size from 0 that is allowed."""
        members = members[: self.max_size]
        sizes = np.arange(len(members) + 1)
        n_outliers = np.append(0, np.cumsum(members >= self.n_features))
        priors = self.count_priors[0, sizes - n_outliers] + self.count_priors[1, n_outliers]
        priors[1:] += np.cumsum(self.log_prior_weights[members])
        return priors + self.fit_terms(sizes, rss[sizes])


@inlined
def log_marginal_likelihood(
    log_posterior: LogPosterior, level: int, size: int, rss: float
) -> float:
    """log w without the priors of the columns and of their count."""
    misfit = log_posterior.rss_offsets[level] + max(rss, RSS_FLOOR)
    fit = log_posterior.powers[size] * math.log(misfit) + log_posterior.slopes[level] * misfit
    return log_posterior.constants[level, size] - fit


@inlined
def count_prior(log_posterior: LogPosterior, size: int, n_outliers: int) -> float:
    return (
        log_posterior.count_priors[0, size - n_outliers] + log_posterior.count_priors[1, n_outliers]
    )
