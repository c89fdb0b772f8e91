"""Strata: sets of rows with their own baseline curve, which one column of X names.

The ensemble gets an indicator of each stratum as a forced column, so that it judges the features
within strata. A model with no strata is treated as having one.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ebpredict._data.columns.categories import new_strata_message
from ebpredict._data.messages import labelled
from ebpredict._data.rows.assignment import Fold
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, reciprocal


@dataclass(frozen=True)
class Strata:
    columns: Ints  # the column that names the strata, or none
    values: Floats  # sorted; a stratum's *code* is its index here
    name: str  # of the column, for messages

    @classmethod
    def of(cls, data: TrainingData, columns: Ints) -> "Strata":
        if not len(columns):
            return cls(columns, np.zeros(1), "")
        found = dense(data.X[:, columns])[data.rows.present, 0]
        values, name = np.unique(found), labelled("column", columns, data.labels)
        if len(values) > max(len(found) / 2, 1):
            raise ValueError(
                f"strata names {name}, which has {len(values)} distinct values in {len(found)} "
                "rows. A stratum needs several rows. Bin the column, or put it in always_include."
            )
        return cls(columns, values, name)

    def codes(self, X: Matrix, needed: Any = True) -> Ints:
        """Return each row's code. A row that is not `needed` may have any value."""
        if not len(self.columns):
            return np.zeros(X.shape[0], dtype=np.int64)
        found = dense(X[:, self.columns])[:, 0]
        codes = np.minimum(np.searchsorted(self.values, found), len(self.values) - 1)
        if len(unseen := np.unique(found[(self.values[codes] != found) & needed])):
            raise ValueError(new_strata_message(self.name, unseen, self.values))
        return codes

    def with_indicators(self, X: Matrix, codes: Ints) -> Matrix:
        """Return X followed by an indicator of each stratum but the first."""
        if len(self.values) == 1:
            return X
        indicators = (codes[:, None] == np.arange(1, len(self.values))).astype(X.dtype)
        if sparse.issparse(X):
            return sparse.hstack([X, sparse.csr_array(indicators)], format=X.format)
        return np.hstack([X, indicators])

    def without_column(self, data: TrainingData) -> TrainingData:
        """Return the data in which the strata's own column is neither forced nor a candidate."""
        return replace(data, forced=np.setdiff1d(data.forced, self.columns)).without(self.columns)

    def for_ensemble(self, data: TrainingData) -> TrainingData:
        """Return those data with the indicators, which are forced."""
        data, n_added = self.without_column(data), len(self.values) - 1
        return replace(
            data,
            X=self.with_indicators(data.X, self.codes(data.X, data.rows.weights > 0)),
            forced=np.append(data.forced, data.X.shape[1] + np.arange(n_added)),
            prior_weights=np.append(data.prior_weights, np.ones(n_added)),
        )


def stratum_means(values: Floats, weights: Floats, codes: Ints, rows: Ints | None = None) -> Floats:
    """Return each stratum's mean over its part of `rows`, by default all; 0 if that is empty."""
    rows = np.arange(len(codes)) if rows is None else rows
    shares = sparse.csr_array((weights[rows], (codes[rows], rows)), (codes.max() + 1, len(codes)))
    return ((shares @ values).T * reciprocal(shares.sum(axis=1))).T


def centred_in_strata(
    predictions: Floats, y: Floats, weights: Floats, codes: Ints, folds: list[Fold]
) -> Floats:
    """Return out-of-fold predictions less the mean y of their stratum's training rows.

    That mean is no risk, and it leans against the held-out rows' outcomes. A stratum that a fold
    did not train on has no intercept there, and is centred on its own predictions.
    """
    found, start = predictions.copy(), 0
    for train, test in folds:
        own, start = found[start : start + len(test)], start + len(test)
        centres = stratum_means(y, weights, codes, train)
        for code in np.setdiff1d(codes[test], codes[train[weights[train] > 0]]):
            centres[code] = own[codes[test] == code].mean()
        own -= centres[codes[test]]
    return found
