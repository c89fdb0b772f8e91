"""Trace plots of the Markov chains."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._wrappers.layers import unwrap
from ebpredict.plot._axes import axes_or_new

_LABELS = {
    "log_weight": "Log posterior",
    "size": "Model size",
    "sigma2": "Noise variance",
    "slab": "Prior variance g",
}


class TraceDisplay:
    """A plot with one panel for each trace, and one line for each chain.

    Parameters
    ----------
    traces : mapping from name to array-like of shape (n_chains, n_draws)

    Attributes
    ----------
    ax_, figure_, lines_ : the matplotlib objects, once plotted; `ax_` has one axes per trace
    """

    def __init__(self, *, traces: Mapping[str, ArrayLike]) -> None:
        self.traces = traces

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Any = None) -> Self:
        """Plot a fitted model, wrapped or not."""
        diagnostics = unwrap(estimator).model.diagnostics_
        if "traces" not in diagnostics:
            raise ValueError("No learner of this model selects features, so it has no chains.")
        return cls(traces=diagnostics["traces"]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a new figure, or on `ax`. Given fewer axes than traces, draw the first ones."""
        count = len(self.traces)
        self.ax_ = np.ravel(axes_or_new(ax, rows=count, size=(7.0, 1.7 * count)))[:count]
        self.lines_ = []
        for panel, (name, trace) in zip(self.ax_, self.traces.items(), strict=False):
            self.lines_.append(panel.plot(np.transpose(trace), linewidth=0.7, alpha=0.8))
            panel.set_ylabel(_LABELS.get(name, name))
        self.ax_[-1].set_xlabel("Draw")
        self.figure_ = self.ax_[0].figure
        return self
