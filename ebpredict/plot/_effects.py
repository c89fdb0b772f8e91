"""A forest plot of effects with their intervals."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._data.parameters import check_count
from ebpredict._numerics.arrays import clearest
from ebpredict._wrappers.explanations import credible_sets, effects
from ebpredict._wrappers.layers import Layers, unwrap
from ebpredict.plot._axes import FALLS, RISES, as_text, axes_or_new


class EffectDisplay:
    """A forest plot, with a line for each effect.

    Parameters
    ----------
    effects : dict of array-like
        As `effects` returns it. An inclusion probability of NaN marks a forced column.
    score_name : str, default="the score"
        What the effects change.

    Attributes
    ----------
    ax_, figure_, points_, intervals_ : the matplotlib objects, once plotted
    """

    def __init__(self, *, effects: Mapping[str, ArrayLike], score_name: str = "the score") -> None:
        self.effects = {name: np.asarray(values) for name, values in effects.items()}
        self.score_name = score_name

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        *,
        features: Any = None,
        max_features: int = 12,
        coverage: float = 0.95,
        label: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model, wrapped or not.

        By default it shows the credible sets, the forced columns, and then the other columns with
        the largest effects, up to `max_features` in all. A category shows three levels at most.
        """
        layers, count = unwrap(estimator), check_count("max_features", max_features, 1)
        forced = layers.forced()
        if is_default := features is None:
            features = [*credible_sets(layers, X, label=layers.set_label(label)), *forced]
            features += _largest_others(layers, X, label, features)
            features = features[:count]
        found = effects(layers, X, features, coverage, label=label)
        names = effects(layers, X, forced, label=label)["feature"].tolist()
        found["inclusion_probability"][[name in names for name in found["feature"]]] = np.nan
        if is_default:
            widths = layers.widths()[[getattr(own, "indices", [own])[0] for own in features]]
            parts = np.split(np.arange(widths.sum()), np.cumsum(widths)[:-1])
            numbers = np.array([found[key] for key in ("effect", "lower", "upper")])
            kept = np.concatenate([own[clearest(numbers[:, own], 3)] for own in parts])
            found = {key: values[kept] for key, values in found.items()}
        return cls(effects=found, score_name=layers.score_name(label)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        found = self.effects
        places = np.arange(len(found["effect"]))
        ax = axes_or_new(ax, size=(7.0, 1.4 + 0.28 * len(places)))
        colours = np.where(found["lower"] > 0, RISES, np.where(found["upper"] < 0, FALLS, "0.5"))
        ax.axvline(0, color="k", linewidth=0.8)
        self.intervals_ = ax.hlines(places, found["lower"], found["upper"], colors=list(colours))
        self.points_ = ax.scatter(found["effect"], places, c=list(colours), zorder=3)
        ax.set_yticks(places, [as_text(name) for name in found["feature"]])
        ax.set(
            ylim=(max(len(places), 1) - 0.4, -0.6), xlabel=as_text(f"Effect on {self.score_name}")
        )
        chances = ["forced" if np.isnan(p) else f"{p:.2f}" for p in found["inclusion_probability"]]
        side = ax.secondary_yaxis("right")
        side.set_yticks(places, chances)
        side.set_ylabel("Inclusion probability")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _largest_others(layers: Layers, X: ArrayLike, label: Any, taken: list[Any]) -> list[int]:
    """Return the columns that are not `taken`: the likely ones, then by size of effect."""
    sizes, widths = np.abs(effects(layers, X, label=label)["effect"]), layers.widths()
    # Levels are set against their mix, so the mean over them is on the scale of a number's effect.
    sizes = np.add.reduceat(sizes, np.cumsum(widths) - widths) / widths
    sizes[[j for own in taken for j in getattr(own, "indices", [own])]] = 0.0
    is_likely = (layers.model.inclusion_probabilities_ > 0.5) & (sizes > 0)
    return np.lexsort((-sizes, ~is_likely))[: np.count_nonzero(sizes)].tolist()
