"""Quantiles and moments under frequency weights."""

from collections.abc import Sequence

import numpy as np

from ebpredict._numerics.arrays import Floats, reciprocal

# A standard deviation below this share of the mean is rounding error.
_ROUNDING = 1e-14


def quantiles(
    values: Floats, weights: Floats, levels: Sequence[float], *, positive_only: bool = False
) -> Floats:
    """Return the quantiles of each row of `values`, of shape (levels, rows).

    Column i counts as if it were repeated `weights[i]` times. A level that falls between two values
    gives their midpoint, so negating the values mirrors the result. With `positive_only`, the
    values must be at least 0, and zeros are ignored unless all are zero.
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


def without_gaps(values: Floats) -> Floats:
    """Return each row sorted, with its numbers repeated evenly to make up for its NaN; or zeros."""
    ordered, n = np.sort(values, axis=1), values.shape[1]
    places = np.outer(n - np.isnan(ordered).sum(axis=1), np.arange(n) + 0.5) / n
    return np.nan_to_num(np.take_along_axis(ordered, places.astype(np.int64), axis=1))


def skewness(values: Floats, weights: Floats) -> float:
    centred = (values - values[0]) / (np.ptp(values) or 1.0)
    centred -= np.average(centred, weights=weights)
    second, third = (np.average(centred**power, weights=weights) for power in (2, 3))
    return float(third / second**1.5) if second else 0.0


def column_moments(
    values: Floats, weights: Floats, widths: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return each column's weighted mean and standard deviation.

    Columns are first divided by their ranges, `widths`, so that their squares cannot overflow.
    """
    shares, widths = weights / weights.sum(), np.ptp(values, axis=0) if widths is None else widths
    relative = values - values[0]
    relative *= reciprocal(widths)
    means = shares @ relative
    relative -= means
    relative *= relative
    centres, sds = values[0] + widths * means, widths * np.sqrt(shares @ relative)
    return centres, sds * (sds > _ROUNDING * np.abs(centres))
