"""The folds of a cross-validation, which keep together the rows that belong together."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from ebpredict._inputs.copies import equal_by_chance
from ebpredict._inputs.parameters import check_count
from ebpredict._inputs.training import Training
from ebpredict._inputs.units import in_units
from ebpredict._numerics.arrays import Floats, Ints

Fold = tuple[Ints, Ints]
# Beyond the intercept and the forced columns, a fold trains on at least this many rows.
_FEWEST_SPARE_ROWS = 3
# Blocks of rows divide a group at each border, which leaks into fewer rows than this.
_FEW_DIVIDED = 0.1


class Folds(NamedTuple):
    data: Training  # whose rows the folds number: the given ones, and then any further parts
    sources: Ints  # the given row that each of those is, or is a part of
    folds: list[Fold]  # the usable ones
    wanted: int


def make_folds(
    cv: Any,
    data: Training,
    given: tuple[Any, Any, Any],
    copies: Ints | None,
    rng: np.random.Generator,
    strata: np.ndarray | None = None,
) -> Folds:
    """`given` is the user's X, y and groups."""
    sources, units = np.arange(len(data.y)), several_groups(data)
    if (wanted := count_of_folds(cv)) is None:
        folds = users_folds(cv, data, given, copies)
    else:
        places = np.full(len(data.y), -1)
        if units is None:
            data, sources, units, places = in_units(data, wanted, rng)
        if (weights := data.rows.weights * (places < 0)).any():
            if strata is None:
                dealt = _shuffled_folds(weights, units, wanted, rng)
            else:
                dealt = stratified_folds(strata[sources], weights, units, wanted, rng)
            for number, (_, test) in enumerate(dealt):
                places[test[places[test] < 0]] = number
        places = np.maximum(places, 0)
        folds = [
            (np.flatnonzero(places != k), np.flatnonzero(places == k)) for k in np.unique(places)
        ]
    usable = [(train, test) for train, test in folds if len(test) and can_train(data, train)]
    return Folds(data, sources, usable, wanted or len(folds))


def count_of_folds(cv: Any) -> int | None:
    """None if the user brings the folds."""
    if cv is not None and not isinstance(cv, Integral):
        return None
    return 5 if cv is None else check_count("cv", cv, 2, "a splitter, a list of folds or ")


def users_folds(
    cv: Any, data: Training, given: tuple[Any, Any, Any], copies: Ints | None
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
        units = units_of(len(rows), several_groups(data), copies)
        return [_with_whole_units(units, *fold) for fold in folds]
    units, weights = units_of(len(rows), None, copies), data.rows.weights
    leaks = [np.isin(units[train], units[test[weights[test] > 0]]) for train, test in folds]
    pairs = list(zip(folds, leaks, strict=True))
    if any(weights[train] @ leak > weights[train] @ ~leak for (train, _), leak in pairs):
        # Without most of its rows it would be another fold, so the user is warned instead.
        return folds
    return [(train[~leak], test) for (train, test), leak in pairs]


def division_notes(
    folds: list[Fold], data: Training, copies: Ints | None, *, replicates: bool
) -> list[str]:
    """A note if the folds train on the groups or the copies that they test.

    A forecast, which trains on earlier rows alone, means to see each group at other times.
    """
    forecasts = all(train.max() < test.min() for train, test in folds) and not replicates
    groups, weights = None if forecasts else several_groups(data), data.rows.weights
    if not folds or (groups is None and copies is None):
        return []
    units = units_of(len(weights), groups, copies)
    seen = [np.isin(units[test], units[train[weights[train] > 0]]) for train, test in folds]
    tested = weights[np.concatenate([test for _, test in folds])]
    if (share := tested @ np.concatenate(seen) / (tested.sum() or 1.0)) <= _FEW_DIVIDED:
        return []
    return [
        f"cv trains on the groups, or on copies, of {share:.0%} of its test rows. The weights and "
        "the out-of-fold figures are then too sure for new groups. For those, use GroupKFold or "
        "a number of folds."
    ]


def several_groups(data: Training) -> Ints | None:
    """One group that holds all rows is as good as none."""
    groups = data.rows.groups
    return None if groups is None or np.ptp(groups[data.rows.present]) == 0 else groups


def units_of(n_rows: int, groups: Ints | None, copies: Ints | None) -> Ints:
    """Equal for rows that a chain of groups and copies joins."""
    rows, links = np.arange(n_rows), sparse.eye_array(n_rows, format="csr")
    for labels in (groups, copies):
        if labels is not None:
            _, first, place = np.unique(labels, return_index=True, return_inverse=True)
            partners = np.where(labels < 0, rows, first[place])
            links = links + sparse.csr_array((np.ones(n_rows), (rows, partners)), links.shape)
    # Older releases of scipy take only 32-bit indices here.
    graph = sparse.csr_matrix(links.tocoo(), copy=True)
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return connected_components(graph, directed=False)[1].astype(np.int64)


def rows_needed(data: Training) -> int:
    return data.fit_intercept + len(data.forced) + _FEWEST_SPARE_ROWS


def _shuffles(splitter: Any) -> bool:
    drawn = getattr(splitter, "shuffle", hasattr(splitter, "random_state"))
    return _ignores_groups(splitter) and bool(drawn)


def _ignores_groups(splitter: Any) -> bool:
    """Such a splitter would warn that they are ignored, although the model uses them."""
    built_in = type(splitter).__module__.startswith("sklearn.")
    return built_in and not get_routing_for_object(splitter).consumes("split", ["groups"])


def _is_sortable(groups: Any) -> bool:
    return groups is None or (len(set(map(type, groups))) == 1 and np.isscalar(next(iter(groups))))


def can_train(data: Training, train: Ints) -> bool:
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


def _shuffled_folds(
    weights: Floats, units: Ints, n_folds: int, rng: np.random.Generator
) -> list[Fold]:
    """Deal out the units, each to the fold with least so far."""
    present = np.flatnonzero(weights)
    units = np.unique(units[present], return_inverse=True)[1]
    sizes = np.bincount(units, weights[present])
    order = rng.permutation(len(sizes))
    loads, fold_of_unit = np.zeros(min(n_folds, len(sizes))), np.empty(len(sizes), dtype=np.int64)
    for unit in order[np.argsort(-sizes.round(9)[order], kind="stable")]:
        fold_of_unit[unit] = loads.round(6).argmin()
        loads[fold_of_unit[unit]] += sizes[unit]
    # Rows of no weight are predicted too.
    folds = np.zeros(len(weights), dtype=np.int64)
    folds[present] = fold_of_unit[units]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(len(loads))]


def stratified_folds(
    strata: np.ndarray, weights: Floats, units: Ints, n_folds: int, rng: np.random.Generator
) -> list[Fold]:
    """Give each unit, the largest first, to the fold that has least of its strata so far."""
    present = np.flatnonzero(weights)
    labels, owners = (np.unique(own[present], return_inverse=True)[1] for own in (strata, units))
    shares: Floats = np.zeros((owners.max() + 1, labels.max() + 1))
    np.add.at(shares, (owners, labels), weights[present])
    sizes = shares.sum(axis=1)
    shares /= shares.sum(axis=0)
    n_folds, order = min(n_folds, len(shares)), rng.permutation(len(shares))
    held, loads = np.zeros((n_folds, shares.shape[1])), np.zeros(n_folds)
    fold_of_unit = np.empty(len(shares), dtype=np.int64)
    for unit in order[np.argsort(-shares.max(axis=1).round(9)[order], kind="stable")]:
        crowding = held @ shares[unit] / shares[unit].sum()
        fold = fold_of_unit[unit] = np.lexsort((loads.round(6), crowding.round(9)))[0]
        held[fold] += shares[unit]
        loads[fold] += sizes[unit]
    # Rows of no weight are predicted too, and with their unit if it has any.
    fold_by_label = np.zeros(units.max() + 1, dtype=np.int64)
    fold_by_label[units[present]] = fold_of_unit[owners]
    folds = fold_by_label[units]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_folds)]


def _with_whole_units(units: Ints, train: Ints, test: Ints) -> Fold:
    """Move a unit that the splitter divided to the side that has its first row."""
    used = np.sort(np.append(train, test))
    labels, first = np.unique(units[used], return_index=True)
    held_out = np.isin(units[used], labels[np.isin(used[first], test)])
    return used[~held_out], used[held_out]
