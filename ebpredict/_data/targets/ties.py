"""A response that is mostly one value: zeros, or a detection limit.

A feature that differs in a few rows can miss all the tied ones by chance. Enough such features
fit y exactly, and the ties then read as proof that there is no noise.
"""

import math

import numpy as np

from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, blocks, unsparse

_MOSTLY = 0.4
_MOST_CARRIERS = 5


def tied_share(data: TrainingData) -> float:
    """The share of observations with the commonest response, if that is large; else 0."""
    ties = np.bincount(np.unique(data.y, return_inverse=True)[1], data.rows.weights)
    share = float(ties.max() / ties.sum())
    return share if _MOSTLY <= share < 1 else 0.0


def features_that_ties_favour(data: TrainingData, inclusion: Floats) -> Ints:
    """The candidates too rare to judge, if the fit relies on any; else none."""
    candidates, share = data.candidates, tied_share(data)
    if not share or not len(candidates):
        return candidates[:0]
    # With up to this many carriers, some candidate is expected to miss the ties by chance.
    by_chance = math.log(2 * len(candidates)) / -math.log1p(-share)
    most = min(by_chance, _MOST_CARRIERS, data.rows.weights.sum() / 10)
    selected = candidates[inclusion[candidates] > 0]
    if inclusion[selected] @ (count_carriers(data, selected) <= most) < 0.5:
        return candidates[:0]
    carriers = count_carriers(data, candidates)
    return candidates[(carriers > 0) & (carriers <= most)]


def count_carriers(data: TrainingData, features: Ints) -> Floats:
    """For each feature, the observations in which it differs from its median."""
    present, counts = data.rows.present, np.empty(len(features))
    for block in blocks(len(features), len(data.y)):
        values = unsparse(data.X[:, features[block]][present]).astype(np.float64)
        counts[block] = data.rows.weights[present] @ (values != np.median(values, axis=0))
    return counts
