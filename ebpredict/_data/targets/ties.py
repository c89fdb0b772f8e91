"""A response that is mostly one value, such as zero or a detection limit.

A feature's *carriers* are the observations in which it differs from its median. If they are few,
they can miss all the tied rows by chance. Enough such features fit y exactly, and the ties then
look like proof that there is no noise.
"""

import math

import numpy as np

from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, blocks, unsparse

# y is mostly one value if at least this share of the observations has it.
_MOSTLY = 0.4
# A feature with more carriers than this is never treated as rare.
_MOST_CARRIERS = 5


def tied_share(data: TrainingData) -> float:
    """Return the share of observations with the commonest response, or 0 if it is small or is 1."""
    ties = np.bincount(np.unique(data.y, return_inverse=True)[1], data.rows.weights)
    share = float(ties.max() / ties.sum())
    return share if _MOSTLY <= share < 1 else 0.0


def features_that_ties_favour(data: TrainingData, inclusion: Floats) -> Ints:
    """Return all the candidates with too few carriers, if the fit relies on any; otherwise none.

    The fit relies on them if their `inclusion` probabilities sum to 0.5 or more.
    """
    candidates, share = data.candidates, tied_share(data)
    if not share or not len(candidates):
        return candidates[:0]
    # With up to this many carriers, some candidate is expected to miss the ties by chance.
    by_chance = math.log(2 * len(candidates)) / -math.log1p(-share)
    most = min(by_chance, _MOST_CARRIERS, data.rows.weights.sum() / 10)
    selected = candidates[inclusion[candidates] > 0]
    if inclusion[selected] @ (_count_carriers(data, selected) <= most) < 0.5:
        return candidates[:0]
    carriers = _count_carriers(data, candidates)
    return candidates[(carriers > 0) & (carriers <= most)]


def _count_carriers(data: TrainingData, features: Ints) -> Floats:
    """Return the number of observations in which each feature differs from its median."""
    present, counts = data.rows.present, np.empty(len(features))
    for block in blocks(len(features), len(data.y)):
        values = unsparse(data.X[:, features[block]][present]).astype(np.float64)
        counts[block] = data.rows.weights[present] @ (values != np.median(values, axis=0))
    return counts
