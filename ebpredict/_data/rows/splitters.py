"""Folds that the user supplies, as a splitter or a list, and the check that they do not leak."""

from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.groups import independent_units, several_groups
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Ints

# Blocks of rows divide a group at each border, which leaks into fewer rows than this.
_FEW_DIVIDED = 0.1


def users_folds(
    cv: Any, data: TrainingData, given: tuple[Any, Any, Any], duplicates: Ints | None
) -> list[Fold]:
    """The folds of a splitter or a list. `copies` is equal for rows that are one observation.

    The user's folds stand, but that a copy of a held-out row does not train. Only folds that were
    drawn at random, and so mean nothing, are redrawn to keep each group on one side.
    """
    X, y, groups = given
    # Splitters sort the labels, which fails for mixed types and tuples.
    plain = groups is None or np.asarray(groups, dtype=object).ndim == 1
    labels = groups if plain and _is_sortable(groups) else data.rows.groups
    splitter, rows = check_cv(cv), np.arange(len(data.y))
    splits = splitter.split(X, y, None if _ignores_groups(splitter) else labels)
    folds = [(rows[train], rows[test]) for train, test in splits]
    if any(np.isin(test, train).any() for train, test in folds):
        raise ValueError("cv gives a fold that trains on some of its own test rows.")
    if _shuffles(splitter):
        units = independent_units(len(rows), several_groups(data), duplicates)
        return [_with_whole_units(units, *fold) for fold in folds]
    units, weights = independent_units(len(rows), None, duplicates), data.rows.weights
    leaks = [np.isin(units[train], units[test[weights[test] > 0]]) for train, test in folds]
    pairs = list(zip(folds, leaks, strict=True))
    if any(weights[train] @ leak > weights[train] @ ~leak for (train, _), leak in pairs):
        # Without most of its rows it would be another fold, so the user is warned instead.
        return folds
    return [(train[~leak], test) for (train, test), leak in pairs]


def leakage_notes(
    folds: list[Fold], data: TrainingData, duplicates: Ints | None, *, replicates: bool
) -> list[str]:
    """A note if the folds train on the groups or the copies that they test.

    A forecast, which trains on earlier rows alone, means to see each group at other times.
    """
    forecasts = all(train.max() < test.min() for train, test in folds) and not replicates
    groups, weights = None if forecasts else several_groups(data), data.rows.weights
    if not folds or (groups is None and duplicates is None):
        return []
    units = independent_units(len(weights), groups, duplicates)
    seen = [np.isin(units[test], units[train[weights[train] > 0]]) for train, test in folds]
    tested = weights[np.concatenate([test for _, test in folds])]
    if (share := tested @ np.concatenate(seen) / (tested.sum() or 1.0)) <= _FEW_DIVIDED:
        return []
    return [
        f"cv trains on the groups, or on copies, of {share:.0%} of its test rows. The weights and "
        "the out-of-fold figures are then too sure for new groups. For those, use GroupKFold or "
        "a number of folds."
    ]


def _shuffles(splitter: Any) -> bool:
    drawn = getattr(splitter, "shuffle", hasattr(splitter, "random_state"))
    return _ignores_groups(splitter) and bool(drawn)


def _ignores_groups(splitter: Any) -> bool:
    """Such a splitter would warn that they are ignored, although the model uses them."""
    built_in = type(splitter).__module__.startswith("sklearn.")
    return built_in and not get_routing_for_object(splitter).consumes("split", ["groups"])


def _is_sortable(groups: Any) -> bool:
    return groups is None or (len(set(map(type, groups))) == 1 and np.isscalar(next(iter(groups))))


def _with_whole_units(units: Ints, train: Ints, test: Ints) -> Fold:
    """Move a unit that the splitter divided to the side that has its first row."""
    used = np.sort(np.append(train, test))
    labels, first = np.unique(units[used], return_index=True)
    held_out = np.isin(units[used], labels[np.isin(used[first], test)])
    return used[~held_out], used[held_out]
