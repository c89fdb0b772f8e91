"""Rows in time order, for which shuffled folds leak information between neighbours."""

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


def splits_a_series(data: TrainingData, folds: list[Fold], *, labels: bool = False) -> bool:
    """Return whether the folds separate neighbouring rows that are alike in X and y.

    `labels` says that y holds classes.
    """
    present = np.flatnonzero(data.rows.weights)
    separated = np.zeros(len(present) - 1, dtype=bool)
    for train, test in folds:
        trains, is_tested = np.isin(present, train), np.isin(present, test)
        separated |= (trains[1:] & is_tested[:-1]) | (trains[:-1] & is_tested[1:])
    y = data.y[present]
    # Neighbours with one numeric response are replicates, which become groups.
    pairs = np.flatnonzero(separated & (labels | (np.diff(y) != 0)))
    if len(pairs) < max(_FEWEST_PAIRS, len(present) / 4) or len(data.candidates) < _FEWEST_COLUMNS:
        return False
    ranks = rankdata(y) / len(y)
    functions = y[:, None] == np.unique(y) if labels else np.vander(ranks, 4)
    # In a file that is sorted by a site which the model knows, neighbours share only that.
    known = _known_effects(data, present)
    responses = _residuals(functions.astype(float) if labels else ranks[:, None], known)
    if _lag_correlations(responses, pairs).mean() < _ALIKE:
        return False
    X = rankdata(
        dense(data.X[:, data.candidates[:: -(-len(data.candidates) // _MOST_COLUMNS)]][present]),
        axis=0,
    )
    # In a file that is merely sorted by y, neighbours share only what y says about X.
    alike = _lag_correlations(_residuals(X, np.hstack([functions, known])), pairs) >= _ALIKE
    return bool(alike.sum() >= max(_FEWEST_COLUMNS, _LEAST_SHARE * len(alike)))


def _known_effects(data: TrainingData, rows: Ints) -> Floats:
    """Return a constant, the forced columns, and the indicators of the levels that come in runs."""
    spans = [] if data.layout is None else data.layout.spans().values()
    levels = [np.arange(span.start, span.stop) for span in spans]
    # Between the runs of a sorted category, each indicator changes at most twice.
    runs = [
        k
        for k in levels
        if np.count_nonzero(np.diff(dense(data.X[:, k][rows]), axis=0)) <= 2 * len(k)
    ]
    values = dense(data.X[:, np.concatenate([data.forced, *runs])][rows])
    return np.c_[np.ones(len(rows)), (values - values[0]) * reciprocal(np.ptp(values, axis=0))]


def _residuals(values: Floats, regressors: Floats) -> Floats:
    return (values - regressors @ np.linalg.lstsq(regressors, values, rcond=1e-9)[0]).round(6)


def runs_of_rows(weights: Floats, units: Ints, n_folds: int, labels: Floats | None) -> Ints:
    """Return a fold for each row, such that the folds are consecutive runs of whole units.

    If one run would hold most of a class, each class is cut into runs of its own.
    """

    def cut(weights: Floats) -> Ints:
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        return np.minimum(n_folds * shares, n_folds - 1).round(9).astype(np.int64)

    places = cut(weights)
    classes = (
        [] if labels is None else [labels == label for label in np.unique(labels[weights > 0])]
    )
    if any(2 * np.bincount(places[k], weights[k]).max() > weights[k].sum() for k in classes):
        for members in classes:
            places[members] = cut(weights[members])
    _, first, owners = np.unique(units, return_index=True, return_inverse=True)
    return places[first][owners]


def _lag_correlations(values: Floats, pairs: Ints) -> Floats:
    """Return each column's correlation between rows `pairs` and `pairs + 1`, or 0 if constant."""
    variances = values.var(axis=0)
    steps = np.mean((values[pairs + 1] - values[pairs]) ** 2, axis=0) * reciprocal(variances)
    return (1 - steps / 2) * (variances > 0)
