"""Random assignment of rows to folds, for when `cv` is a number.

A *unit* is a set of rows that must share a fold, such as a group or a set of duplicates.
"""

from dataclasses import replace

import numpy as np

from ebpredict._data.rows.duplicates import equal_by_chance
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, offsets_of

Fold = tuple[Ints, Ints]  # the training rows and the test rows


def shuffled_folds(
    weights: Floats, units: Ints, n_folds: int, rng: np.random.Generator
) -> list[Fold]:
    """Return folds made by giving each unit, heaviest first, to the lightest fold so far.

    `units` numbers each row's unit. Units of equal weight are taken in random order.
    """
    present = np.flatnonzero(weights)
    units = np.unique(units[present], return_inverse=True)[1]
    sizes = np.bincount(units, weights[present])
    order = rng.permutation(len(sizes))
    loads, fold_of_unit = np.zeros(min(n_folds, len(sizes))), np.empty(len(sizes), dtype=np.int64)
    for unit in order[np.argsort(-sizes.round(9)[order], kind="stable")]:
        fold_of_unit[unit] = loads.round(6).argmin()
        loads[fold_of_unit[unit]] += sizes[unit]
    # Rows of zero weight need predictions too, so they go in the first fold.
    folds = np.zeros(len(weights), dtype=np.int64)
    folds[present] = fold_of_unit[units]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(len(loads))]


def stratified_folds(
    strata: np.ndarray, weights: Floats, units: Ints, n_folds: int, rng: np.random.Generator
) -> list[Fold]:
    """Return folds that keep each unit whole and spread each stratum evenly.

    Each unit goes to the fold that so far has least of that unit's strata. Units that hold the
    largest share of a stratum go first.
    """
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
    # Rows of zero weight need predictions too. They follow their unit, or go in the first fold.
    fold_by_label = np.zeros(units.max() + 1, dtype=np.int64)
    fold_by_label[units[present]] = fold_of_unit[owners]
    folds = fold_by_label[units]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_folds)]


def assign_units(
    data: TrainingData, n_folds: int, rng: np.random.Generator
) -> tuple[TrainingData, Ints, Ints, Ints]:
    """Make each set of duplicates a unit, and give folds to rows that are equal only by chance.

    Observations that are equal by chance each get a random fold, or else one fold would hold out
    all of them, such as all the zeros at one X. A row whose weight then spans several folds is
    split: it keeps the first part, and the other parts are appended as new rows.

    Return the data with those rows appended, and three arrays over its rows: the original row, the
    unit, and the fold, which is -1 where it is still to be assigned.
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
    """Split each row of a contingency table at random into as many as `n_folds` rows.

    The parts' counts sum to the row's. Return the split data, and each part's original row and
    unit.
    """
    parts = []
    for count in data.rows.weights:
        whole = max(int(count + 1e-9), 1)
        number = min(whole, n_folds)
        sizes = 1 + rng.multinomial(whole - number, np.full(number, 1 / number))
        parts.append(sizes * count / whole)
    numbers = np.array([len(part) for part in parts])
    sources = np.repeat(np.arange(len(parts)), numbers)
    # Among the rows that have a part for every fold, all the j-th parts form one unit.
    places = np.arange(len(sources))
    units = np.where(
        numbers[sources] == n_folds, places - offsets_of(numbers)[sources], n_folds + places
    )
    groups = None if data.rows.groups is None else data.rows.groups[sources]
    rows = Rows(np.concatenate(parts), np.ones(len(sources)), groups)
    return replace(data, X=data.X[sources], y=data.y[sources], rows=rows), sources, units
