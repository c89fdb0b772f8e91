"""Stratified folds, which keep groups together, and rows with equal features too."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ebpredict._inputs.copies import number_copies
from ebpredict._inputs.folds import (
    Fold,
    count_of_folds,
    rows_needed,
    several_groups,
    stratified_folds,
    units_of,
    users_folds,
)
from ebpredict._inputs.rows import Rows
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Ints, offsets_of


class ClassFolds(NamedTuple):
    data: Training  # whose rows the folds number
    sources: Ints  # the given row that each of those is, or is a part of
    folds: list[Fold]
    wanted: int
    absent: Ints  # the classes that the training rows of some fold lack
    unjudged: Ints  # the others that no usable fold holds out


def make_class_folds(
    cv: Any,
    data: Training,
    given: tuple[Any, Any, Any],
    cells: Ints | None,
    rng: np.random.Generator,
) -> ClassFolds:
    """`cells` is equal for copies; or None in a table, where they are separate observations."""
    sources, groups = np.arange(len(data.y)), several_groups(data)
    if (wanted := count_of_folds(cv)) is None:
        folds = users_folds(cv, data, given, cells)
    else:
        units = units_of(len(data.y), groups, cells)
        if cells is None and groups is None:
            data, sources, units = _in_parts(data, wanted, rng)
        folds = stratified_folds(data.y, data.rows.weights, units, wanted, rng)
    usable = [(train, test) for train, test in folds if len(test) and _can_train(data, train)]
    labels, weights = data.y.astype(np.int64), data.rows.weights
    held = [np.bincount(labels[train], weights[train], labels.max() + 1) for train, _ in folds]
    absent = np.flatnonzero(np.min(held, axis=0) == 0) if folds else labels[:0]
    judged = [labels[test[weights[test] > 0]] for _, test in usable]
    unjudged = np.setdiff1d(labels, np.concatenate([absent, *judged]))
    return ClassFolds(data, sources, usable, wanted or len(folds), absent, unjudged)


def _in_parts(
    data: Training, n_folds: int, rng: np.random.Generator
) -> tuple[Training, Ints, Ints]:
    """Share out each row's count at random. Also returns each part's row, and its unit."""
    parts = []
    for count in data.rows.weights:
        whole = max(int(count + 1e-9), 1)
        number = min(whole, n_folds)
        sizes = 1 + rng.multinomial(whole - number, np.full(number, 1 / number))
        parts.append(sizes * count / whole)
    numbers = np.array([len(part) for part in parts])
    sources = np.repeat(np.arange(len(parts)), numbers)
    # The j-th parts of all the rows that have one for each fold stay together.
    places = np.arange(len(sources))
    units = np.where(
        numbers[sources] == n_folds, places - offsets_of(numbers)[sources], n_folds + places
    )
    groups = None if data.rows.groups is None else data.rows.groups[sources]
    rows = Rows(np.concatenate(parts), np.ones(len(sources)), groups)
    return replace(data, X=data.X[sources], y=data.y[sources], rows=rows), sources, units


def _can_train(data: Training, train: Ints) -> bool:
    rows, needed = np.unique(train[data.rows.weights[train] > 0]), rows_needed(data)
    if len(np.unique(data.y[rows])) < 2 or data.rows.weights[rows].sum() < needed - 1e-9:
        return False
    if data.rows.groups is not None:
        groups = data.rows.groups[rows]
        n_groups = len(np.unique(groups))
        # Groups of one class each will be averaged into one row each.
        if n_groups < needed and len(set(zip(groups, data.y[rows], strict=True))) == n_groups:
            return False
    return bool(number_copies(data.X, data.y, rows).max() + 1 >= needed)
