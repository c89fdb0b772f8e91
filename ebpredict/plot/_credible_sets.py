"""Inclusion probabilities along the features' order, with the credible sets in colour."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._wrappers.functions import credible_sets
from ebpredict._wrappers.layers import unwrap
from ebpredict.estimators.results import CredibleSet
from ebpredict.plot._axes import axes_or_new

# matplotlib's usual colours, less its grey, which is for features in no set.
_COLOURS = [f"C{number}" for number in range(10) if number != 7]


class CredibleSetDisplay:
    """A plot of each feature's inclusion probability at its position, such as a wavelength.

    Parameters
    ----------
    probabilities : array-like of shape (n_features,)
    sets : sequence of CredibleSet
    positions : array-like of shape (n_features,), default=None
        Numbers for the horizontal axis. None counts the features from 0.

    Attributes
    ----------
    ax_, figure_ : the matplotlib objects, once plotted
    points_ : list with the markers of each set
    """

    def __init__(
        self,
        *,
        probabilities: ArrayLike,
        sets: Sequence[CredibleSet],
        positions: ArrayLike | None = None,
    ) -> None:
        self.probabilities, self.sets = np.asarray(probabilities), sets
        count = self.probabilities.size
        self.positions = np.arange(count) if positions is None else _as_numbers(positions)
        if self.positions.shape != (count,):
            raise ValueError(f"positions needs {count} finite numbers, one for each feature.")

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        *,
        positions: ArrayLike | None = None,
        coverage: float = 0.95,
        min_correlation: float = 0.5,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model, wrapped or not. Numeric column labels serve as positions."""
        layers = unwrap(estimator)
        names = layers.input_names()
        if positions is None and names is not None and _as_numbers(names).size:
            positions = names
        sets = credible_sets(estimator, X, coverage, min_correlation)
        probabilities = layers.model.inclusion_probabilities_
        return cls(probabilities=probabilities, sets=sets, positions=positions).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = axes_or_new(ax, size=(7.5, 3.5))
        positions, probabilities = self.positions, self.probabilities
        seen = probabilities > 1e-3
        ax.vlines(positions[seen], 0, probabilities[seen], color="0.65", linewidth=1)
        ax.plot([positions.min(), positions.max()], [0, 0], color="0.65", linewidth=1)
        self.points_ = []
        for number, (indices, _, probability, _) in enumerate(self.sets):
            label = f"{len(indices)} feature{'s' * (len(indices) > 1)}, {probability:.0%}"
            style = {"color": _COLOURS[number % len(_COLOURS)], "markersize": 4}
            style |= {"label": label} if number < len(_COLOURS) else {}
            self.points_ += ax.plot(positions[indices], probabilities[indices], "o", **style)
        ax.set(ylim=(-0.03, 1.05), xlabel="Position of the feature", ylabel="Inclusion probability")
        if self.sets:
            ax.legend(title="Credible sets", fontsize="small", title_fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _as_numbers(values: Any) -> np.ndarray:
    """Return the values as floats, or an empty array unless all are finite numbers."""
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers if np.isfinite(numbers).all() else np.empty(0)
