"""Inclusion probabilities along the features' order, with the credible sets in colour."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._data.targets.classes import find_class
from ebpredict._wrappers.explanations import credible_sets, effects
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
    effects : array-like of shape (n_sets,), default=None
        Each set's effect, whose sign turns its markers up or down. NaN stands for no one sign.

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
        effects: ArrayLike | None = None,
    ) -> None:
        self.effects = np.full(len(sets), np.nan) if effects is None else np.asarray(effects)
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
        label: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model, wrapped or not. Numeric column labels serve as positions.

        A set has a direction if its interval excludes 0, and its members agree. With more than
        two classes, the sets have directions only if `label` names a class.
        """
        layers = unwrap(estimator)
        names = layers.input_names()
        if positions is None and names is not None and _as_numbers(names).size:
            positions = names
        sets = credible_sets(layers, X, coverage, min_correlation, layers.set_label(label))
        probabilities, sizes = layers.model.inclusion_probabilities_.copy(), None
        if layers.set_label(label) is not None:
            place = find_class(label, layers.model.classes_)
            probabilities = layers.model.class_inclusion_probabilities_[place].copy()
        if label is not None or len(getattr(layers.model, "classes_", ())) <= 2:
            sizes = [_agreed_effect(layers, X, found, label) for found in sets]
        probabilities[layers.forced()] = 0.0
        return cls(probabilities=probabilities, sets=sets, positions=positions, effects=sizes).plot(
            ax
        )

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = axes_or_new(ax, size=(7.5, 3.5))
        positions, probabilities = self.positions, self.probabilities
        top = probabilities.max(initial=0.0) or 1.0
        seen = probabilities > 1e-3 * top
        ax.vlines(positions[seen], 0, probabilities[seen], color="0.65", linewidth=1)
        ax.plot([positions.min(), positions.max()], [0, 0], color="0.65", linewidth=1)
        self.points_ = []
        for number, (found, effect) in enumerate(zip(self.sets, self.effects, strict=True)):
            count, places = len(found.indices), found.indices
            label = f"{count} feature{'s' * (count > 1)}, {found.probability:.0%}"
            label += f", effect {effect:+.3g}" * bool(np.isfinite(effect))
            style = {"color": _COLOURS[number % len(_COLOURS)], "markersize": 5}
            style |= {"label": label} if number < len(_COLOURS) else {}
            marker = "^" if effect > 0 else "v" if effect < 0 else "o"
            self.points_ += ax.plot(positions[places], probabilities[places], marker, **style)
        ax.set(xlabel="Position of the feature", ylabel="Inclusion probability")
        ax.set_ylim(-0.03 * top, 1.05 * top)
        if self.sets:
            ax.legend(title="Credible sets", fontsize="small", title_fontsize="small")
        else:
            ax.set_title("No credible set", fontsize="medium")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _agreed_effect(layers: Any, X: ArrayLike, found: CredibleSet, label: Any) -> float:
    """Return the set's effect, if its sign is known and no member's own effect opposes it."""
    table = effects(layers, X, [found, *found.indices.tolist()], label=label)
    # A category has an effect for each level, and so no one direction.
    is_known = len(table["effect"]) == 1 + len(found.indices)
    is_known &= bool(table["lower"][0] > 0 or table["upper"][0] < 0)
    effect, *members = table["effect"]
    return effect if is_known and (np.sign(members) != -np.sign(effect)).all() else np.nan


def _as_numbers(values: Any) -> np.ndarray:
    """Return the values as floats, or an empty array unless all are finite numbers."""
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers if np.isfinite(numbers).all() else np.empty(0)
