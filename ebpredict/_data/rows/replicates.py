"""Replicate sets: rows of one group with one response and alike features, such as repeat scans.

Their features differ by measurement error while y does not move. The model would read that as
evidence that no feature has an effect, so each set is averaged into one row.

An array `replicate_sets` holds the number of each row's set, or -1 for a row of zero weight.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, reciprocal
from ebpredict._numerics.weighted import quantiles

# If the variance of y within groups is below this share of its total, y is nearly constant there.
_NEGLIGIBLE_SHARE = 0.02
# Deviations are clipped at this many median absolute deviations, or over three standard deviations.
_WILD = 5.0
# Tied rows are alike if their squared distance is under this share of that to the group's row with
# the next y. Rows that tie at a bound have 0.72 even if one feature determines y.
_ALIKE = 0.5
# Distances are measured in at most this many columns.
_MOST_COLUMNS = 500
# Groups count as having one class if two rows of a group differ in class at most this often,
# relative to chance.
_RARELY = 0.3


def find_replicates(data: TrainingData, has_signal: Callable[[TrainingData], bool]) -> Ints | None:
    """Return the number of each row's replicate set, or None if no rows should be averaged.

    The sets are whole groups if y is constant or nearly so within groups. Otherwise they are the
    rows of a group that tie in y, if their features are alike too. `has_signal(data)` says whether
    the features clearly explain y.
    """
    if data.rows.groups is None:
        return None
    present = np.flatnonzero(data.rows.weights)
    groups, y, weights = _numbered(data.rows.groups[present]), data.y[present], data.rows.weights
    shared = np.bincount(groups, weights[present])[groups] > 1 + 1e-9
    if not shared.any() or not groups.any():
        return None
    values = _numbered(y)
    cells = _numbered(groups * len(y) + values)
    replicate_sets = np.full(len(weights), -1)
    replicate_sets[present] = groups
    if cells.max() == groups.max() or _barely_varies(data, replicate_sets, has_signal):
        return replicate_sets

    replicate_sets[present] = cells
    return replicate_sets if _are_alike(data, replicate_sets) else None


def _are_alike(data: TrainingData, cells: Ints) -> bool:
    """Return whether rows of one group that tie in y are closer in X than other such rows.

    `cells` numbers the ties in the order of the groups, and then of y. Rows also tie at a
    censoring date, a detection limit or a rating. Those are no more alike than the rows of their
    group with the next y, or than the rows of other groups with the same y.
    """
    assert data.rows.groups is not None
    present = np.flatnonzero(cells >= 0)
    rows = present[
        np.unique(label_duplicates(data.X, cells.astype(float), present), return_index=True)[1]
    ]
    rows = rows[np.argsort(cells[rows], kind="stable")]
    own, firsts = cells[rows], np.unique(cells[rows], return_index=True)[1]
    if not len(tied := np.flatnonzero(np.diff(own) == 0)):
        return False
    # Each cell is compared with the one before it, unless only the next is in the same group.
    groups = data.rows.groups[rows[firsts]]
    steps = np.where((np.roll(groups, 1) != groups) & (np.roll(groups, -1) == groups), 1, -1)
    neighbours = firsts[(own + steps[own])[tied] % len(firsts)]
    values = dense(data.X[:, :: -(-data.X.shape[1] // _MOST_COLUMNS)][rows])
    values = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
    values *= reciprocal(values.std(axis=0))
    # Sorted by y, a cell's neighbour on one side or the other shares its y if any cell does.
    order = np.argsort(data.y[rows[firsts]], kind="stable")
    is_next = np.diff(data.y[rows[firsts[order]]], append=np.nan) == 0
    peers = np.empty(len(firsts), dtype=np.int64)
    peers[order] = firsts[np.where(is_next, np.roll(order, -1), np.roll(order, 1))]
    peers = peers[own[tied]]
    has_peer = (data.y[rows[peers]] == data.y[rows[tied]]) & (own[peers] != own[tied])
    within, *others = (
        np.sum((values[tied] - values[other]) ** 2)
        for other in (tied + 1, neighbours, np.where(has_peer, peers, neighbours))
    )
    return bool(within < _ALIKE * min(others))


def find_class_replicates(data: TrainingData) -> Ints | None:
    """Return replicate sets for classes, or None unless groups nearly always hold one class.

    Each set is the rows of one class within one group.
    """
    if data.rows.groups is None:
        return None
    present = np.flatnonzero(data.rows.weights)
    groups, labels = _numbered(data.rows.groups[present]), _numbered(data.y[present])
    cells, weights = _numbered(groups * len(labels) + labels), data.rows.weights[present]

    def pairs(owners: Ints) -> float:
        """Count the ordered pairs of observations with one owner. A weight of 2 is two rows."""
        totals = np.bincount(owners, weights)
        return float(totals @ np.maximum(totals - 1, 0.0))

    if not groups.any() or pairs(groups) < 1e-9:
        return None
    by_chance = 1 - np.sum((np.bincount(labels, weights) / weights.sum()) ** 2)
    replicate_sets = np.full(len(data.y), -1)
    replicate_sets[present] = cells
    return replicate_sets if 1 - pairs(cells) / pairs(groups) <= _RARELY * by_chance else None


def average_replicates(data: TrainingData, replicate_sets: Ints) -> TrainingData:
    """Return the data with each replicate set averaged into one row.

    That row has the set's mean precision, and its total weight up to a maximum of 1.
    """
    averaging = averaging_matrix(data, replicate_sets)
    first = averaging.indices[averaging.indptr[:-1]]
    groups = None if data.rows.groups is None else data.rows.groups[first]
    totals = np.add.reduceat(data.rows.weights[averaging.indices], averaging.indptr[:-1])
    factors = None if data.rows.gap_factors is None else averaging @ data.rows.gap_factors
    rows = Rows(np.minimum(totals, 1.0), averaging @ data.rows.precisions, groups, factors)
    y = average_responses(data, replicate_sets, data.y[None])[0]
    return replace(data, X=_means(averaging, data.X), y=y, rows=rows)


def average_responses(data: TrainingData, replicate_sets: Ints, responses: Floats) -> Floats:
    """Average each row of `responses` within replicate sets, giving shape (responses, sets)."""
    return _means(averaging_matrix(data, replicate_sets), responses.T).T


def renumbered(replicate_sets: Ints, weights: Floats) -> Ints:
    """Return the sets numbered consecutively again, after some rows' weights were set to 0."""
    numbers = np.full(len(replicate_sets), -1)
    numbers[weights > 0] = _numbered(replicate_sets[weights > 0])
    return numbers


def replicate_variance(data: TrainingData, replicate_sets: Ints, coef: Floats) -> float:
    """Return the variance of the residuals y - X @ coef within replicate sets.

    This is how much more the residual of a single row varies than that of a set's average.
    """
    present, features = np.flatnonzero(replicate_sets >= 0), np.flatnonzero(coef)
    residuals = np.zeros(len(replicate_sets))
    residuals[present] = data.y[present] - dense(data.X[:, features][present]) @ coef[features]
    deviations = residuals - (averaging_matrix(data, replicate_sets) @ residuals)[replicate_sets]
    return float(np.average(deviations[present] ** 2, weights=data.rows.weights[present]))


def variance_within(data: TrainingData, replicate_sets: Ints) -> float:
    """Return the pooled variance of y within replicate sets."""
    present = np.flatnonzero(replicate_sets >= 0)
    means = average_responses(data, replicate_sets, data.y[None])[0]
    deviations = data.y[present] - means[replicate_sets[present]]
    weights = data.rows.weights[present]
    return float(weights @ deviations**2 / (weights.sum() - len(means)))


def _barely_varies(
    data: TrainingData, replicate_sets: Ints, has_signal: Callable[[TrainingData], bool]
) -> bool:
    """Return whether y varies little within groups, and the features do not explain how it does."""
    total_variance = np.var(data.y[data.rows.present])
    if variance_within(data, replicate_sets) > _NEGLIGIBLE_SHARE * total_variance:
        return False
    X, y = _contrasts(replace(data, y=_within_groups(data, replicate_sets)), replicate_sets)
    if not X.any() or len(y) < 2:
        # If the features do not vary within groups either, there is no need to average.
        return bool(X.any())
    rows, forced = Rows(np.ones(len(y)), np.ones(len(y))), data.forced[:0]
    within = replace(data, X=X, y=y, rows=rows, fit_intercept=False, forced=forced)
    return not has_signal(within)


def _within_groups(data: TrainingData, replicate_sets: Ints) -> Floats:
    """Return y minus its group's median, clipped so that outliers cannot swamp a signal."""
    present = replicate_sets >= 0
    medians = ndimage.median(
        data.y[present], replicate_sets[present], np.arange(replicate_sets.max() + 1)
    )
    deviations = np.where(present, data.y - np.asarray(medians)[replicate_sets], 0.0)
    sizes = np.abs(deviations)[None, present]
    usual = quantiles(sizes, data.rows.weights[present], [0.5], positive_only=True).item()
    return np.clip(deviations, -_WILD * usual, _WILD * usual)


def _contrasts(data: TrainingData, replicate_sets: Ints) -> tuple[Floats, Floats]:
    """Return weighted Helmert contrasts of X and y within groups: one row fewer for each group.

    Each is a row minus the weighted mean of the group's earlier rows, scaled so that the contrasts
    are independent and have equal noise variance.
    """
    present, masses = np.flatnonzero(replicate_sets >= 0), data.rows.weights * data.rows.precisions
    X, y = np.empty((len(present), data.X.shape[1])), np.empty(len(present))
    count, order = 0, present[np.argsort(replicate_sets[present], kind="stable")]
    by_row = data.X.tocsr() if sparse.issparse(data.X) else data.X
    for rows in np.split(order, np.flatnonzero(np.diff(replicate_sets[order])) + 1):
        values = np.column_stack([dense(by_row[rows]), data.y[rows]])
        values -= values[0].copy()
        own = masses[rows, None] / masses.max()
        before = np.cumsum(own, axis=0)[:-1]
        steps = values[1:] - np.cumsum(own * values, axis=0)[:-1] / before
        steps /= np.sqrt(1 / own[1:] + 1 / before)
        into = slice(count, count := count + len(steps))
        X[into], y[into] = steps[:, :-1], steps[:, -1]
    return X[:count], y[:count]


def averaging_matrix(data: TrainingData, replicate_sets: Ints) -> sparse.csr_array:
    """Return the (sets, rows) matrix that averages each set, weighting by weight × precision."""
    present = np.flatnonzero(replicate_sets >= 0)
    weights = (data.rows.weights * data.rows.relative_precisions)[present]
    owners = replicate_sets[present]
    shares = weights / np.bincount(owners, weights)[owners]
    return sparse.csr_array((shares, (owners, present)), (owners.max() + 1, len(replicate_sets)))


def _means(averaging: sparse.csr_array, X: Matrix) -> Floats:
    """Return `averaging @ X`, computed about each set's first row to keep equal values exact."""
    first, rows = averaging.indices[averaging.indptr[:-1]], averaging.indices
    origins = np.repeat(first, np.diff(averaging.indptr))
    means = np.empty((len(first), X.shape[1]))
    for block in blocks(X.shape[1], X.shape[0]):
        part = dense(X[:, block])
        means[:, block] = part[first] + averaging[:, rows] @ (part[rows] - part[origins])
    return means


def _numbered(values: np.ndarray) -> Ints:
    return np.unique(values, return_inverse=True)[1]
