"""Exact copies among the training rows."""

import hashlib
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, reciprocal

# An X this improbable recurs because one specimen was measured again. The bar is low, as columns
# are seldom independent; and an X with this many different responses is a setting in any case.
_LEAST_CHANCE, _MANY = 1e-12, 5
_GLANCE = 48


def label_duplicates(X: Matrix, y: Floats, rows: Ints) -> Ints:
    """A number for each of the rows, equal for exact copies, in order of first appearance."""
    if len(set(y[rows].tolist())) == len(rows):
        return np.arange(len(rows))
    # Few rows agree even in y and a few columns, and only those are read in full.
    some = dense(X[:, :: X.shape[1] // _GLANCE + 1][rows])
    # Adding 0.0 turns -0.0 into 0.0.
    keys = [row.tobytes() for row in np.column_stack([y[rows], some]) + 0.0]
    ties = Counter(keys)
    if len(ties) == len(keys):
        return np.arange(len(keys))
    by_row = X.tocsr() if sparse.issparse(X) else X
    numbers: dict[bytes, int] = {}
    duplicates = np.empty(len(rows), dtype=np.int64)
    for place, (row, key) in enumerate(zip(rows, keys, strict=True)):
        if ties[key] > 1:
            key += hashlib.sha256((dense(by_row[row : row + 1]) + 0.0).tobytes()).digest()
        duplicates[place] = numbers.setdefault(key, len(numbers))
    return duplicates


def equal_by_chance(X: Matrix, y: Floats, weights: Floats) -> tuple[Ints, np.ndarray]:
    """For the rows that have weight: `label_duplicates`, and which of those numbers are no copies.

    Separate observations are equal by chance where both X and y are discrete: the same X occurs
    with another y, and the same y with another X.
    """
    present = np.flatnonzero(weights)
    duplicates = label_duplicates(X, y, present)
    totals = np.bincount(duplicates, weights[present])
    if totals.max(initial=0.0) < 2 - 1e-9:
        return duplicates, np.zeros(len(totals), dtype=bool)
    first = np.unique(duplicates, return_index=True)[1]
    _, values, ties = np.unique(y[present[first]], return_inverse=True, return_counts=True)
    # A value that so many rows hold is discrete too, though they all have one X.
    repeats = (totals >= 2 - 1e-9) & ((ties[values] > 1) | (totals > 0.1001 * totals.sum()))
    if not repeats.any():
        return duplicates, repeats
    cells = label_duplicates(X, np.zeros(len(y)), present[first])
    sizes = np.bincount(cells)[cells]
    repeats &= (sizes > 1) | (np.mean(sizes > 1) > 0.5)
    settings = repeats & (sizes >= _MANY)
    return duplicates, settings | _likely_to_recur(X, present[first], repeats & ~settings)


def _likely_to_recur(X: Matrix, rows: Ints, asked: np.ndarray) -> np.ndarray:
    """Which of the asked rows could recur by chance, going by each column's values in `rows`."""
    logs = np.where(asked, 0.0, -np.inf)
    for block in blocks(X.shape[1], len(rows)):
        if logs.max() < np.log(_LEAST_CHANCE):
            break
        values = dense(X[:, block][rows])
        ties = rankdata(values, "max", axis=0) - rankdata(values, "min", axis=0) + 1
        logs += np.log(ties / len(rows)).sum(axis=1)
    return logs >= np.log(_LEAST_CHANCE)


def merged(data: TrainingData) -> tuple[TrainingData, Ints]:
    """The distinct rows with their total weights, in an order of their own; and their numbers.

    So weights are the same as repeated rows, and shuffling the rows changes nothing.
    """
    present = np.flatnonzero(data.rows.weights)
    duplicates = label_duplicates(data.X, data.y, present)
    rows = present[np.unique(duplicates, return_index=True)[1]]
    weights = np.bincount(duplicates, data.rows.weights[present]).astype(np.float64)
    # A key that does not depend on the columns' units, and is equal only by coincidence.
    keys, mixing = np.zeros(len(rows)), np.sqrt(np.arange(2, data.X.shape[1] + 2))
    for block in blocks(data.X.shape[1], len(data.y)):
        values = dense(data.X[:, block])[rows]
        relative = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
        keys += (relative - relative.mean(axis=0)) ** 2 @ mixing[block]
    order = np.lexsort((keys.round(9), data.y[rows]))
    rows = rows[order]
    return replace(
        data, X=data.X[rows], y=data.y[rows], rows=Rows(weights[order], np.ones(len(rows)))
    ), rows
