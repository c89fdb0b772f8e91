"""Prediction intervals against the observed values."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._data.targets.numbers import check_response
from ebpredict._wrappers.functions import predict_interval, predict_quantiles
from ebpredict._wrappers.layers import unwrap
from ebpredict.plot._axes import axes_or_new


class IntervalDisplay:
    """A plot of each row's prediction interval and observed value, sorted by the prediction.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_rows,)
    intervals : array-like of shape (n_rows, 2)
    coverage : float
        The nominal level, for the legend.

    Attributes
    ----------
    ax_, figure_, intervals_ : the matplotlib objects, once plotted
    """

    def __init__(
        self, *, y_true: ArrayLike, y_pred: ArrayLike, intervals: ArrayLike, coverage: float
    ) -> None:
        self.y_true, self.y_pred = np.asarray(y_true), np.asarray(y_pred)
        self.intervals, self.coverage = np.asarray(intervals), coverage

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        *,
        coverage: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model, wrapped or not, on held-out rows."""
        estimator = unwrap(estimator)
        intervals = predict_interval(estimator, X, coverage)
        medians = predict_quantiles(estimator, X, [0.5])[:, 0]
        observed = check_response(y, X)
        return cls(y_true=observed, y_pred=medians, intervals=intervals, coverage=coverage).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = axes_or_new(ax, size=(6.5, 4.0))
        order = np.argsort(self.y_pred, kind="stable")
        observed, (lower, upper) = self.y_true[order], self.intervals[order].T
        covered = (lower <= observed) & (observed <= upper)
        ranks = np.arange(len(order))
        # An end that a target transform made infinite is drawn to the edge of the data.
        drawn = np.concatenate([observed, lower, upper])
        ends = np.clip([lower, upper], *np.quantile(drawn[np.isfinite(drawn)], [0, 1]))
        label = f"{100 * self.coverage:g}% interval"
        self.intervals_ = ax.vlines(ranks, *ends, color="C0", alpha=0.35, label=label)
        ax.plot(ranks, self.y_pred[order], color="C0", label="median")
        ax.plot(ranks[covered], observed[covered], "k.", label=f"inside ({covered.mean():.0%})")
        ax.plot(ranks[~covered], observed[~covered], "x", color="C3", label="outside")
        ax.set(xlabel="Rows, in order of prediction", ylabel="Response")
        ax.legend(loc="upper left", fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self
