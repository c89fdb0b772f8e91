"""Warnings about rows that are not identical, but are too alike to be independent observations.

For classes, these are synthetic rows as made by SMOTE, and small clumps of one class. For a numeric
response, they are near duplicates that share a response.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from ebpredict._data.messages import warn
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, dense, reciprocal

# The check for classes examines at most this many rows, neighbours of each, and columns.
_MOST_EXAMINED, _NEIGHBOURS, _MOST_COLUMNS = 150, 60, 500
# With fewer rows or columns than this, that check would be unreliable and is skipped.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 5
# A warning is given if this share of the examined rows lies between two others, or in clumps.
_BETWEEN_SHARE, _CLUMPED_SHARE = 0.04, 0.25
# Clumps leak labels if they hold several classes at most this often, relative to chance.
_MOST_MIXED = 0.5
# Without clumps, about one row in a thousand has a gap that is _RARE_GAP times the usual one. To
# matter, the log of the distance must also rise by _LEAST_GAP across the gap.
_RARE_GAP, _LEAST_GAP = 10.0, 0.1
# Three rows are collinear if 1 + cos(angle at the middle one) is below this, which allows for
# rounding to float32.
_COLLINEAR = 1e-9
# Near duplicates are looked for among at most this many rows and columns.
_MOST_COMPARED = 400
# That search needs this many columns, because in few dimensions any row has close neighbours.
_FEWEST_COMPARED = 10
# Rows that share a common response can be alike because of it. If at most this share of the rows
# have it, neighbouring responses differ little, and a gap of this ratio needs another cause.
_RARE_RESPONSE, _LOOSE_RATIO = 0.05, 0.85


def warn_of_clustered_rows(data: TrainingData, distinct: Ints, advice: str | None) -> bool:
    """Warn of synthetic rows or of clumps within a class, and return whether it warned.

    `distinct` lists rows whose features differ. `advice` ends the warning about clumps, and None
    turns that warning off.
    """
    if len(distinct) < _FEWEST_ROWS or len(data.candidates) < _FEWEST_COLUMNS:
        return False
    labels, between, clumps = data.y[distinct].astype(np.int64), [], []
    sizes = np.bincount(labels)
    for row, neighbours, offsets in _neighbourhoods(data, distinct):
        alike, size = labels[neighbours] == labels[row], sizes[labels[row]]
        between.append(_lies_between(offsets[alike]))
        # A clump that is most of its class is the class itself.
        if n_close := _count_clump_neighbours(np.linalg.norm(offsets, axis=1), size // 2 - 1):
            clumps.append((not alike[:n_close].all(), 1 - (size / len(labels)) ** n_close))
    clumped = len(clumps) / len(between)
    mixed, by_chance = np.reshape(clumps, (-1, 2)).sum(axis=0)
    if np.mean(between) >= _BETWEEN_SHARE:
        warn(
            f"About {np.mean(between):.0%} of the rows lie on a line between two others of their "
            "class, as those made by SMOTE do. They add no evidence but count as if they did, so "
            "the probabilities are overconfident. Fit the original rows alone, with "
            "class_weight='balanced'."
        )
    elif advice is not None and clumped >= _CLUMPED_SHARE and mixed <= _MOST_MIXED * by_chance:
        warn(
            f"About {clumped:.0%} of the rows come in small clumps of one class, as "
            "several samples of one patient do. Counted as independent, they give false features "
            f"and overconfident probabilities. {advice}"
        )
    else:
        return False
    return True


def warn_of_near_duplicates(data: TrainingData) -> None:
    """Warn if many rows look like replicate measurements, and no groups were given."""
    present = np.flatnonzero(data.rows.weights)
    if data.rows.groups is None and (count := _count_near_duplicates(data, present)):
        warn(
            f"At least {count} rows are near duplicates of another row with the same response, as "
            "replicate measurements are. Counted as independent, they give false features and "
            "intervals that are too narrow. Pass each row's specimen ID to fit as groups=."
        )


def _neighbourhoods(data: TrainingData, distinct: Ints) -> Iterator[tuple[int, Ints, Floats]]:
    """Yield a sample of rows, each with its neighbours, nearest first, and the vectors to them.

    Rows are numbered by their position in `distinct`, and the columns are standardised.
    """
    features = data.candidates[:: -(-len(data.candidates) // _MOST_COLUMNS)]
    values = dense(data.X[:, features][distinct])
    values = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
    values -= values.mean(axis=0)
    values *= reciprocal(values.std(axis=0))
    squares, count = np.einsum("ij,ij->i", values, values), min(_NEIGHBOURS, len(values) - 1)
    for row in np.linspace(0, len(values) - 1, min(len(values), _MOST_EXAMINED)).astype(int):
        distances = squares - 2 * (values @ values[row])
        distances[row] = np.inf
        nearest = np.argpartition(distances, count - 1)[:count]
        nearest = nearest[np.argsort(distances[nearest])]
        yield row, nearest, values[nearest] - values[row]


def _lies_between(offsets: Floats) -> bool:
    """Return whether two of the vectors from a row to its neighbours point in opposite ways."""
    products = offsets @ offsets.T
    lengths = np.sqrt(products.diagonal())
    pairs = np.argwhere(products < (_COLLINEAR - 1) * np.outer(lengths, lengths))
    # Counts such as 0, 1 and 2 line up by chance in a column or two.
    return bool((np.count_nonzero(offsets[pairs], axis=2) >= _FEWEST_COLUMNS).all(axis=1).any())


def _count_clump_neighbours(distances: Floats, largest: int) -> int:
    """Return how many neighbours, up to `largest`, come before a gap in the sorted distances d.

    It is 0 if there is no gap. Among randomly scattered points in any dimension, j log(d[j+1] /
    d[j]) is exponential with the same mean for every j, so a gap is a value far above the others'
    mean.
    """
    steps = np.diff(np.log(np.maximum(distances, 1e-9)))
    gaps = np.arange(1, len(distances)) * steps
    usual = (gaps.sum() - gaps) / (len(gaps) - 1)
    stands_out = (gaps > _RARE_GAP * usual) & (steps > _LEAST_GAP)
    marked = (gaps * stands_out)[: max(min(largest, len(gaps) // 2), 0)]
    return int(np.append(0.0, marked).argmax())


def _count_near_duplicates(data: TrainingData, present: Ints) -> int:
    """Return the number of near duplicates, or 0 unless there are many.

    A near duplicate is less than half as far from a row with the same response as it is from any
    row with another response. Where few rows share the response, a looser likeness counts.
    """
    rows = present[np.argsort(data.y[present], kind="stable")[:_MOST_COMPARED]]
    same = data.y[rows, None] == data.y[rows]
    many = max(0.2 * len(rows), 6)
    if data.X.shape[1] < _FEWEST_COMPARED or same.all() or np.sum(same.sum(axis=1) > 1) < many:
        return 0
    stride = -(-data.X.shape[1] // _MOST_COMPARED)
    values = dense(data.X[:, ::stride][rows])
    values = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
    values *= reciprocal(values.std(axis=0))
    distances = cdist(values, values)
    # Exact duplicates are left out, since they are already discounted.
    to_same = np.where(same & (distances > 0), distances, np.inf).min(axis=1)
    ratios = np.where(same.mean(axis=1) <= _RARE_RESPONSE, _LOOSE_RATIO, 0.5)
    count = int(np.sum(to_same < ratios * np.where(same, np.inf, distances).min(axis=1)))
    return count if count >= many else 0
