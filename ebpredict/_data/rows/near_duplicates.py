"""Rows of one class that are too alike to be separate observations, and are not copies."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from ebpredict._data.messages import warn
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, dense, reciprocal

# At most so many rows are examined, each beside so many neighbours, in so many columns.
_MOST_EXAMINED, _NEIGHBOURS, _MOST_COLUMNS = 150, 60, 500
# Fewer rows or columns than this say too little.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 5
# The shares of the examined rows that earn each warning.
_BETWEEN_SHARE, _CLUMPED_SHARE = 0.04, 0.25
# Clumps leak labels if they hold several classes at most this often, relative to chance.
_MOST_MIXED = 0.5
# Among scattered rows, a gap is this many times the usual one for about one row in a thousand.
# To matter, it must also be this large a part of the distance.
_RARE_GAP, _LEAST_GAP = 10.0, 0.1
# 1 + cos of the angle at a point on a line: rounding to float32 leaves less.
_STRAIGHT = 1e-9
# Near copies are looked for among at most so many rows and columns.
_MOST_COMPARED = 400
# In few dimensions, any row has close neighbours.
_FEWEST_COMPARED = 10


def warn_of_clustered_rows(data: TrainingData, distinct: Ints, advice: str | None) -> bool:
    """`distinct` lists rows with different features. `advice` is for rows that come in clumps.

    Returns whether it warned.
    """
    if len(distinct) < _FEWEST_ROWS or len(data.candidates) < _FEWEST_COLUMNS:
        return False
    labels, between, clumps = data.y[distinct].astype(np.int64), [], []
    sizes = np.bincount(labels)
    for row, neighbours, offsets in _neighbourhoods(data, distinct):
        alike, size = labels[neighbours] == labels[row], sizes[labels[row]]
        between.append(_lies_between(offsets[alike]))
        # A clump that is most of its class is the class itself.
        if mates := _count_mates(np.linalg.norm(offsets, axis=1), size // 2 - 1):
            clumps.append((not alike[:mates].all(), 1 - (size / len(labels)) ** mates))
    clumped = len(clumps) / len(between)
    mixed, by_chance = np.reshape(clumps, (-1, 2)).sum(axis=0)
    if np.mean(between) >= _BETWEEN_SHARE:
        warn(
            f"About {np.mean(between):.0%} of the rows lie on a line between two others of their "
            "class, as those made by SMOTE do. They add no evidence but count as if they did, so "
            "the probabilities are too sure. Fit the real rows alone, with class_weight='balanced'."
        )
    elif advice is not None and clumped >= _CLUMPED_SHARE and mixed <= _MOST_MIXED * by_chance:
        warn(
            f"About {clumped:.0%} of the rows come in small clumps of one class, as "
            "several samples of one patient do. Counted as independent, they give false features "
            f"and probabilities that are too sure. {advice}"
        )
    else:
        return False
    return True


def _neighbourhoods(data: TrainingData, distinct: Ints) -> Iterator[tuple[int, Ints, Floats]]:
    """Some rows, each with its nearest neighbours in order, and the steps to them."""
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
    # Counts such as 0, 1 and 2 line up by chance in a column or two.
    offsets = offsets[np.count_nonzero(offsets, axis=1) >= _FEWEST_COLUMNS]
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return bool((directions @ directions.T).min(initial=0.0) < _STRAIGHT - 1)


def _count_mates(distances: Floats, largest: int) -> int:
    """How many of the nearest neighbours a gap sets off, up to `largest`; 0 if there is no gap.

    Among scattered points in any dimension, j log(d[j + 1] / d[j]) is exponential, with the same
    mean for every j.
    """
    steps = np.diff(np.log(np.maximum(distances, 1e-9)))
    gaps = np.arange(1, len(distances)) * steps
    usual = (gaps.sum() - gaps) / (len(gaps) - 1)
    stands_out = (gaps > _RARE_GAP * usual) & (steps > _LEAST_GAP)
    marked = (gaps * stands_out)[: max(min(largest, len(gaps) // 2), 0)]
    return int(np.append(0.0, marked).argmax())


def warn_of_near_duplicates(data: TrainingData) -> None:
    present = np.flatnonzero(data.rows.weights)
    if data.rows.groups is None and (count := _count_near_duplicates(data, present)):
        warn(
            f"At least {count} rows are near copies of another row with the same response, as "
            "replicate measurements are. Counted as independent, they give false features and "
            "narrow intervals. Pass each row's specimen to fit as groups=."
        )


def _count_near_duplicates(data: TrainingData, present: Ints) -> int:
    """The rows far closer to one with their response than to any other; 0 unless they are many."""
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
    # Exact copies are already counted as one.
    to_same = np.where(same & (distances > 0), distances, np.inf).min(axis=1)
    count = int(np.sum(to_same < 0.5 * np.where(same, np.inf, distances).min(axis=1)))
    return count if count >= many else 0
