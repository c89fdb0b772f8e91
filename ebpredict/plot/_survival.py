"""Survival curves: of single rows with their bands, or of risk groups against Kaplan-Meier."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rankdata
from sklearn.base import BaseEstimator

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.frames import row_labels
from ebpredict._data.parameters import check_count
from ebpredict._data.targets.times import check_follow_up
from ebpredict._wrappers.layers import unwrap
from ebpredict.plot._axes import add_legend, axes_or_new


class SurvivalDisplay:
    """A step plot of predicted survival probabilities over time.

    Parameters
    ----------
    times : array-like of shape (n_times,)
    curves : array-like of shape (n_curves, n_times)
    labels : sequence of n_curves names
    bands : array-like of shape (n_curves, n_times, 2), default=None
    observed : array-like of shape (n_curves, n_times), default=None
        Drawn dashed, for comparison. NaN is left blank.

    Attributes
    ----------
    ax_, figure_, lines_ : the matplotlib objects, once plotted
    """

    def __init__(
        self,
        *,
        times: ArrayLike,
        curves: ArrayLike,
        labels: Sequence[Any],
        bands: ArrayLike | None = None,
        observed: ArrayLike | None = None,
    ) -> None:
        self.times, self.curves, self.labels = np.asarray(times), np.asarray(curves), list(labels)
        self.bands = None if bands is None else np.asarray(bands)
        self.observed = None if observed is None else np.asarray(observed)
        if self.curves.shape != (len(self.labels), len(self.times)):
            raise ValueError(
                f"There are {len(self.labels)} labels and {len(self.times)} times, but the curves "
                f"have the shape {self.curves.shape}."
            )

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, X: ArrayLike, *, coverage: float = 0.95, ax: Any = None
    ) -> Self:
        """Plot each row's survival curve with its interval. The model may be wrapped."""
        model, rows, times = _unwrap_survival(estimator, X)
        curves, names = model.predict_survival(rows, times), row_labels(X)
        labels = [f"row {k}" for k in range(len(curves))] if names is None else names
        bands = model.predict_survival_interval(rows, times, coverage)
        return cls(times=times, curves=curves, labels=labels, bands=bands).plot(ax)

    @classmethod
    def from_risk_groups(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        *,
        n_groups: int = 3,
        ax: Any = None,
    ) -> Self:
        """Plot the mean predicted curve and the Kaplan-Meier curve of each risk group.

        The held-out rows are split by predicted risk into `n_groups` groups of equal size.
        """
        model, rows, times = _unwrap_survival(estimator, X)
        predicted, ranks = (
            model.predict_survival(rows, times),
            rankdata(model.predict(rows).round(9)),
        )
        follow_up = check_follow_up(y, X, len(ranks))
        if check_count("n_groups", n_groups, 1) > len(ranks):
            raise ValueError(f"n_groups is {n_groups}, but X has only {len(ranks)} rows.")
        # Equal risks stay together, which can leave fewer groups.
        places = np.unique((ranks - 0.5) * n_groups // len(ranks), return_inverse=True)[1]
        curves, observed, labels = [], [], []
        for number in range(1, places.max() + 2):
            group = np.flatnonzero(places == number - 1)
            own = KaplanMeier.of(follow_up.take(group), np.ones(len(group)))
            survival = np.exp(own.log_survival(spare=0.0))[own.steps(times)]
            curves.append(predicted[group].mean(axis=0))
            observed.append(np.where((times <= own.times[-1]) | (survival == 0), survival, np.nan))
            labels.append(f"risk {number} of {places.max() + 1} ({len(group)} rows)")
        return cls(times=times, curves=curves, labels=labels, observed=observed).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, self.lines_ = axes_or_new(ax, size=(6.5, 4.0)), []
        for number, curve in enumerate(self.curves):
            (line,) = ax.step(self.times, curve, where="post")
            self.lines_.append(line)
            style = {"color": line.get_color(), "linewidth": 1}
            if self.bands is not None:
                ends = self.bands[number].T
                ax.fill_between(self.times, *ends, step="post", alpha=0.15, **style)
            if self.observed is not None:
                ax.step(self.times, self.observed[number], "--", where="post", **style)
        dashes = [] if self.observed is None else ax.plot([], [], "k--", linewidth=1)
        ax.set(xlabel="Time", ylabel="Probability of no event yet", ylim=(0, 1.02))
        add_legend(ax, self.lines_ + dashes, [*self.labels, *["Kaplan–Meier"] * len(dashes)])
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _unwrap_survival(estimator: BaseEstimator, X: ArrayLike) -> tuple[Any, Any, np.ndarray]:
    """Return the inner model, its transformed X, and the times to plot."""
    layers = unwrap(estimator)
    model = layers.require("predict_survival")
    return model, layers.transform(X), np.union1d(0.0, model.unique_times_)
