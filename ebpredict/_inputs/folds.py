"""The folds of a cross-validation, which keep together the rows that belong together."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from ebpredict._inputs.copies import number_copies
from ebpredict._inputs.parameters import check_count
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Ints

Fold = tuple[Ints, Ints]
# Beyond the intercept and the forced columns, a fold trains on at least this many rows.
_FEWEST_SPARE_ROWS = 3


def make_folds(
    cv: Any, data: Training, given: tuple[Any, Any, Any], rng: np.random.Generator
) -> tuple[list[Fold], int]:
    """The usable folds, and how many were asked for. `given` is the user's X, y and groups."""
    if (wanted := count_of_folds(cv)) is not None:
        folds = _shuffled_folds(data, wanted, rng)
    else:
        folds = users_folds(cv, data, given, data.rows.groups)
    usable = [(train, test) for train, test in folds if len(test) and _can_train(data, train)]
    return usable, wanted or len(folds)


def count_of_folds(cv: Any) -> int | None:
    """None if the user brings the folds."""
    if cv is not None and not isinstance(cv, Integral):
        return None
    return 5 if cv is None else check_count("cv", cv, 2, "a splitter, a list of folds or ")


def users_folds(
    cv: Any, data: Training, given: tuple[Any, Any, Any], units: Ints | None
) -> list[Fold]:
    """The folds of a splitter or a list, with the rows of each unit on one side."""
    X, y, groups = given
    # Splitters sort the labels, which fails for mixed types and tuples.
    plain = groups is None or np.asarray(groups, dtype=object).ndim == 1
    labels = groups if plain and _is_sortable(groups) else data.rows.groups
    splitter = check_cv(cv)
    splits = splitter.split(X, y, None if _ignores_groups(splitter) else labels)
    return [_whole_groups(len(data.y), units, train, test) for train, test in splits]


def rows_needed(data: Training) -> int:
    return data.fit_intercept + len(data.forced) + _FEWEST_SPARE_ROWS


def _ignores_groups(splitter: Any) -> bool:
    """Such a splitter would warn that they are ignored, although they are kept together here."""
    built_in = type(splitter).__module__.startswith("sklearn.")
    return built_in and not get_routing_for_object(splitter).consumes("split", ["groups"])


def _is_sortable(groups: Any) -> bool:
    return groups is None or (len(set(map(type, groups))) == 1 and np.isscalar(next(iter(groups))))


def _can_train(data: Training, train: Ints) -> bool:
    rows = np.unique(train[data.rows.weights[train] > 0])
    needed = rows_needed(data)
    if len(rows) < needed or data.rows.weights[rows].sum() < needed:
        return False
    if data.rows.groups is not None and len(np.unique(data.rows.groups[rows])) < needed:
        # So few groups are enough only if their rows will not be averaged into one each.
        return len(np.unique(data.y[rows])) >= needed
    return (
        len(np.unique(data.y[rows])) >= needed
        or number_copies(data.X, data.y, rows).max() + 1 >= needed
    )


def _shuffled_folds(data: Training, n_folds: int, rng: np.random.Generator) -> list[Fold]:
    """Deal out the groups, or else the sets of exact copies, each to the fold with least so far."""
    present = np.flatnonzero(data.rows.weights)
    if data.rows.groups is None or len(np.unique(data.rows.groups[present])) == 1:
        units = number_copies(data.X, data.y, present)
    else:
        units = np.unique(data.rows.groups[present], return_inverse=True)[1]
    sizes = np.bincount(units, data.rows.weights[present])
    order = rng.permutation(len(sizes))
    loads, fold_of_unit = np.zeros(min(n_folds, len(sizes))), np.empty(len(sizes), dtype=np.int64)
    for unit in order[np.argsort(-sizes[order], kind="stable")]:
        fold_of_unit[unit] = loads.argmin()
        loads[fold_of_unit[unit]] += sizes[unit]
    # Rows of no weight are predicted too.
    folds = np.zeros(len(data.y), dtype=np.int64)
    folds[present] = fold_of_unit[units]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(len(loads))]


def _whole_groups(n_rows: int, groups: Ints | None, train: Any, test: Any) -> Fold:
    """Move a group that the splitter divided to the side that has its first row."""
    everything = np.arange(n_rows)
    train, test = everything[train], everything[test]
    if np.isin(test, train).any():
        raise ValueError("cv gives a fold that trains on some of its own test rows.")
    if groups is None or len(np.unique(groups)) == 1:
        return train, test
    used = np.sort(np.append(train, test))
    labels, first = np.unique(groups[used], return_index=True)
    held_out = np.isin(groups[used], labels[np.isin(used[first], test)])
    return used[~held_out], used[held_out]
