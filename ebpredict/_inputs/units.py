"""What the folds deal out where there are no groups."""

from dataclasses import replace

import numpy as np

from ebpredict._inputs.copies import equal_by_chance
from ebpredict._inputs.rows import Rows
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Ints


def in_units(data: Training, n_folds: int) -> tuple[Training, Ints, Ints]:
    """The data, each row's source among the given rows, and its unit.

    A set of copies is one unit. Rows that are equal by chance make a unit for each fold, or else
    a fold would hold out all the zeros of a cell and train on the rest of it. A row whose weight
    spans several units keeps its first part, and the others follow the given rows.
    """
    weights, present = data.rows.weights.copy(), np.flatnonzero(data.rows.weights)
    copies, by_chance = equal_by_chance(data.X, data.y, weights)
    units, parts = np.full(len(weights), -1), []
    units[present] = copies * n_folds
    for number in np.flatnonzero(by_chance):
        rows = present[copies == number]
        ends = np.append(0.0, np.cumsum(weights[rows]))
        whole = int(ends[-1] + 1e-9)
        cuts = np.arange(n_folds + 1) * whole // n_folds * (ends[-1] / whole)
        overlaps = np.diff(np.clip(cuts, ends[:-1, None], ends[1:, None]))
        for row, own in zip(rows, overlaps, strict=True):
            first, *others = np.flatnonzero(own >= min(1e-9 * weights[row], own.max()))
            parts += [(row, units[row] + k, own[k]) for k in others]
            units[row] += first
            weights[row] -= own[others].sum()
    sources = np.append(np.arange(len(weights)), [part[0] for part in parts]).astype(np.int64)
    if parts:
        _, more_units, more_weights = zip(*parts, strict=True)
        groups = None if data.rows.groups is None else data.rows.groups[sources]
        divided = Rows(np.append(weights, more_weights), data.rows.precisions[sources], groups)
        data = replace(data, X=data.X[sources], y=data.y[sources], rows=divided)
        units = np.append(units, more_units)
    return data, sources, np.where(units < 0, units.max() + 1, units)
