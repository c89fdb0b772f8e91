"""The folds of a cross-validation, which keep together the rows that belong together."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.parameters import check_count
from ebpredict._data.rows.assignment import (
    Fold,
    assign_units,
    shuffled_folds,
    split_table_counts,
    stratified_folds,
)
from ebpredict._data.rows.duplicates import equal_by_chance, label_duplicates
from ebpredict._data.rows.groups import independent_units, several_groups
from ebpredict._data.rows.splitters import users_folds
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Ints

# Beyond the intercept and the forced columns, a fold trains on at least this many rows.
_FEWEST_SPARE_ROWS = 3


class Folds(NamedTuple):
    """A row that stands for several observations may be split into parts, for different folds."""

    data: TrainingData  # the rows and parts that the folds number
    sources: Ints  # the given row that each of those is, or is a part of
    splits: list[Fold]  # the usable folds
    n_wanted: int
    are_ours: bool  # whether `cv` is a number, and not the user's own splitter or list
    duplicates: Ints | None  # equal for the given rows that are one observation

    @property
    def n_given(self) -> int:
        return int(self.sources.max()) + 1


def make_folds(
    cv: Any,
    data: TrainingData,
    given: tuple[Any, Any, Any],
    duplicates: Ints | None,
    rng: np.random.Generator,
    strata: np.ndarray | None = None,
) -> Folds:
    """Return the folds for a number. `given` is the user's X, y and groups, for a splitter."""
    sources, units = np.arange(len(data.y)), several_groups(data)
    if (wanted := count_of_folds(cv)) is None:
        folds = users_folds(cv, data, given, duplicates)
    else:
        places = np.full(len(data.y), -1)
        if units is None:
            data, sources, units, places = assign_units(data, wanted, rng)
        if (weights := data.rows.weights * (places < 0)).any():
            if strata is None:
                dealt = shuffled_folds(weights, units, wanted, rng)
            else:
                dealt = stratified_folds(strata[sources], weights, units, wanted, rng)
            for number, (_, test) in enumerate(dealt):
                places[test[places[test] < 0]] = number
        places = np.maximum(places, 0)
        folds = [
            (np.flatnonzero(places != k), np.flatnonzero(places == k)) for k in np.unique(places)
        ]
    usable = [(train, test) for train, test in folds if len(test) and can_train(data, train)]
    return Folds(data, sources, usable, wanted or len(folds), wanted is not None, duplicates)


def count_of_folds(cv: Any) -> int | None:
    """Return the number of folds to draw, or None if the user brings them."""
    if cv is not None and not isinstance(cv, Integral):
        return None
    return 5 if cv is None else check_count("cv", cv, 2, "a splitter, a list of folds or ")


def rows_needed(data: TrainingData) -> int:
    """Return the fewest independent rows that a fold can train on."""
    return data.fit_intercept + len(data.forced) + _FEWEST_SPARE_ROWS


def can_train(data: TrainingData, train: Ints) -> bool:
    rows = np.unique(train[data.rows.weights[train] > 0])
    needed = rows_needed(data)
    if len(rows) < needed or data.rows.weights[rows].sum() < needed - 1e-9:
        return False
    if data.rows.groups is not None and len(np.unique(data.rows.groups[rows])) < needed:
        # So few groups are enough only if their rows will not be averaged into one each.
        return len(np.unique(data.y[rows])) >= needed
    if len(np.unique(data.y[rows])) >= needed:
        return True
    weights = data.rows.weights * np.isin(np.arange(len(data.y)), rows)
    by_chance = equal_by_chance(data.X, data.y, weights)[1]
    return len(by_chance) + by_chance.sum() >= needed


def make_class_folds(
    cv: Any,
    data: TrainingData,
    given: tuple[Any, Any, Any],
    cells: Ints | None,
    rng: np.random.Generator,
) -> tuple[Folds, Ints, Ints]:
    """Return stratified folds, the classes that one never trains on, and others that none tests.

    `cells` is equal for rows with equal features. It is None in a table of counts, where those are
    separate observations.
    """
    sources, groups = np.arange(len(data.y)), several_groups(data)
    if (wanted := count_of_folds(cv)) is None:
        folds = users_folds(cv, data, given, cells)
    else:
        units = independent_units(len(data.y), groups, cells)
        if cells is None and groups is None:
            data, sources, units = split_table_counts(data, wanted, rng)
        folds = stratified_folds(data.y, data.rows.weights, units, wanted, rng)
    usable = [
        (train, test) for train, test in folds if len(test) and _can_train_classes(data, train)
    ]
    labels, weights = data.y.astype(np.int64), data.rows.weights
    trained = [np.bincount(labels[train], weights[train], labels.max() + 1) for train, _ in folds]
    untrained = np.flatnonzero(np.min(trained, axis=0) == 0) if folds else labels[:0]
    tested = [labels[test[weights[test] > 0]] for _, test in usable]
    untested = np.setdiff1d(labels, np.concatenate([untrained, *tested]))
    found = Folds(data, sources, usable, wanted or len(folds), wanted is not None, cells)
    return found, untrained, untested


def _can_train_classes(data: TrainingData, train: Ints) -> bool:
    rows, needed = np.unique(train[data.rows.weights[train] > 0]), rows_needed(data)
    if len(np.unique(data.y[rows])) < 2 or data.rows.weights[rows].sum() < needed - 1e-9:
        return False
    if data.rows.groups is not None:
        groups = data.rows.groups[rows]
        n_groups = len(np.unique(groups))
        # Groups of one class each will be averaged into one row each.
        if n_groups < needed and len(set(zip(groups, data.y[rows], strict=True))) == n_groups:
            return False
    return bool(label_duplicates(data.X, data.y, rows).max() + 1 >= needed)
