"""Random assignment of rows to folds, for when `cv` is a number."""

from dataclasses import replace

import numpy as np

from ebpredict._data.rows.duplicates import equal_by_chance
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, offsets_of

Fold = tuple[Ints, Ints]


def shuffled_folds(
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


def assign_units(
    data: TrainingData, n_folds: int, rng: np.random.Generator
) -> tuple[TrainingData, Ints, Ints, Ints]:
    """The data; and for each row its source among the given rows, its unit, and its fold or -1.

    A set of copies is one unit. Observations that are equal by chance each get a fold at random,
    or else one fold would hold out all the zeros of a cell. A row whose weight spans several folds
    keeps its first part, and the others follow the given rows.
    """
    weights, present = data.rows.weights.copy(), np.flatnonzero(data.rows.weights)
    duplicates, by_chance = equal_by_chance(data.X, data.y, weights)
    units, folds, parts = np.zeros(len(weights), np.int64), np.full(len(weights), -1), []
    units[present] = duplicates
    for number in np.flatnonzero(by_chance):
        rows = present[duplicates == number]
        ends = np.append(0.0, np.cumsum(weights[rows]))
        whole = int(min(ends[-1] + 1e-9, 2**53))
        cuts = offsets_of(rng.multinomial(whole, np.full(n_folds, 1 / n_folds))) * ends[-1] / whole
        overlaps = np.diff(np.clip(cuts, ends[:-1, None], ends[1:, None]))
        for row, own in zip(rows, overlaps, strict=True):
            folds[row], *others = np.flatnonzero(own >= min(1e-9 * weights[row], own.max()))
            parts += [(row, fold, own[fold]) for fold in others]
            weights[row] -= own[others].sum()
    sources = np.append(np.arange(len(weights)), [part[0] for part in parts]).astype(np.int64)
    if parts:
        _, more_folds, more_weights = zip(*parts, strict=True)
        groups = None if data.rows.groups is None else data.rows.groups[sources]
        divided = Rows(np.append(weights, more_weights), data.rows.precisions[sources], groups)
        data = replace(data, X=data.X[sources], y=data.y[sources], rows=divided)
        folds = np.append(folds, more_folds)
    return data, sources, units[sources], folds


def split_table_counts(
    data: TrainingData, n_folds: int, rng: np.random.Generator
) -> tuple[TrainingData, Ints, Ints]:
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
