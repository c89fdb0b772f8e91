"""Random assignment of rows to folds, for when `cv` is a number.

A *unit* is a set of rows that must share a fold, such as a group or a set of duplicates.
"""

import numpy as np

from ebpredict._data.rows.account import RowAccount
from ebpredict._numerics.arrays import Floats, Ints, offsets_of

Fold = tuple[Ints, Ints]  # the training rows and the test rows


def deal_units(
    strata: np.ndarray, weights: Floats, units: Ints, n_folds: int, rng: np.random.Generator
) -> Ints:
    """Return a fold for each row, which keeps each unit whole and spreads each stratum evenly.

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
    return fold_by_label[units]


def scatter_by_chance(
    account: RowAccount, n_folds: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Ints]:
    """Give a random fold to each of the separate observations within identical rows.

    Otherwise one fold would hold out all of them, such as all the zeros at one X. A row whose count
    then spans several folds is divided: it keeps the first part, and the others follow the given
    rows. Return each part's row, its share of that row, and its fold, or -1 if that is still open.
    """
    counts, labels = account.counts, account.by_chance
    shares, folds, parts = np.ones(len(counts)), np.full(len(counts), -1), []
    for label in np.flatnonzero(np.bincount(labels + 1, counts)[1:] >= 2 - 1e-9):
        rows = np.flatnonzero(labels == label)
        ends = np.append(0.0, np.cumsum(counts[rows]))
        whole = int(min(ends[-1] + 1e-9, 2**53))
        cuts = offsets_of(rng.multinomial(whole, np.full(n_folds, 1 / n_folds))) * ends[-1] / whole
        overlaps = np.diff(np.clip(cuts, ends[:-1, None], ends[1:, None])) / counts[rows, None]
        for row, own in zip(rows, overlaps, strict=True):
            folds[row], *others = np.flatnonzero(own >= min(1e-9, own.max()))
            parts += [(row, own[fold], fold) for fold in others]
            shares[row] -= own[others].sum()
    more = np.reshape(parts, (-1, 3)).T
    sources = np.append(np.arange(len(counts)), more[0].astype(np.int64))
    return sources, np.append(shares, more[1]), np.append(folds, more[2].astype(np.int64))
