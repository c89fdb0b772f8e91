"""Signs that the data call for another option or another estimator."""

import numpy as np
from scipy.spatial.distance import cdist

from ebpredict._inputs.messages import labelled, warn
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Floats, Ints, blocks, dense, reciprocal, unsparse
from ebpredict._numerics.quantiles import quantiles

_ROBUST = "If that response may be wrong, set robust=True."
_FOR_SKEW = "EmpiricalBayesRegressorCV has a response_scale for that."
# Half the skewness of an exponential distribution.
_PLAIN_SKEW, _FEWEST_FOR_SKEW = 1.0, 20
# Near copies are looked for among at most so many rows and columns.
_MOST_COMPARED = 400
# In few dimensions, any row has close neighbours.
_FEWEST_COMPARED = 10


def warn_of_response(data: Training, *, robust: bool) -> bool:
    """Returns whether it warned of the distribution of y."""
    present = np.flatnonzero(data.rows.weights)
    y = data.y[present]
    if warned := len(y) >= 10 and len(np.unique(y)) == 2:
        warn(
            "y has only two values, so its noise is not Gaussian and the intervals will be wrong. "
            "For a yes/no outcome, use EmpiricalBayesClassifier; for rare counts, "
            "EmpiricalBayesRegressorCV(response_scale='count')."
        )
    elif not robust and len(y) >= 10 and np.ptp(y) > 0:
        precisions = data.rows.relative_precisions[present]
        squares = precisions * ((y - np.average(y, weights=precisions)) / np.ptp(y)) ** 2
        share = squares.max() / squares.sum()
        # Normal responses pass this bar about once in a thousand data sets.
        if warned := bool(share > max(0.5, min(13 / len(y), 0.85))):
            warn(
                f"Row {present[squares.argmax()]} alone holds {share:.0%} of the variance of y, so "
                f"it decides the fit. {_ROBUST} If y is skewed, {_FOR_SKEW}"
            )
    warn_of_near_copies(data)
    return warned


def warn_of_near_copies(data: Training) -> None:
    present = np.flatnonzero(data.rows.weights)
    if data.rows.groups is None and (count := _count_near_copies(data, present)):
        warn(
            f"At least {count} rows are near copies of another row with the same response, as "
            "replicate measurements are. Counted as independent, they give false features and "
            "narrow intervals. Pass each row's specimen to fit as groups=."
        )


def warn_of_skew(data: Training, residuals: Floats) -> None:
    """Quantiles must show it too, as heavy but even tails often have a large third moment."""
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


def skewness(values: Floats, weights: Floats) -> float:
    centred = (values - values[0]) / (np.ptp(values) or 1.0)
    centred -= np.average(centred, weights=weights)
    second, third = (np.average(centred**power, weights=weights) for power in (2, 3))
    return float(third / second**1.5) if second else 0.0


def warn_of_private_features(data: Training, inclusion: Floats) -> None:
    """Warn if some row is probably fitted by a feature that differs in that row alone."""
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
            f"Row {present[row]} is fitted by {columns}, which only that row has, so one response "
            f"is all the evidence. {_ROBUST}"
        )


def count_carriers(data: Training, features: Ints) -> Floats:
    """For each feature, the observations in which it differs from its median."""
    present, counts = data.rows.present, np.empty(len(features))
    for block in blocks(len(features), len(data.y)):
        values = unsparse(data.X[:, features[block]][present]).astype(np.float64)
        counts[block] = data.rows.weights[present] @ (values != np.median(values, axis=0))
    return counts


def _count_near_copies(data: Training, present: Ints) -> int:
    """The rows far closer to one with their response than to any other; 0 unless they are many."""
    rows = present[np.argsort(data.y[present], kind="stable")[:_MOST_COMPARED]]
    same = data.y[rows, None] == data.y[rows]
    many = max(0.2 * len(rows), 6)
    if data.X.shape[1] < _FEWEST_COMPARED or same.all() or np.sum(same.sum(axis=1) > 1) < many:
        return 0
    stride = -(-data.X.shape[1] // _MOST_COMPARED)
    values = dense(data.X[:, ::stride][rows])
    values = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
    values *= reciprocal(values.std(axis=0))
    distances = cdist(values, values)
    # Exact copies are already counted as one.
    to_same = np.where(same & (distances > 0), distances, np.inf).min(axis=1)
    count = int(np.sum(to_same < 0.5 * np.where(same, np.inf, distances).min(axis=1)))
    return count if count >= many else 0
