"""Scorers of the predictive distribution, for `scoring=` in scikit-learn's model selection.

Each is called as ``scorer(estimator, X, y, sample_weight=None)``, reaches through the same
wrappers as `ebpredict.predict_interval`, and can be pickled.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._arrays import Floats
from ebpredict._inputs import check_response
from ebpredict._parameters import check_coverage
from ebpredict._wrappers import log_predictive_density, predict_interval

__all__ = ["log_density_scorer", "make_coverage_scorer", "make_interval_scorer"]


def log_density_scorer(
    estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """The mean log predictive density. Higher is better."""
    return _average(log_predictive_density(estimator, X, y), sample_weight)


def make_interval_scorer(coverage: float = 0.95) -> Callable[..., float]:
    """A scorer of the negated mean interval score. Higher is better.

    The interval score is the width, plus ``2 / (1 - coverage)`` times the distance by which the
    response falls outside. The true quantiles minimise it, so it is fit for tuning.
    """
    return partial(_negated_interval_score, coverage=check_coverage(coverage))


def make_coverage_scorer(coverage: float = 0.95) -> Callable[..., float]:
    """A scorer of the share of responses within their intervals.

    Report it, but do not tune on it: the widest intervals would win.
    """
    return partial(_share_covered, coverage=check_coverage(coverage))


def _negated_interval_score(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    coverage: float,
) -> float:
    widths, misses = _widths_and_misses(estimator, X, y, coverage)
    return -_average(widths + 2 / (1 - coverage) * misses, sample_weight)


def _share_covered(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    coverage: float,
) -> float:
    return _average(_widths_and_misses(estimator, X, y, coverage)[1] == 0, sample_weight)


def _widths_and_misses(
    estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, coverage: float
) -> tuple[Floats, Floats]:
    lower, upper = predict_interval(estimator, X, coverage).T
    observed = check_response(y, lower)
    return upper - lower, np.abs(observed - np.clip(observed, lower, upper))


def _average(values: Floats, sample_weight: ArrayLike | None) -> float:
    weights = None if sample_weight is None else np.asarray(sample_weight, dtype=np.float64)
    return float(np.average(values, weights=weights))
