"""Harrell's concordance, and its standard error."""

import numpy as np

from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, Ints, blocks

# Risks this close are equal, as in scikit-survival.
_TIE = 1e-8


def pair_sums(
    follow_up: FollowUp, risks: Floats, weights: Floats, strata: Ints | None = None
) -> Floats:
    """Return the total weight of each row's concordant pairs, and of all its comparable pairs.

    The shape is (2, rows). A comparable pair is an event and a row of its stratum that
    outlived it. It is concordant if the event has the higher risk. Equal risks count for a half.
    """
    ranks, cases = follow_up.ranks, np.flatnonzero(follow_up.events)
    sums = np.zeros((2, len(risks)))
    for block in blocks(len(cases), len(risks)):
        rows = cases[block]
        pairs = (ranks[rows, None] < ranks) * np.outer(weights[rows], weights)
        if strata is not None:
            pairs *= strata[rows, None] == strata
        gaps = risks[rows, None] - risks
        concordant = pairs * np.where(np.abs(gaps) <= _TIE, 0.5, gaps > 0)
        for total, part in zip(sums, (concordant, pairs), strict=True):
            total += part.sum(axis=0)
            total[rows] += part.sum(axis=1)
    return sums


def concordance(sums: Floats, units: Ints, sizes: Floats) -> tuple[float, float]:
    """Return the concordance and its jackknife standard error, or NaNs if no pair is comparable.

    `sums` comes from `pair_sums`. `units` numbers each row's independent unit, such as its group,
    and unit k stands for `sizes[k]` observations.
    """
    concordant, pairs = sums.sum(axis=1)
    if not pairs:
        return np.nan, np.nan
    influences = 2 * np.bincount(units, sums[0] - concordant / pairs * sums[1], len(sizes)) / pairs
    return float(concordant / pairs), float(np.sqrt(np.sum(influences**2 / sizes)))
