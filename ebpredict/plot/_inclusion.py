"""A bar chart of the highest inclusion probabilities."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._data.parameters import check_count
from ebpredict._wrappers.layers import unwrap
from ebpredict.plot._axes import as_text, axes_or_new


class InclusionDisplay:
    """A bar chart of the features with the highest inclusion probabilities.

    Parameters
    ----------
    probabilities : array-like of shape (n_features,)
    feature_names : array-like of shape (n_features,), default=None
    forced : sequence of int, default=()
        The positions of columns that every model includes. They are no findings, and are left out.

    Attributes
    ----------
    ax_, figure_, bars_ : the matplotlib objects, once plotted
    """

    def __init__(
        self,
        *,
        probabilities: ArrayLike,
        feature_names: ArrayLike | None = None,
        forced: Sequence[int] = (),
    ) -> None:
        self.probabilities, self.forced = np.asarray(probabilities), forced
        self.feature_names = None if feature_names is None else np.asarray(feature_names)
        if self.feature_names is not None and self.feature_names.shape != self.probabilities.shape:
            raise ValueError(
                f"feature_names needs {self.probabilities.size} names, one for each feature."
            )

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        feature_names: ArrayLike | None = None,
        max_features: int = 20,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model, wrapped or not. Names default to those of its input columns."""
        layers = unwrap(estimator)
        names = layers.input_names() if feature_names is None else feature_names
        display = cls(
            probabilities=layers.model.inclusion_probabilities_,
            feature_names=names,
            forced=layers.forced(),
        )
        return display.plot(ax, max_features=max_features)

    def plot(self, ax: Any = None, *, max_features: int = 20) -> Self:
        """Draw the `max_features` most probable features, on `ax` or a new figure."""
        order = np.argsort(-self.probabilities, kind="stable")
        order = order[~np.isin(order, self.forced)]
        shown, rest = np.split(order, [check_count("max_features", max_features, 1)])
        names = self.feature_names
        ax = axes_or_new(ax, size=(5.5, 1.2 + 0.22 * len(shown)))
        self.bars_ = ax.barh(np.arange(len(shown)), self.probabilities[shown])
        ax.set_yticks(
            range(len(shown)), [f"x{j}" if names is None else as_text(names[j]) for j in shown]
        )
        note = f" (not showing {len(self.forced)} forced)" * bool(len(self.forced))
        ax.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6), xlabel="Inclusion probability" + note)
        if len(rest):
            ax.set_title(
                f"Leading {len(shown)} of {len(order):,} features; "
                f"the rest sum to {self.probabilities[rest].sum():.2f}",
                fontsize="medium",
            )
        self.ax_, self.figure_ = ax, ax.figure
        return self
