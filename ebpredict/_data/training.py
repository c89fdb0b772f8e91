"""The validated training data that every fit receives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ebpredict._data.columns.features import fitted_labels
from ebpredict._data.columns.options import check_forced, check_prior_weights
from ebpredict._data.parameters import check_flag
from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints, Matrix


@dataclass(frozen=True)
class TrainingData:
    """X and y, with what the user said about their rows and columns."""

    X: Matrix
    y: Floats
    rows: Rows
    fit_intercept: bool
    forced: Ints  # the columns in `always_include`
    prior_weights: Floats
    labels: list[Any] | None  # the column labels of X, if it had any

    @classmethod
    def of(cls, estimator: BaseEstimator, X: Matrix, y: Floats, rows: Rows) -> "TrainingData":
        """Combine the data with the estimator's options for the intercept and the columns."""
        options = (estimator.fit_intercept, estimator.always_include, estimator.prior_weights)
        return cls.from_options(X, y, rows, fitted_labels(estimator), *options)

    @classmethod
    def from_options(
        cls,
        X: Matrix,
        y: Floats,
        rows: Rows,
        labels: list[Any] | None,
        fit_intercept: Any = True,
        always_include: Any = None,
        prior_weights: Any = None,
    ) -> "TrainingData":
        return cls(
            X,
            y,
            rows,
            check_flag("fit_intercept", fit_intercept),
            check_forced(always_include, X.shape[1], labels),
            check_prior_weights(prior_weights, X.shape[1], labels),
            labels,
        )

    @property
    def candidates(self) -> Ints:
        """The columns that may be selected: those with a positive prior weight and not forced."""
        allowed = self.prior_weights > 0
        allowed[self.forced] = False
        return np.flatnonzero(allowed)

    def with_weights(self, weights: Floats) -> "TrainingData":
        return replace(self, rows=replace(self.rows, weights=weights))

    def without(self, features: Ints) -> "TrainingData":
        """Return the data with these features excluded from selection. X keeps its columns."""
        prior_weights = self.prior_weights.copy()
        prior_weights[features] = 0.0
        return replace(self, prior_weights=prior_weights)
