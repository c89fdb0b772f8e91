"""Harrell's concordance, and its standard error."""

import numpy as np

from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, Ints, blocks

# Risks this close are equal, as in scikit-survival.
_TIE = 1e-8


def pair_sums(follow_up: FollowUp, risks: Floats, weights: Floats) -> Floats:
    """For each row, the weight of its pairs that the risks put in order, and of all its pairs.

    A pair is an event and a row that outlived it. Equal risks count for a half.
    """
    ranks, cases = follow_up.ranks, np.flatnonzero(follow_up.events)
    sums = np.zeros((2, len(risks)))
    for block in blocks(len(cases), len(risks)):
        rows = cases[block]
        pairs = (ranks[rows, None] < ranks) * np.outer(weights[rows], weights)
        gaps = risks[rows, None] - risks
        right = pairs * np.where(np.abs(gaps) <= _TIE, 0.5, gaps > 0)
        for total, part in zip(sums, (right, pairs), strict=True):
            total += part.sum(axis=0)
            total[rows] += part.sum(axis=1)
    return sums


def concordance(sums: Floats, units: Ints, sizes: Floats) -> tuple[float, float]:
    """From those sums; NaN if there is no pair.

    The error is the jackknife's, over the `units`, each of which stands for `sizes` observations.
    """
    right, pairs = sums.sum(axis=1)
    if not pairs:
        return np.nan, np.nan
    influences = 2 * np.bincount(units, sums[0] - right / pairs * sums[1], len(sizes)) / pairs
    return float(right / pairs), float(np.sqrt(np.sum(influences**2 / sizes)))
