"""Rows that are not identical, but are too alike to be independent observations.

Replicates come in small, tight *clumps* that share a response, and each clump becomes a group.
Synthetic rows, as made by SMOTE, cannot be traced to their sources, and get a warning.
"""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from ebpredict._data.messages import warn
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.groups import linked_units
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, dense, evenly_spaced, reciprocal

# A first look examines at most this many rows, neighbours of each, and columns.
_MOST_EXAMINED, _NEIGHBOURS, _MOST_COLUMNS = 150, 60, 500
# With fewer rows or columns than this, any row has close neighbours by chance.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 5
# It matters if this share of the rows lies between two others, or in clumps.
_BETWEEN_SHARE, _CLUMPED_SHARE = 0.04, 0.2
# Clumps are replicates if they hold several responses at most this often, relative to chance.
_MOST_MIXED = 0.5
# Without clumps, about one row in a thousand has a gap that is _RARE_GAP times the usual one. To
# matter, the log of the distance must also rise by _LEAST_GAP across the gap.
_RARE_GAP, _LEAST_GAP = 10.0, 0.1
# Three rows are collinear if 1 + cos(angle at the middle one) is below this, which allows for
# rounding to float32.
_COLLINEAR = 1e-9
# Rows that share a common response can be alike because of it. If at most this share of the rows
# have a number, neighbouring numbers differ little, and a gap of this ratio needs another cause.
_RARE_RESPONSE, _LOOSE_RATIO = 0.1, 0.85
# The distances between scans vary by less than this factor, if their errors are independent.
_WIDEST_CLUMP = 1.5
# Fewer groups than this leave five folds nothing to learn from.
_FEWEST_UNITS = 10


def infer_groups(data: TrainingData, *, are_classes: bool) -> Ints | None:
    """Return a group for each row, or None unless many rows are replicates."""
    present = np.flatnonzero(data.rows.weights)
    if len(np.unique(data.y[present])) > (1 - _CLUMPED_SHARE / 2) * len(present):
        return None
    copies = label_duplicates(data.X, np.zeros(len(data.y)), present)
    distinct = present[np.unique(copies, return_index=True)[1]]
    if len(distinct) < _FEWEST_ROWS or len(data.candidates) < _FEWEST_COLUMNS:
        return None
    values, everyone = _standardised(data, distinct), np.arange(len(distinct))
    _, labels, sizes = np.unique(data.y[distinct], return_inverse=True, return_counts=True)
    shares = sizes[labels] / len(labels)
    is_rare = (shares <= _RARE_RESPONSE) & (not are_classes)
    # A sample of the rows settles most cases.
    for rows in (evenly_spaced(everyone, _MOST_EXAMINED), everyone):
        distances, neighbours = _nearest(values, rows)
        is_alike = labels[neighbours] == labels[rows, None]
        # A clump that is most of its class is the class itself.
        largest = np.where(is_rare, _NEIGHBOURS, sizes[labels] // 2 - 1)[rows]
        to_others = np.where(is_alike, distances[:, -1:], distances).min(axis=1, keepdims=True)
        n_tied = np.sum(distances < _LOOSE_RATIO * to_others, axis=1) * is_rare[rows]
        # Specimens can cluster too, so a clump of one response goes before a wider gap beyond it.
        n_pure = _count_before_gap(
            distances, np.minimum(largest, is_alike.cumprod(axis=1).sum(axis=1))
        )
        counts = np.select(
            [n_tied > 0, n_pure > 0], [n_tied, n_pure], _count_before_gap(distances, largest)
        )
        is_close = np.arange(neighbours.shape[1]) < counts[:, None]
        n_mixed, by_chance = (is_close & ~is_alike).any(axis=1).sum(), 1 - shares[rows] ** counts
        if np.mean(counts > 0) < _CLUMPED_SHARE or n_mixed > _MOST_MIXED * by_chance.sum():
            return None

    units, is_clump = _join(distances, neighbours, is_close, is_alike)
    if is_clump.mean() < _CLUMPED_SHARE:
        return None
    units = np.where(is_clump, units, len(units) + everyone)
    if (n_units := len(np.unique(units))) < _FEWEST_UNITS:
        warn(
            f"The rows seem to be replicates of only {n_units} specimens, which is too few to "
            "learn from. They are fitted as if independent, so the features may be false and the "
            "uncertainty far too small. Add specimens."
        )
        return None
    groups = 2 * len(units) + np.arange(len(data.y))
    groups[present] = units[copies]
    return np.unique(groups, return_inverse=True)[1]


def _join(
    distances: Floats, neighbours: Ints, is_close: np.ndarray, is_alike: np.ndarray
) -> tuple[Ints, np.ndarray]:
    """Number the sets of rows that their clumps link, and mark the rows whose set is a clump.

    Only rows of one response are linked, so that every group is a replicate set.
    """
    counts, everyone = is_close.sum(axis=1), np.arange(len(distances))
    is_pure = (counts > 0) & ~(is_close & ~is_alike).any(axis=1)
    is_linked = is_close & is_pure[:, None]
    # Where specimens lie close together no gap stands out, but their scans are as close as others.
    within, beyond = (np.median(distances[is_pure, counts[is_pure] - k]) for k in (1, 0))
    radius = min(_WIDEST_CLUMP * within, np.sqrt(within * beyond))
    is_left = ~is_pure & ~np.isin(everyone, neighbours[is_linked])
    is_linked[is_left] = ((distances < radius) & is_alike)[is_left]
    counts = is_linked.sum(axis=1)
    units = linked_units(len(everyone), np.repeat(everyone, counts), neighbours[is_linked])
    # Points on a lattice or along a curve have close neighbours too, but those form long chains.
    widest = np.zeros(units.max() + 1, dtype=np.int64)
    np.maximum.at(widest, units, counts + 1)
    return units, ((np.bincount(units) <= 2 * widest) & (widest > 1))[units]


def warn_of_synthetic_rows(data: TrainingData, distinct: Ints) -> None:
    """Warn if rows lie between two others of their class. `distinct` lists rows that differ."""
    if len(distinct) < _FEWEST_ROWS or len(data.candidates) < _FEWEST_COLUMNS:
        return
    values, labels = _standardised(data, distinct), data.y[distinct]
    rows = evenly_spaced(np.arange(len(distinct)), _MOST_EXAMINED)
    share = np.mean(
        [
            _lies_between(values[neighbours[labels[neighbours] == labels[row]]] - values[row])
            for row, neighbours in zip(rows, _nearest(values, rows)[1], strict=True)
        ]
    )
    if share >= _BETWEEN_SHARE:
        warn(
            f"About {share:.0%} of the rows lie on a line between two others of their "
            "class, as those made by SMOTE do. They add no evidence but count as if they did, so "
            "the probabilities are overconfident. Fit the original rows alone, with "
            "class_weight='balanced'."
        )


def _standardised(data: TrainingData, rows: Ints) -> Floats:
    features = data.candidates[:: -(-len(data.candidates) // _MOST_COLUMNS)]
    values = dense(data.X[:, features][rows])
    values = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
    values -= values.mean(axis=0)
    return values * reciprocal(values.std(axis=0))


def _nearest(values: Floats, rows: Ints) -> tuple[Floats, Ints]:
    """Return the distances to these rows' neighbours, and the neighbours, the nearest first."""
    search = NearestNeighbors(n_neighbors=min(_NEIGHBOURS + 1, len(values)), algorithm="brute")
    distances, neighbours = search.fit(values).kneighbors(values[rows])
    # A row that is its own nearest neighbour only by rounding can come second.
    neighbours = np.where(neighbours == rows[:, None], neighbours[:, :1], neighbours)
    return distances[:, 1:], neighbours[:, 1:]


def _lies_between(offsets: Floats) -> bool:
    """Return whether two of the vectors from a row to its neighbours point in opposite ways."""
    products = offsets @ offsets.T
    lengths = np.sqrt(products.diagonal())
    pairs = np.argwhere(products < (_COLLINEAR - 1) * np.outer(lengths, lengths))
    # Counts such as 0, 1 and 2 line up by chance in a column or two.
    return bool((np.count_nonzero(offsets[pairs], axis=2) >= _FEWEST_COLUMNS).all(axis=1).any())


def _count_before_gap(distances: Floats, largest: Ints) -> Ints:
    """Return how many neighbours, up to `largest`, come before a gap in each row of distances d.

    It is 0 if there is no gap. Among randomly scattered points in any dimension, j log(d[j+1] /
    d[j]) is exponential with the same mean for every j, so a gap is a value far above the others'
    mean.
    """
    steps, ranks = np.diff(np.log(np.maximum(distances, 1e-5))), np.arange(1, distances.shape[1])
    gaps = ranks * steps
    usual = (gaps.sum(axis=1, keepdims=True) - gaps) / (len(ranks) - 1)
    stands_out = (gaps > _RARE_GAP * usual) & (steps > _LEAST_GAP)
    marked = gaps * stands_out * (ranks <= np.minimum(largest, len(ranks) // 2)[:, None])
    return np.pad(marked, [(0, 0), (1, 0)]).argmax(axis=1)
