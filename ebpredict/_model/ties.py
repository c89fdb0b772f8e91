"""A response that is mostly one value: zeros, or a detection limit.

A feature that differs in a few rows can miss all the tied ones by chance. Enough such features
fit y exactly, and the ties then read as proof that there is no noise.
"""

import math

import numpy as np

from ebpredict._inputs.advice import count_carriers
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Floats, Ints

_MOSTLY = 0.4
_MOST_CARRIERS = 5


def tied_share(data: Training) -> float:
    """The share of observations with the commonest response, if that is large; else 0."""
    ties = np.bincount(np.unique(data.y, return_inverse=True)[1], data.rows.weights)
    share = float(ties.max() / ties.sum())
    return share if _MOSTLY <= share < 1 else 0.0


def features_that_ties_favour(data: Training, inclusion: Floats) -> Ints:
    """The candidates too rare to judge, if the fit relies on any; else none."""
    eligible, share = data.eligible, tied_share(data)
    if not share or not len(eligible):
        return eligible[:0]
    # With up to this many carriers, some candidate is expected to miss the ties by chance.
    by_chance = math.log(2 * len(eligible)) / -math.log1p(-share)
    most = min(by_chance, _MOST_CARRIERS, data.rows.weights.sum() / 10)
    selected = eligible[inclusion[eligible] > 0]
    if inclusion[selected] @ (count_carriers(data, selected) <= most) < 0.5:
        return eligible[:0]
    carriers = count_carriers(data, eligible)
    return eligible[(carriers > 0) & (carriers <= most)]
