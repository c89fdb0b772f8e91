"""How readily the prior admits features that have no effect.

Given a configuration of size s, the p - s other columns together carry about r (s + 1) times its
posterior probability, if none of them has an effect. Here

    r = (mean Bayes factor of such a column) / (c pᵃ).

With k true signals, the number of false features is then about negative binomial, with mean
(k + 1) r/(1 - r). So r is roughly the share of a model that is false, and from r = 1 the size grows
until something else stops it.
"""

import math
from typing import NamedTuple

from scipy.special import hyp1f1

from ebpredict._data.parameters import Hyperparameters
from ebpredict._model.gaussian import log_occam_factor
from ebpredict._model.prior import log_size_penalty


class FalseFeatureRatio(NamedTuple):
    """The ratio r for prior weights of 1, and the largest r that counts as a sound prior."""

    log_value: float  # a log, since c pᵃ can overflow
    most_sound: float


def gaussian_false_feature_ratio(n_features: int, hyper: Hyperparameters) -> FalseFeatureRatio:
    """Return r = √(γ/(α + γ)) E[exp(αz²/2); |z| < T] / (c pᵃ), for a standard normal z.

    z is a column's z-statistic, and T = √(2 log p) is about the largest among p of them.
    """
    log_p = math.log(max(n_features, 2))
    mean_gain = 2 * math.sqrt(log_p / math.pi) * hyp1f1(0.5, 1.5, (hyper.alpha - 1) * log_p)
    penalty = log_size_penalty(n_features, hyper.a, hyper.c)
    # The default has r under 0.16 at any p, so this allows twice the default.
    return FalseFeatureRatio(log_occam_factor(hyper) + math.log(mean_gain) - penalty, 0.3)


def probit_false_feature_ratio(n_features: int, a: float, c: float) -> FalseFeatureRatio:
    """Return r = 1/(c pᵃ). The probit's prior is proper, so the mean Bayes factor is exactly 1."""
    # The default, c = 2, has r under 0.5 at any p.
    return FalseFeatureRatio(-log_size_penalty(n_features, a, c), 0.5)
