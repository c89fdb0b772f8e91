"""What the user says about rows: `sample_weight`, `precision` and `groups`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._data.cells import check_numbers, is_missing, refuse_masked
from ebpredict._data.frames import check_row_order, named_rows
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.lazy import lazy


@dataclass(frozen=True)
class Rows:
    """The weight, the precision and the group of each training row."""

    weights: Floats
    precisions: Floats  # inverse noise variances, in the user's unit
    groups: Ints | None = None
    gap_factors: Floats | None = None  # by which a row's gaps raise its variance, if any do

    @property
    def present(self) -> Ints | slice:
        """An index that selects the rows of positive weight."""
        return slice(None) if self.weights.all() else np.flatnonzero(self.weights)

    @lazy
    def usual_precision(self) -> float:
        """The precision of a row with the mean noise variance: the weighted harmonic mean."""
        given = self.precisions[self.present]
        relative = np.average(given.min() / given, weights=self.weights[self.present])
        return float(given.min() / relative)

    @property
    def relative_precisions(self) -> Floats:
        """Each row's precision, gaps included, over that of a complete row of the usual one."""
        relative = self.precisions / self.usual_precision
        return relative if self.gap_factors is None else relative / self.gap_factors

    @property
    def shrinkages(self) -> Floats:
        """The factor on each row's latent mean that averages a probability over its gaps."""
        return np.ones(len(self.weights)) if self.gap_factors is None else self.gap_factors**-0.5


def check_rows(X: Any, n_rows: int, sample_weight: Any, precision: Any, groups: Any) -> Rows:
    """Validate `sample_weight`, `precision` and `groups`."""
    check_row_order("sample_weight", sample_weight, X)
    check_row_order("groups", groups, X, refuse=True)
    weights = _check_sample_weight(sample_weight, n_rows)
    precisions = np.ones(n_rows) if precision is None else _check_precision(precision, X, n_rows)
    if not precisions.all():
        # A row with infinite noise variance carries no information, so it gets zero weight.
        weights = weights * (precisions > 0)
        if np.count_nonzero(weights) < 2:
            raise ValueError("precision is zero for all rows or all but one; a fit needs 2.")
    return Rows(weights, precisions, None if groups is None else _check_groups(groups, n_rows))


def check_score_weights(sample_weight: Any, X: Any, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    check_row_order("sample_weight", sample_weight, X)
    weights = check_numbers("sample_weight", sample_weight, n_rows, "row")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, which leaves no row to score.")
    return weights


def check_new_precision(precision: Any, X: Any, n_rows: int) -> Floats | None:
    if precision is None:
        return None
    precisions = _check_precision(precision, X, n_rows)
    if not precisions.all():
        row = named_rows([int(precisions.argmin())], X)
        raise ValueError(f"precision must be above 0; it is 0 for {row}.")
    return precisions


def _check_precision(precision: Any, X: Any, n_rows: int) -> Floats:
    check_row_order("precision", precision, X, refuse=True)
    values = np.full(n_rows, precision) if np.isscalar(precision) else precision
    return check_numbers("precision", values, n_rows, "row")


def _check_sample_weight(sample_weight: Any, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_numbers("sample_weight", sample_weight, n_rows, "row")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, which leaves no row to fit.")
    if np.count_nonzero(weights) == 1:
        raise ValueError("sample_weight is zero for all but 1 sample, and a fit needs 2 or more.")
    return weights


def _check_groups(groups: Any, n_rows: int) -> Ints:
    """Number the labels in the order in which they first appear."""
    refuse_masked("groups", groups)
    if getattr(groups, "shape", None) == (n_rows, 1):
        groups = np.asarray(groups)[:, 0]
    sized = hasattr(groups, "__len__") and not isinstance(groups, str)
    if not sized or getattr(groups, "ndim", 1) != 1 or len(groups) != n_rows:
        got = getattr(groups, "shape", (len(groups),) if sized else repr(groups))
        raise ValueError(f"groups needs one label for each row, so shape ({n_rows},); got {got}.")
    numbers: dict[Any, int] = {}
    codes = np.empty(n_rows, dtype=np.int64)
    for row, label in enumerate(groups):
        if label.__hash__ is None:
            raise ValueError(f"groups must hold hashable labels; row {row} has {label!r}.")
        if is_missing(label):
            raise ValueError(
                f"groups has a missing label ({label!r}) in {named_rows([row], groups)}. If a "
                "row belongs to no group, give it a label of its own."
            )
        codes[row] = numbers.setdefault(label, len(numbers))
    return codes
