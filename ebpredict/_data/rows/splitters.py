"""Folds that the user supplies, as a splitter or a list, and the check that they do not leak."""

from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.groups import independent_units
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Ints

# Contiguous folds split a group at each border. That affects less than this share of the test rows,
# and is not worth a warning.
_FEW_DIVIDED = 0.1


def users_folds(
    cv: Any, data: TrainingData, given: tuple[Any, Any, Any], account: RowAccount
) -> list[Fold]:
    """Return the folds of a splitter or a list, adjusted so that they do not leak.

    `given` is the user's X, y and groups.

    A shuffling splitter's folds are arbitrary, so they are changed to keep each group and each set
    of duplicates on one side. Other folds are kept, except that duplicates of test rows are dropped
    from the training rows.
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
    units, weights = independent_units(len(rows), None, account.duplicates), account.counts
    if _shuffles(splitter):
        # Groups that were only inferred do not change the user's folds.
        return [_with_whole_units(units if groups is None else account.units, *f) for f in folds]
    leaks = [np.isin(units[train], units[test[weights[test] > 0]]) for train, test in folds]
    pairs = list(zip(folds, leaks, strict=True))
    if any(weights[train] @ leak > weights[train] @ ~leak for (train, _), leak in pairs):
        # Dropping most of a fold's training rows would change it too much; `leakage_notes` warns.
        return folds
    return [(train[~leak], test) for (train, test), leak in pairs]


def leakage_notes(folds: list[Fold], account: RowAccount) -> list[str]:
    """Return a warning's text if the folds train on their test rows' groups or duplicates.

    The list is empty otherwise. Folds that train only on earlier rows are forecasts, and are meant
    to see each group at other times. Their groups are ignored, unless they hold replicates.
    """
    if not folds:
        return []
    units, weights = account.units, account.counts
    if all(train.max() < test.min() for train, test in folds) and account.replicate_sets is None:
        units = independent_units(len(weights), None, account.duplicates)
    seen = [np.isin(units[test], units[train[weights[train] > 0]]) for train, test in folds]
    tested = weights[np.concatenate([test for _, test in folds])]
    if (share := tested @ np.concatenate(seen) / (tested.sum() or 1.0)) <= _FEW_DIVIDED:
        return []
    return [
        f"cv trains on the groups, on replicates or on duplicates of {share:.0%} of its test "
        "rows. The stacking weights and the out-of-fold scores are then too optimistic for new "
        "groups. To predict for new groups, set cv to GroupKFold() or to a number of folds."
    ]


def _shuffles(splitter: Any) -> bool:
    """Return whether the splitter draws its folds at random, with no regard to groups."""
    drawn = getattr(splitter, "shuffle", hasattr(splitter, "random_state"))
    return _ignores_groups(splitter) and bool(drawn)


def _ignores_groups(splitter: Any) -> bool:
    """Return whether this is a scikit-learn splitter that takes no groups.

    If given groups, it would warn that they are ignored, although the model uses them.
    """
    built_in = type(splitter).__module__.startswith("sklearn.")
    return built_in and not get_routing_for_object(splitter).consumes("split", ["groups"])


def _is_sortable(groups: Any) -> bool:
    return groups is None or (len(set(map(type, groups))) == 1 and np.isscalar(next(iter(groups))))


def _with_whole_units(units: Ints, train: Ints, test: Ints) -> Fold:
    """Return the fold with each divided unit moved to the side that has the unit's first row."""
    used = np.sort(np.append(train, test))
    labels, first = np.unique(units[used], return_index=True)
    held_out = np.isin(units[used], labels[np.isin(used[first], test)])
    return used[~held_out], used[held_out]
