"""Observed frequencies against out-of-fold probabilities, by class."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import beta
from sklearn.base import BaseEstimator
from sklearn.utils import column_or_1d

from ebpredict._data.cells import check_numbers
from ebpredict._data.parameters import check_count
from ebpredict._wrappers.layers import unwrap
from ebpredict.plot._axes import add_legend, axes_or_new


class ClassCalibrationDisplay:
    """A reliability diagram: each class's observed frequency against its predicted probability.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
    probabilities : array-like of shape (n_rows, n_classes)
        Rows that contain NaN are ignored.
    classes : array-like of shape (n_classes,)
    sample_weight : array-like of shape (n_rows,), default=None

    Attributes
    ----------
    ax_, figure_ : the matplotlib objects, once plotted
    lines_ : dict with the line of each class; with two classes, only the second has one
    """

    def __init__(
        self,
        *,
        y_true: ArrayLike,
        probabilities: ArrayLike,
        classes: ArrayLike,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        self.y_true, self.classes = column_or_1d(y_true), np.asarray(classes)
        self.probabilities, self.sample_weight = np.asarray(probabilities), sample_weight
        if self.probabilities.shape != (len(self.y_true), len(self.classes)):
            raise ValueError(
                f"There are {len(self.y_true)} labels and {len(self.classes)} classes, but the "
                f"probabilities have the shape {self.probabilities.shape}. Out-of-fold "
                "probabilities go with the labels that were given to fit."
            )
        if not set(self.classes) & set(self.y_true):
            raise ValueError(f"None of the labels is among the classes {self.classes.tolist()}.")

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        n_bins: int = 5,
        ax: Any = None,
    ) -> Self:
        """Plot an `EmpiricalBayesClassifierCV`, wrapped or not, given its training labels.

        If it was fitted with weights, pass them too, multiplied by those of `class_weight`.
        """
        model = unwrap(estimator).require("cv_probabilities_")
        predicted, classes = model.cv_probabilities_, model.classes_
        display = cls(
            y_true=y, probabilities=predicted, classes=classes, sample_weight=sample_weight
        )
        return display.plot(ax, n_bins=n_bins)

    def plot(self, ax: Any = None, *, n_bins: int = 5) -> Self:
        """Draw on `ax`, or on a new figure, with `n_bins` probability bins of equal width."""
        n_bins, weights = check_count("n_bins", n_bins, 1), np.ones(len(self.y_true))
        if self.sample_weight is not None:
            weights = check_numbers("sample_weight", self.sample_weight, len(weights), "row")
        usable = ~np.isnan(self.probabilities).any(axis=1) & (weights > 0)
        if not usable.any():
            raise ValueError("No row has out-of-fold probabilities, as no fold could be fitted.")
        ax, weights, self.lines_ = axes_or_new(ax), weights[usable], {}
        ax.plot([0, 1], [0, 1], "k:", linewidth=1)
        for number, label in list(enumerate(self.classes.tolist()))[len(self.classes) == 2 :]:
            predicted, is_true = (
                self.probabilities[usable, number],
                self.y_true[usable] == self.classes[number],
            )
            bins = np.unique(
                np.minimum(predicted * n_bins, n_bins - 1).astype(int), return_inverse=True
            )[1]
            totals = np.bincount(bins, weights)
            means, observed = (
                np.bincount(bins, weights * v) / totals for v in (predicted, is_true)
            )
            # Jeffreys' interval, with Kish's effective sample size of each bin.
            sizes = totals**2 / np.bincount(bins, weights**2)
            ends = beta.interval(0.95, sizes * observed + 0.5, sizes * (1 - observed) + 0.5)
            (line,) = ax.plot(means, observed, "o-", clip_on=False)
            ax.vlines(means, *ends, color=line.get_color(), alpha=0.35)
            self.lines_[label] = line
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Out-of-fold probability")
        ax.set_ylabel("Observed frequency, with 95% interval")
        add_legend(ax, self.lines_.values(), self.lines_, title="Class", loc="upper left")
        self.ax_, self.figure_ = ax, ax.figure
        return self
