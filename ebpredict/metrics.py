"""Scorers of the predictive distribution, for `scoring=` in scikit-learn's model selection.

Each is called as ``scorer(estimator, X, y, sample_weight=None)``, reaches through the same
wrappers as `ebpredict.predict_interval`, and can be pickled.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._inputs.data import check_response
from ebpredict._inputs.parameters import check_coverage
from ebpredict._numerics.arrays import Floats
from ebpredict._wrappers import log_predictive_density, predict_interval

__all__ = ["log_density_scorer", "make_coverage_scorer", "make_interval_scorer"]


class _Scorer:
    """The weighted mean of a score for each row."""

    def __init__(self, row_scores: Callable[..., Floats], **options: float) -> None:
        self._row_scores = partial(row_scores, **options)

    def __call__(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        weights = None if sample_weight is None else np.asarray(sample_weight, dtype=np.float64)
        return float(np.average(self._row_scores(estimator, X, y), weights=weights))

    def _accept_sample_weight(self) -> bool:
        # A search that is given weights asks this of each scorer in a dict, and fails without it.
        return True


#: The mean log predictive density. Higher is better.
log_density_scorer: Callable[..., float] = _Scorer(log_predictive_density)


def make_interval_scorer(coverage: float = 0.95) -> Callable[..., float]:
    """A scorer of the negated mean interval score. Higher is better.

    The interval score is the width, plus ``2 / (1 - coverage)`` times the distance by which the
    response falls outside. The true quantiles minimise it, so it is fit for tuning.
    """
    return _Scorer(_negated_interval_scores, coverage=check_coverage(coverage))


def make_coverage_scorer(coverage: float = 0.95) -> Callable[..., float]:
    """A scorer of the share of responses within their intervals.

    Report it, but do not tune on it: the widest intervals would win.
    """
    return _Scorer(_covered, coverage=check_coverage(coverage))


def _negated_interval_scores(
    estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, coverage: float
) -> Floats:
    widths, misses = _widths_and_misses(estimator, X, y, coverage)
    return -(widths + 2 / (1 - coverage) * misses)


def _covered(estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, coverage: float) -> Floats:
    return _widths_and_misses(estimator, X, y, coverage)[1] == 0


def _widths_and_misses(
    estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, coverage: float
) -> tuple[Floats, Floats]:
    lower, upper = predict_interval(estimator, X, coverage).T
    observed = check_response(y, lower)
    return upper - lower, np.abs(observed - np.clip(observed, lower, upper))
