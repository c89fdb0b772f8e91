"""A configuration's log posterior probability, as tables that compiled code can read.

Each likelihood fills in the tables. For a configuration S of s columns, up to a constant,

    log π(S | y) = count_priors + sum of log_prior_weights[S] + constants[level, s] + fit

where fit is ``-powers[s] * log(rss_offsets[level] + RSS)`` if the noise variance is unknown, and
``-slopes[level] * RSS`` if it is known. A *level* is an index into the grid of the ridge term's
variances. Without a ridge term it is always 0.
"""

import math
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import inlined

# Residual sums of squares are differences of numbers up to 1, so smaller ones are not resolved.
RSS_FLOOR = 1e-14


class LogPosterior(NamedTuple):
    """The tables. Columns from `n_features` on are outlier indicators, with their own prior."""

    constants: Floats  # (levels, max_size + 1)
    count_priors: Floats  # (2, max_size + 2): by the number of features, and of outliers
    log_prior_weights: Floats
    powers: Floats  # zero where the noise variance is known
    slopes: Floats  # zero where it is not
    rss_offsets: Floats
    alpha: float  # the power of the likelihood, which the tables already include
    n_features: int
    max_size: int

    def fit_terms(self, sizes: int | Ints, rss: Floats, levels: int | Ints = 0) -> Floats:
        """Return `log_marginal_likelihood` for many configurations at once."""
        misfits = self.rss_offsets[levels] + np.maximum(rss, RSS_FLOOR)
        fits = self.powers[sizes] * np.log(misfits) + self.slopes[levels] * misfits
        return self.constants[levels, sizes] - fits

    def of_nested(self, members: Ints, rss: Floats, level: int = 0) -> Floats:
        """Return the log posterior of `members[:s]`, whose RSS is `rss[s]`, for s = 0, 1, ..."""
        members = members[: self.max_size]
        sizes = np.arange(len(members) + 1)
        n_outliers = np.append(0, np.cumsum(members >= self.n_features))
        priors = self.count_priors[0, sizes - n_outliers] + self.count_priors[1, n_outliers]
        priors[1:] += np.cumsum(self.log_prior_weights[members])
        return priors + self.fit_terms(sizes, rss[sizes], level)


@inlined
def log_marginal_likelihood(
    log_posterior: LogPosterior, level: int, size: int, rss: float
) -> float:
    """Return the log of equation (9) of Martin and Tang, without the prior π(S)."""
    misfit = log_posterior.rss_offsets[level] + max(rss, RSS_FLOOR)
    fit = log_posterior.powers[size] * math.log(misfit) + log_posterior.slopes[level] * misfit
    return log_posterior.constants[level, size] - fit


@inlined
def count_prior(log_posterior: LogPosterior, size: int, n_outliers: int) -> float:
    """Return the log prior of a configuration of `size` columns, `n_outliers` of them outliers.

    This is equation (2) of Martin and Tang for the features, and leaves out their prior weights.
    """
    return (
        log_posterior.count_priors[0, size - n_outliers] + log_posterior.count_priors[1, n_outliers]
    )
