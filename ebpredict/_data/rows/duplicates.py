"""Finding identical training rows, and telling duplicates from rows that are equal by chance."""

import hashlib
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, reciprocal

# If a row of X is less probable than this, it recurs because one specimen was measured again. The
# threshold is low because the probability treats the columns as independent, which they seldom are.
_LEAST_CHANCE = 1e-12
# A row of X with this many different responses is a design point, however improbable it is.
_MANY_RESPONSES = 5
# Rows are first compared in at most this many columns.
_SCREENED_COLUMNS = 48


def label_duplicates(X: Matrix, y: Floats, rows: Ints) -> Ints:
    """Number `rows` in order of first appearance, giving rows with equal X and y one number."""
    if len(set(y[rows].tolist())) == len(rows):
        return np.arange(len(rows))
    # Few rows agree even in y and a few columns, and only those are read in full.
    some = dense(X[:, :: X.shape[1] // _SCREENED_COLUMNS + 1][rows])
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


def recurs_by_chance(X: Matrix, y: Floats, rows: Ints, totals: Floats) -> np.ndarray:
    """Return which of these distinct rows can recur as separate observations, given their weights.

    That happens where both X and y are discrete: the same X occurs with another y, and the same y
    with another X.
    """
    _, values, ties = np.unique(y[rows], return_inverse=True, return_counts=True)
    # A response also counts as discrete if its identical rows hold over a tenth of the weight.
    recurs = (ties[values] > 1) | (totals > 0.1001 * totals.sum())
    if not recurs.any():
        return recurs
    cells = label_duplicates(X, np.zeros(len(y)), rows)
    sizes = np.bincount(cells)[cells]
    recurs &= (sizes > 1) | (np.mean(sizes > 1) > 0.5)
    design_points = recurs & (sizes >= _MANY_RESPONSES)
    return design_points | _likely_to_recur(X, rows, recurs & ~design_points)


def may_match_by_chance(X: Matrix, y: Floats, rows: Ints) -> np.ndarray:
    """Return which of `rows` could have a twin by chance, though most rows have none.

    A duplicate repeats its y, so one X that occurs with two values of y shows that such matches
    happen. The row's y must then be a common one, and its X likely to recur.
    """
    cells, distinct = (label_duplicates(X, own, rows) for own in (np.zeros(len(y)), y))
    first = rows[np.unique(distinct, return_index=True)[1]]
    _, values, ties = np.unique(y[first], return_inverse=True, return_counts=True)
    return _likely_to_recur(X, first, (ties[values] > 1) & (cells.max() < distinct.max()))[distinct]


def merged(data: TrainingData) -> TrainingData:
    """Return the distinct rows with summed weights, in a canonical order.

    A fit to them treats a weight the same as repeated rows, and does not depend on the row order.
    """
    present = np.flatnonzero(data.rows.weights)
    duplicates = label_duplicates(data.X, data.y, present)
    rows = present[np.unique(duplicates, return_index=True)[1]]
    weights = np.bincount(duplicates, data.rows.weights[present]).astype(np.float64)
    # This sort key does not depend on the columns' units, and ties only by coincidence.
    keys, mixing = np.zeros(len(rows)), np.sqrt(np.arange(2, data.X.shape[1] + 2))
    for block in blocks(data.X.shape[1], len(data.y)):
        values = dense(data.X[:, block])[rows]
        relative = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
        keys += (relative - relative.mean(axis=0)) ** 2 @ mixing[block]
    order = np.lexsort((keys.round(9), data.y[rows]))
    rows = rows[order]
    factors = None if data.rows.gap_factors is None else data.rows.gap_factors[rows]
    distinct = Rows(weights[order], np.ones(len(rows)), None, factors)
    return replace(data, X=data.X[rows], y=data.y[rows], rows=distinct)


def _likely_to_recur(X: Matrix, rows: Ints, asked: np.ndarray) -> np.ndarray:
    """Return which of `rows`, among those that the mask `asked` marks, could recur by chance.

    A row's probability is taken as the product of the frequencies of its values in their columns.
    """
    logs = np.where(asked, 0.0, -np.inf)
    for block in blocks(X.shape[1], len(rows)):
        if logs.max() < np.log(_LEAST_CHANCE):
            break
        values = dense(X[:, block][rows])
        ties = rankdata(values, "max", axis=0) - rankdata(values, "min", axis=0) + 1
        logs += np.log(ties / len(rows)).sum(axis=1)
    return logs >= np.log(_LEAST_CHANCE)
