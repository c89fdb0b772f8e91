"""Rows in time order, whose neighbours give them away when the folds are shuffled."""

import numpy as np
from scipy.stats import rankdata

from ebpredict._data.rows.assignment import Fold
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, dense, reciprocal

# Neighbours are alike above this correlation, at which they share a quarter of their variance.
# With the fewest pairs, that is over two standard errors, and X and y must both reach it.
_ALIKE, _FEWEST_PAIRS = 0.5, 20
# So many columns must be alike, and this share of them: a file may be sorted by one.
_FEWEST_COLUMNS, _LEAST_SHARE, _MOST_COLUMNS = 2, 0.15, 300


def series_notes(data: TrainingData, folds: list[Fold], *, labels: bool = False) -> list[str]:
    """A note if the neighbouring rows that the folds part are alike, both in X and in y."""
    present = np.flatnonzero(data.rows.weights)
    parted = np.zeros(len(present) - 1, dtype=bool)
    for train, test in folds:
        trains, is_tested = np.isin(present, train), np.isin(present, test)
        parted |= (trains[1:] & is_tested[:-1]) | (trains[:-1] & is_tested[1:])
    y = data.y[present]
    # Neighbours with one numeric response are replicates, which have their own warning.
    pairs = np.flatnonzero(parted & (labels | (np.diff(y) != 0)))
    if len(pairs) < max(_FEWEST_PAIRS, len(present) / 4) or len(data.candidates) < _FEWEST_COLUMNS:
        return []
    ranks = rankdata(y) / len(y)
    functions = y[:, None] == np.unique(y) if labels else np.vander(ranks, 4)
    if _likeness(functions.astype(float) if labels else ranks[:, None], pairs).mean() < _ALIKE:
        return []
    X = rankdata(
        dense(data.X[:, data.candidates[:: -(-len(data.candidates) // _MOST_COLUMNS)]][present]),
        axis=0,
    )
    # In a file that is merely sorted by y, neighbours share only what y says about X.
    X -= functions @ np.linalg.lstsq(functions.astype(float), X, rcond=None)[0]
    alike = _likeness(X.round(6), pairs) >= _ALIKE
    if alike.sum() < max(_FEWEST_COLUMNS, _LEAST_SHARE * len(alike)):
        return []
    return [
        "Neighbouring rows are alike in both X and y, as in a time series. The folds train on each "
        "held-out row's neighbours, so even unrelated series seem to predict y. For rows in time "
        "order, set cv=TimeSeriesSplit(); for runs of rows that belong together, pass groups=."
    ]


def _likeness(values: Floats, pairs: Ints) -> Floats:
    """Each column's correlation between these rows and the next; 0 for a constant one."""
    variances = values.var(axis=0)
    steps = np.mean((values[pairs + 1] - values[pairs]) ** 2, axis=0) * reciprocal(variances)
    return (1 - steps / 2) * (variances > 0)
