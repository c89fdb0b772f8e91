"""Quantiles under frequency weights."""

from collections.abc import Sequence

import numpy as np

from ebpredict._numerics.arrays import Floats


def quantiles(
    values: Floats, weights: Floats, levels: Sequence[float], *, positive_only: bool = False
) -> Floats:
    """For each level and each row of `values`, as if column i were repeated `weights[i]` times.

    A level that falls between two values gives their midpoint, so negating the values mirrors the
    result. With `positive_only`, the values are at least 0, and zeros count only if all are zero.
    """
    if np.ptp(weights) == 0:
        return _unweighted(np.sort(values, axis=1), levels, positive_only)
    order = np.argsort(values, axis=1)
    ordered, weights = np.take_along_axis(values, order, axis=1), weights[order]
    totals = np.cumsum(weights * (ordered > 0) if positive_only else weights, axis=1)
    rows, found = np.arange(len(values)), []
    for level in levels:
        mark = level * totals[:, -1:]
        below = np.count_nonzero(totals < mark * (1 - 1e-12), axis=1)
        above = np.minimum(
            np.count_nonzero(totals <= mark * (1 + 1e-12), axis=1), values.shape[1] - 1
        )
        found.append(ordered[rows, below] + 0.5 * (ordered[rows, above] - ordered[rows, below]))
    return np.array(found)


def _unweighted(ordered: Floats, levels: Sequence[float], positive_only: bool) -> Floats:
    rows, n = np.arange(len(ordered)), ordered.shape[1]
    counts = np.count_nonzero(ordered, axis=1) if positive_only else np.array([n])
    marks = np.outer(levels, counts)
    below, above = (
        ordered[rows, np.clip(n - counts + places, 0, n - 1).astype(np.int64)]
        for places in (np.ceil(marks * (1 - 1e-12)) - 1, np.floor(marks * (1 + 1e-12)))
    )
    return below + 0.5 * (above - below)
