"""A waterfall of one row's contributions."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._data.cells import is_missing
from ebpredict._data.frames import as_frame
from ebpredict._data.parameters import check_count
from ebpredict._data.targets.classes import find_class
from ebpredict._wrappers.explanations import explain
from ebpredict._wrappers.layers import unwrap
from ebpredict.plot._axes import FALLS, RISES, as_text, axes_or_new


class ExplanationDisplay:
    """A waterfall from a typical row's score to one row's, by each feature's contribution.

    Parameters
    ----------
    values : array-like of shape (n_features,)
    base_value : float
    feature_names, data : sequence of length n_features
        The columns' labels, and the row's cells.
    score_name : str, default="the score"

    Attributes
    ----------
    ax_, figure_, bars_ : the matplotlib objects, once plotted
    """

    def __init__(
        self,
        *,
        values: ArrayLike,
        base_value: float,
        feature_names: Sequence[Any],
        data: Sequence[Any],
        score_name: str = "the score",
    ) -> None:
        self.values, self.base_value = np.asarray(values), float(base_value)
        self.feature_names, self.data, self.score_name = feature_names, data, score_name

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        row: int = 0,
        *,
        max_features: int = 10,
        label: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the row of X at the position `row`, for a fitted model, wrapped or not.

        For a classifier, `label` is the class to explain. By default that is the predicted class.
        """
        layers, n_rows = unwrap(estimator), np.shape(X)[0]
        if not (isinstance(row, Integral) and -n_rows <= row < n_rows):
            raise ValueError(f"row must be the position of one of the {n_rows} rows; got {row!r}.")
        found = explain(layers, _one_row(X, int(row) % n_rows))
        values, base = found.values[0], found.base_values[0]
        if (classes := getattr(layers.model, "classes_", None)) is not None:
            if len(classes) == 2:
                values, base = np.outer(values, [-1, 1]), base * np.array([-1, 1])
            k = (
                (base + values.sum(axis=0)).argmax()
                if label is None
                else find_class(label, classes)
            )
            values, base, label = values[:, k], base[k], classes[k]
        names, name = found.feature_names, layers.score_name(label)
        display = cls(
            values=values, base_value=base, feature_names=names, data=found.data[0], score_name=name
        )
        return display.plot(ax, max_features=max_features)

    def plot(self, ax: Any = None, *, max_features: int = 10) -> Self:
        """Draw the largest `max_features` terms and a bar for the rest, on `ax` or anew."""
        order = np.argsort(-np.abs(self.values), kind="stable")
        shown, rest = np.split(order, [check_count("max_features", max_features, 1)])
        steps, labels = list(self.values[shown]), [self._label(j) for j in shown]
        if len(rest):
            steps.append(self.values[rest].sum())
            labels.append(f"{len(rest):,} other feature{'s' * (len(rest) > 1)}")
        # The fall starts at the bottom, so that the largest term ends at the row's score.
        ends, places = self.base_value + np.cumsum(steps[::-1])[::-1], np.arange(len(steps))
        ax = axes_or_new(ax, size=(7.0, 1.5 + 0.3 * len(steps)))
        # A base of 0 is seldom exactly that.
        base = self.base_value * (abs(self.base_value) > 1e-9 * np.abs(steps).max())
        colours = [RISES if step > 0 else FALLS for step in steps]
        self.bars_ = ax.barh(places, steps, left=ends - steps, height=0.7, color=colours)
        ax.bar_label(self.bars_, [f"{step:+.3g}" for step in steps], padding=3, fontsize="small")
        ax.axvline(
            self.base_value,
            color="0.5",
            linestyle=":",
            zorder=0,
            label=f"typical row: {base:.4g}",
        )
        ax.axvline(ends[0], color="k", linewidth=0.8, zorder=0, label=f"this row: {ends[0]:.4g}")
        ax.set_yticks(places, labels)
        ax.use_sticky_edges = False
        ax.margins(x=0.15)
        ax.set(
            ylim=(len(steps) - 0.4, -0.6),
            xlabel=as_text(self.score_name[0].upper() + self.score_name[1:]),
        )
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _label(self, column: int) -> str:
        name, cell = self.feature_names[column], self.data[column]
        if is_missing(cell) or cell == "":
            return as_text(f"{name} is missing")
        return as_text(
            f"{name} = {float(cell):.4g}" if isinstance(cell, Real) else f"{name} = {cell}"
        )


def _one_row(X: Any, row: int) -> Any:
    if (frame := as_frame(X)) is not None:
        return frame[row : row + 1].to_native()
    return (X.tocsr() if hasattr(X, "tocsr") else X)[row : row + 1]
