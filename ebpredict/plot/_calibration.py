"""Observed coverage against the nominal level."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom
from sklearn.base import BaseEstimator

from ebpredict._data.parameters import check_fractions
from ebpredict.metrics import make_coverage_scorer
from ebpredict.plot._axes import axes_or_new

_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


class CalibrationDisplay:
    """A plot of the observed coverage of prediction intervals against their nominal coverage.

    A band shows the 95% binomial range of the observed coverage for a calibrated model.

    Parameters
    ----------
    nominal, observed : array-like of shape (n_levels,)
    n_rows : int
        The number of held-out rows, which sets the width of the band.

    Attributes
    ----------
    ax_, figure_, line_ : the matplotlib objects, once plotted
    """

    def __init__(self, *, nominal: ArrayLike, observed: ArrayLike, n_rows: int) -> None:
        self.nominal, self.observed, self.n_rows = np.asarray(nominal), np.asarray(observed), n_rows

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        *,
        coverages: ArrayLike = _LEVELS,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model, wrapped or not, on held-out rows."""
        nominal = np.sort(check_fractions("coverages", coverages))
        observed = [make_coverage_scorer(level)(estimator, X, y) for level in nominal]
        return cls(nominal=nominal, observed=observed, n_rows=np.shape(y)[0]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = axes_or_new(ax)
        grid = np.linspace(0, 1, 101)
        low, high = np.divide(binom.interval(0.95, self.n_rows, grid), self.n_rows)
        ax.fill_between(grid, low, high, color="0.88", label="95% range if calibrated")
        ax.plot([0, 1], [0, 1], "k:", linewidth=1)
        (self.line_,) = ax.plot(self.nominal, self.observed, "o-", clip_on=False, label="observed")
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Nominal coverage", ylabel="Observed coverage")
        ax.legend(loc="upper left", fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self
