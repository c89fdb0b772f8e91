"""Rows of one group that share a reference value.

Their features differ by measurement error while y does not move. Read as evidence, that would say
that no feature has an effect, so they are averaged into one row.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense
from ebpredict._numerics.weighted import quantiles

# Below this share of its variance, y is as good as constant within groups.
_NEGLIGIBLE_SHARE = 0.02
# In median deviations: over three standard deviations.
_WILD = 5.0
# Labels are as good as constant if two of a group differ at most this often, relative to chance.
_RARELY = 0.3


def find_replicates(data: TrainingData, has_signal: Callable[[TrainingData], bool]) -> Ints | None:
    """For each row, the number of the average that it goes into, or -1; None if there are none."""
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

    # Ties within groups count only if they are the rule there, and rare between groups.
    tied = np.bincount(cells, weights[present])[cells] > 1 + 1e-9
    by_chance = np.mean(np.bincount(values)[values] > np.bincount(cells)[cells])
    replicate_sets[present] = cells
    return replicate_sets if tied[shared].mean() >= 0.5 and by_chance < 0.5 else None


def find_class_replicates(data: TrainingData) -> Ints | None:
    """The same for labels: each class within a group, if groups nearly always hold one class."""
    if data.rows.groups is None:
        return None
    present = np.flatnonzero(data.rows.weights)
    groups, labels = _numbered(data.rows.groups[present]), _numbered(data.y[present])
    cells, weights = _numbered(groups * len(labels) + labels), data.rows.weights[present]

    def pairs(owners: Ints) -> float:
        """Of observations, so that weights are the same as copies."""
        totals = np.bincount(owners, weights)
        return float(totals @ np.maximum(totals - 1, 0.0))

    if not groups.any() or pairs(groups) < 1e-9:
        return None
    by_chance = 1 - np.sum((np.bincount(labels, weights) / weights.sum()) ** 2)
    replicate_sets = np.full(len(data.y), -1)
    replicate_sets[present] = cells
    return replicate_sets if 1 - pairs(cells) / pairs(groups) <= _RARELY * by_chance else None


def average_replicates(data: TrainingData, replicate_sets: Ints) -> TrainingData:
    """Each average is one observation, or less if its rows are; with their mean precision."""
    averaging = _averaging(data, replicate_sets)
    first = averaging.indices[averaging.indptr[:-1]]
    groups = None if data.rows.groups is None else data.rows.groups[first]
    totals = np.add.reduceat(data.rows.weights[averaging.indices], averaging.indptr[:-1])
    rows = Rows(np.minimum(totals, 1.0), averaging @ data.rows.precisions, groups)
    y = average_responses(data, replicate_sets, data.y[None])[0]
    return replace(data, X=_means(averaging, data.X), y=y, rows=rows)


def average_responses(data: TrainingData, replicate_sets: Ints, responses: Floats) -> Floats:
    return _means(_averaging(data, replicate_sets), responses.T).T


def owners_of_rows(data: TrainingData, replicate_sets: Ints | None) -> tuple[Ints, Floats]:
    """The row of the design that each row goes into, or -1; and its share of that."""
    if replicate_sets is not None:
        return replicate_sets, _averaging(data, replicate_sets).sum(axis=0)
    present = data.rows.weights > 0
    return np.where(present, present.cumsum() - 1, -1), np.ones(len(present))


def renumbered(replicate_sets: Ints, weights: Floats) -> Ints:
    """The numbers of the averages that are left, once some rows have lost their weight."""
    numbers = np.full(len(replicate_sets), -1)
    numbers[weights > 0] = _numbered(replicate_sets[weights > 0])
    return numbers


def replicate_variance(data: TrainingData, replicate_sets: Ints, coef: Floats) -> float:
    """How much more the residual of one row varies than that of an average."""
    present, features = np.flatnonzero(replicate_sets >= 0), np.flatnonzero(coef)
    residuals = np.zeros(len(replicate_sets))
    residuals[present] = data.y[present] - dense(data.X[:, features][present]) @ coef[features]
    deviations = residuals - (_averaging(data, replicate_sets) @ residuals)[replicate_sets]
    return float(np.average(deviations[present] ** 2, weights=data.rows.weights[present]))


def variance_within(data: TrainingData, replicate_sets: Ints) -> float:
    """The variance of y among the rows of one average."""
    present = np.flatnonzero(replicate_sets >= 0)
    means = average_responses(data, replicate_sets, data.y[None])[0]
    deviations = data.y[present] - means[replicate_sets[present]]
    weights = data.rows.weights[present]
    return float(weights @ deviations**2 / (weights.sum() - len(means)))


def _barely_varies(
    data: TrainingData, replicate_sets: Ints, has_signal: Callable[[TrainingData], bool]
) -> bool:
    """Whether y varies little within groups, with no sign that the features move it there."""
    if variance_within(data, replicate_sets) > _NEGLIGIBLE_SHARE * np.var(
        data.y[data.rows.present]
    ):
        return False
    X, y = _contrasts(replace(data, y=_within_groups(data, replicate_sets)), replicate_sets)
    if not X.any() or len(y) < 2:
        # Features that do not vary within groups cannot be misled by a y that does not.
        return bool(X.any())
    rows, forced = Rows(np.ones(len(y)), np.ones(len(y))), data.forced[:0]
    within = replace(data, X=X, y=y, rows=rows, fit_intercept=False, forced=forced)
    return not has_signal(within)


def _within_groups(data: TrainingData, replicate_sets: Ints) -> Floats:
    """y less its group's median, with wild values held, as those would swamp any evidence."""
    present = replicate_sets >= 0
    medians = ndimage.median(
        data.y[present], replicate_sets[present], np.arange(replicate_sets.max() + 1)
    )
    deviations = np.where(present, data.y - np.asarray(medians)[replicate_sets], 0.0)
    sizes = np.abs(deviations)[None, present]
    usual = quantiles(sizes, data.rows.weights[present], [0.5], positive_only=True).item()
    return np.clip(deviations, -_WILD * usual, _WILD * usual)


def _contrasts(data: TrainingData, replicate_sets: Ints) -> tuple[Floats, Floats]:
    """X and y within groups, as independent rows of equal noise: one fewer for each group.

    Each is a row's distance from the weighted mean of those before it, as in Helmert's contrasts.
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


def _averaging(data: TrainingData, replicate_sets: Ints) -> sparse.csr_array:
    present = np.flatnonzero(replicate_sets >= 0)
    weights, owners = (
        (data.rows.weights * data.rows.relative_precisions)[present],
        replicate_sets[present],
    )
    shares = weights / np.bincount(owners, weights)[owners]
    return sparse.csr_array((shares, (owners, present)), (owners.max() + 1, len(replicate_sets)))


def _means(averaging: sparse.csr_array, X: Matrix) -> Floats:
    """Taken about each group's first row, so that equal values keep every digit."""
    first, rows = averaging.indices[averaging.indptr[:-1]], averaging.indices
    origins = np.repeat(first, np.diff(averaging.indptr))
    means = np.empty((len(first), X.shape[1]))
    for block in blocks(X.shape[1], X.shape[0]):
        part = dense(X[:, block])
        means[:, block] = part[first] + averaging[:, rows] @ (part[rows] - part[origins])
    return means


def _numbered(values: np.ndarray) -> Ints:
    return np.unique(values, return_inverse=True)[1]
