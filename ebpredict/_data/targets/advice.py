"""Warnings that the data call for another option or another estimator."""

from typing import Any

import numpy as np

from ebpredict._data.frames import named_rows
from ebpredict._data.messages import labelled, warn
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, dense
from ebpredict._numerics.weighted import quantiles, skewness

_ROBUST = "If that response may be wrong, set robust=True."
_FOR_SKEW = "EmpiricalBayesRegressorCV can transform y with its response_scale option."
# The threshold for a warning is half the skewness of an exponential distribution.
_PLAIN_SKEW, _FEWEST_FOR_SKEW = 1.0, 20


def warn_of_two_values(data: TrainingData) -> bool:
    """Warn if y has two values, and return whether so."""
    y = data.y[data.rows.present]
    if warned := len(y) >= 10 and len(np.unique(y)) == 2:
        warn(
            "y has only two values, so its noise is not Gaussian and the intervals will be wrong. "
            "For a yes/no outcome, use EmpiricalBayesClassifier; for rare counts, "
            "EmpiricalBayesRegressorCV(response_scale='count')."
        )
    return warned


def warn_of_skew(data: TrainingData, residuals: Floats) -> None:
    """Warn if the residuals are skewed to the right.

    The quantiles of y must show the skew too, because heavy but symmetric tails often give a large
    sample skewness.
    """
    y, residuals, weights = (
        part[data.rows.present] for part in (data.y, residuals, data.rows.weights)
    )
    if len(y) < _FEWEST_FOR_SKEW or np.ptp(residuals) <= 1e-6 * np.ptp(y):
        return
    low, median, high = quantiles(y[None], weights, [0.05, 0.5, 0.95])[:, 0]
    skew = skewness(residuals, weights)
    if skew > max(_PLAIN_SKEW, 3 * np.sqrt(6 / len(y))) and high - median > 2 * (median - low):
        warn(
            f"The residuals are skewed (skewness {skew:.1f}), so these symmetric intervals are too "
            f"wide for low predictions and too narrow for high ones. {_FOR_SKEW}"
        )


def warn_of_private_features(data: TrainingData, inclusion: Floats, X: Any) -> None:
    """Warn if a row is probably fitted by a feature that differs in it alone. X has the labels."""
    present = np.flatnonzero(data.rows.weights)
    features = np.setdiff1d(np.flatnonzero(inclusion > 0.005), data.forced)
    if len(present) < 10 or not len(features):
        return
    values = dense(data.X[:, features][present])
    differs = values != np.median(values, axis=0)
    private = differs & (data.rows.weights[present] @ differs <= 1) & (differs.sum(axis=0) == 1)
    totals = private @ inclusion[features]
    if totals.max() > 0.5:
        row = totals.argmax()
        columns = labelled("column", features[private[row]], data.labels)
        warn(
            f"R{named_rows(present[[row]], X)[1:]} is fitted by a value of {columns} that only "
            f"that row has, so one response is all the evidence. {_ROBUST}"
        )
