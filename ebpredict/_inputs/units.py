"""What the folds deal out where there are no groups."""

from dataclasses import replace

import numpy as np

from ebpredict._inputs.copies import equal_by_chance
from ebpredict._inputs.rows import Rows
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Ints, offsets_of


def in_units(
    data: Training, n_folds: int, rng: np.random.Generator
) -> tuple[Training, Ints, Ints, Ints]:
    """The data; and for each row its source among the given rows, its unit, and its fold or -1.

    A set of copies is one unit. Observations that are equal by chance each get a fold at random,
    or else one fold would hold out all the zeros of a cell. A row whose weight spans several folds
    keeps its first part, and the others follow the given rows.
    """
    weights, present = data.rows.weights.copy(), np.flatnonzero(data.rows.weights)
    copies, by_chance = equal_by_chance(data.X, data.y, weights)
    units, folds, parts = np.zeros(len(weights), np.int64), np.full(len(weights), -1), []
    units[present] = copies
    for number in np.flatnonzero(by_chance):
        rows = present[copies == number]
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
