"""Detecting rows in time order, for which shuffled folds leak information between neighbours."""

import numpy as np
from scipy.stats import rankdata

from ebpredict._data.rows.assignment import Fold
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, dense, reciprocal

# Neighbouring rows are alike above this lag-1 correlation, which explains a quarter of the
# variance. Even with the fewest pairs it is over two standard errors, and X and y must both reach
# it.
_ALIKE, _FEWEST_PAIRS = 0.5, 20
# At least this many columns, and this share of them, must be autocorrelated, since a file may be
# sorted by one. At most _MOST_COLUMNS are examined.
_FEWEST_COLUMNS, _LEAST_SHARE, _MOST_COLUMNS = 2, 0.15, 300


def series_notes(data: TrainingData, folds: list[Fold], *, labels: bool = False) -> list[str]:
    """Return a warning's text if the folds separate neighbouring rows that are alike in X and y.

    The list is empty otherwise. `labels` says that y holds classes.
    """
    present = np.flatnonzero(data.rows.weights)
    separated = np.zeros(len(present) - 1, dtype=bool)
    for train, test in folds:
        trains, is_tested = np.isin(present, train), np.isin(present, test)
        separated |= (trains[1:] & is_tested[:-1]) | (trains[:-1] & is_tested[1:])
    y = data.y[present]
    # Neighbours with one numeric response are replicates, which have their own warning.
    pairs = np.flatnonzero(separated & (labels | (np.diff(y) != 0)))
    if len(pairs) < max(_FEWEST_PAIRS, len(present) / 4) or len(data.candidates) < _FEWEST_COLUMNS:
        return []
    ranks = rankdata(y) / len(y)
    functions = y[:, None] == np.unique(y) if labels else np.vander(ranks, 4)
    if (
        _lag_correlations(functions.astype(float) if labels else ranks[:, None], pairs).mean()
        < _ALIKE
    ):
        return []
    X = rankdata(
        dense(data.X[:, data.candidates[:: -(-len(data.candidates) // _MOST_COLUMNS)]][present]),
        axis=0,
    )
    # In a file that is merely sorted by y, neighbours share only what y says about X.
    X -= functions @ np.linalg.lstsq(functions.astype(float), X, rcond=None)[0]
    alike = _lag_correlations(X.round(6), pairs) >= _ALIKE
    if alike.sum() < max(_FEWEST_COLUMNS, _LEAST_SHARE * len(alike)):
        return []
    return [
        "Neighbouring rows are alike in both X and y, as in a time series. The folds train on each "
        "held-out row's neighbours, so even unrelated series seem to predict y. For rows in time "
        "order, set cv=TimeSeriesSplit(); for runs of rows that belong together, pass groups=."
    ]


def _lag_correlations(values: Floats, pairs: Ints) -> Floats:
    """Return each column's correlation between rows `pairs` and `pairs + 1`, or 0 if constant."""
    variances = values.var(axis=0)
    steps = np.mean((values[pairs + 1] - values[pairs]) ** 2, axis=0) * reciprocal(variances)
    return (1 - steps / 2) * (variances > 0)
