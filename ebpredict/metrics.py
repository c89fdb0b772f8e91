"""Scorers of the predictive distribution, for `scoring=` in scikit-learn's model selection.

Each is called as ``scorer(estimator, X, y, sample_weight=None, precision=None)``, accepts the same
wrappers as `ebpredict.predict_interval`, and can be pickled. Under metadata routing it requests
`sample_weight` and `precision`, unless `set_score_request` says otherwise. The scorer for survival
takes no precision.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNCHANGED, MetadataRequest

from ebpredict._censoring.brier import integrated_brier, times_to_score
from ebpredict._data.parameters import check_coverage
from ebpredict._data.rows.metadata import check_score_weights
from ebpredict._data.targets.numbers import check_response
from ebpredict._data.targets.times import check_follow_up, check_times
from ebpredict._numerics.arrays import Floats
from ebpredict._wrappers.functions import log_predictive_density, predict_interval
from ebpredict._wrappers.layers import unwrap
from ebpredict._wrappers.responses import responses_of

__all__ = [
    "log_density_scorer",
    "make_coverage_scorer",
    "make_integrated_brier_scorer",
    "make_interval_scorer",
    "make_log_density_scorer",
]


# Pickles of format 1 name this class and the functions of its `_row_scores`, so they stay here.
class _Scorer:
    """A scorer that takes the weighted mean of one score for each row."""

    def __init__(self, row_scores: Callable[..., Floats], **options: float) -> None:
        self._row_scores = partial(row_scores, **options)
        self._requests = _default_requests()

    def __call__(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        precision: ArrayLike | None = None,
    ) -> float:
        scores = self._row_scores(estimator, X, y, precision=precision)
        # Several responses count equally.
        scores = scores.reshape(len(scores), -1).mean(axis=1)
        if sample_weight is None:
            return float(np.mean(scores))
        weights = check_score_weights(sample_weight, X, len(scores))
        # A row of weight zero may have an infinite score.
        return float(np.average(scores[weights > 0], weights=weights[weights > 0]))

    def set_score_request(
        self,
        *,
        sample_weight: bool | str | None = UNCHANGED,
        precision: bool | str | None = UNCHANGED,
    ) -> Self:
        """Say which metadata to take under routing, as with scikit-learn's own scorers."""
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs metadata routing. Turn it on with "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        given = {"sample_weight": sample_weight, "precision": precision}
        requests = self._requests | {k: alias for k, alias in given.items() if alias != UNCHANGED}
        self._routing(requests)
        self._requests = requests
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        return self._routing(self._requests)

    def _routing(self, requests: dict[str, Any]) -> MetadataRequest:
        routing = MetadataRequest(owner=repr(self))
        for name, alias in requests.items():
            routing.score.add_request(param=name, alias=alias)
        return routing

    def _accept_sample_weight(self) -> bool:
        # A search that is given weights asks this of each scorer in a dict, and fails without it.
        return True

    def __repr__(self) -> str:
        options = ", ".join(f"{k}={value!r}" for k, value in self._row_scores.keywords.items())
        maker = _MAKERS[self._row_scores.func]
        return f"{maker.__name__}({options})" if options else "log_density_scorer"

    def __reduce__(self) -> tuple[Any, ...]:
        options = tuple(self._row_scores.keywords.values())
        return _MAKERS[self._row_scores.func], options, {"_requests": self._requests}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_requests": _default_requests()} | state)


class _BrierScorer(_Scorer):
    """The Brier scorer. It scores all rows together, since they estimate the censoring curve."""

    def __init__(self, times: ArrayLike | None) -> None:
        self._times, self._requests = times, {"sample_weight": True}

    def __call__(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        precision: ArrayLike | None = None,
    ) -> float:
        if precision is not None:
            raise TypeError("A survival model has no precision, and nor has its scorer.")
        layers = unwrap(estimator)
        model, rows = layers.require("predict_survival"), layers.transform(X)
        follow_up = check_follow_up(y, X, np.shape(rows)[0])
        weights = check_score_weights(sample_weight, X, len(follow_up.times))
        given = None if self._times is None else check_times(self._times, in_days=follow_up.in_days)
        times = times_to_score(given, follow_up, weights, model.unique_times_[-1])
        return -integrated_brier(model.predict_survival(rows, times), times, follow_up, weights)

    def __repr__(self) -> str:
        return f"make_integrated_brier_scorer(times={self._times!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return make_integrated_brier_scorer, (self._times,), {"_requests": self._requests}


def make_integrated_brier_scorer(times: ArrayLike | None = None) -> _Scorer:
    """Return a scorer of the negated integrated Brier score of survival curves. Higher is better.

    The Brier score is the mean squared error of the survival probabilities, averaged over the span
    of `times` by the trapezoid rule. Rows are weighted by the inverse probability of remaining
    uncensored, from the scored rows' own Kaplan-Meier curve of censoring. By default the times are
    the nine deciles of those rows' event times, within the follow-up.
    """
    if times is not None and not len(check_times(times, in_days=True)):
        raise ValueError("times is empty. Pass None for the deciles of the events.")
    return _BrierScorer(times)


def make_log_density_scorer() -> _Scorer:
    """Return a new `log_density_scorer`, whose metadata requests can be set separately."""
    return _Scorer(log_predictive_density)


def make_interval_scorer(coverage: float = 0.95) -> _Scorer:
    """Return a scorer of the negated mean interval score. Higher is better.

    The interval score is the width, plus ``2 / (1 - coverage)`` times the distance by which the
    response falls outside. The true quantiles minimise it, so it is suitable for tuning.
    """
    return _Scorer(_negated_interval_scores, coverage=check_coverage(coverage))


def make_coverage_scorer(coverage: float = 0.95) -> _Scorer:
    """Return a scorer of the share of responses within their intervals.

    Report it, but do not tune on it: the widest intervals would win.
    """
    return _Scorer(_covered, coverage=check_coverage(coverage))


def _default_requests() -> dict[str, Any]:
    return {"sample_weight": True, "precision": True}


def _negated_interval_scores(*data: Any, coverage: float, precision: ArrayLike | None) -> Floats:
    widths, misses = _widths_and_misses(*data, coverage=coverage, precision=precision)
    return -(widths + 2 / (1 - coverage) * misses)


def _covered(*data: Any, coverage: float, precision: ArrayLike | None) -> Floats:
    return _widths_and_misses(*data, coverage=coverage, precision=precision)[1] == 0


def _widths_and_misses(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
    coverage: float,
    precision: ArrayLike | None,
) -> tuple[Floats, Floats]:
    """Return each interval's width, and the distance by which the response falls outside it."""
    lower, upper = np.moveaxis(predict_interval(estimator, X, coverage, precision=precision), -1, 0)
    if lower.ndim == 1:
        observed = check_response(y, X)
    else:
        columns = responses_of(y, X, lower.shape[1]).T
        observed = np.column_stack([check_response(column, X) for column in columns])
    return upper - lower, np.abs(observed - np.clip(observed, lower, upper))


_MAKERS: dict[Callable[..., Floats], Callable[..., _Scorer]] = {
    log_predictive_density: make_log_density_scorer,
    _negated_interval_scores: make_interval_scorer,
    _covered: make_coverage_scorer,
}

#: The mean log predictive density. Higher is better.
log_density_scorer = make_log_density_scorer()
