"""What a model keeps of its training rows, in case new rows have gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._data.columns.imputer import Imputer
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.margins import Margins
from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    cells,
    dense,
    evenly_spaced,
    narrowest_copy,
    reciprocal,
)
from ebpredict._numerics.lazy import lazy
from ebpredict._numerics.weighted import column_moments

_MOST_ROWS = 1000


def even_sample(weights: Floats) -> Ints:
    """Return the rows that have weight, or if they are many, evenly spaced ones."""
    return evenly_spaced(np.flatnonzero(weights), _MOST_ROWS)


def population_sample(weights: Floats) -> Ints:
    """Return the same; but if the weights differ, evenly spaced draws in proportion to them."""
    if np.ptp(weights[weights > 0]) <= 1e-9 * weights.max():
        return even_sample(weights)
    count, totals = min(3 * int(np.count_nonzero(weights)), _MOST_ROWS), np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + 0.5) * (totals[-1] / count))


@dataclass(frozen=True)
class KeptRows:
    """An ensemble's encoded training rows. What they teach is worked out when first needed."""

    X: Matrix
    columns: Ints  # those that hold numbers
    weights: Floats
    groups: Ints  # empty if there are none
    gaps: np.ndarray  # by the user's columns, as packed bits; no columns if there were none

    @classmethod
    def of(
        cls, X: Matrix, held: Matrix | None, columns: Ints, rows: Rows, gaps: np.ndarray
    ) -> "KeptRows":
        """Share the copy of X that the ensemble has `held`, or else copy a sample of the rows."""
        chosen = np.arange(X.shape[0])
        if held is None:
            chosen = even_sample(rows.weights)
            held = narrowest_copy(X[chosen], blank=np.zeros(len(chosen), dtype=bool))
        groups, weights = (
            chosen[:0] if rows.groups is None else rows.groups[chosen],
            rows.weights[chosen],
        )
        return cls(
            held, columns, weights, groups, np.packbits(gaps[chosen] & (weights > 0)[:, None], 1)
        )

    def take(self, rows: Ints, layout: Layout) -> tuple[Matrix, np.ndarray]:
        """Return some rows without any indicators of strata, and their gaps."""
        gaps = np.unpackbits(self.gaps[rows], axis=1)[:, : layout.n_features].astype(bool)
        return self.X[rows][:, : layout.n_values + len(layout.marked)], gaps

    @lazy
    def cache(self) -> dict[str, Any]:
        return {}

    @lazy
    def imputer(self) -> Imputer:
        rows = Rows(self.weights, self.weights, self.groups if len(self.groups) else None)
        return Imputer.learn(self.X, self.columns, rows)[0]


@dataclass(frozen=True)
class ColumnMeans:
    """Three sums over the rows, for each column that a plain model uses. Its gaps get the means.

    The model's fitted value is the imputer's one factor, so that gaps in correlated columns which
    share an effect add up to the variance of that effect.
    """

    columns: Ints
    means: Floats
    sds: Floats
    correlations: Floats  # with the fitted values

    @classmethod
    def of(cls, X: Matrix, columns: Ints, weights: Floats, fitted: Floats) -> "ColumnMeans":
        present, terms = np.flatnonzero(weights), np.empty((3, len(columns)))
        shares = weights[present] / weights.sum()
        (centre,), (sd,) = column_moments(fitted[present, None], shares)
        factor = shares * ((fitted[present] - centre) / (sd or 1.0))
        for block in blocks(len(columns), len(present)):
            values = dense(cells(X, present, columns[block]))
            means, sds = column_moments(values, shares)
            terms[:, block] = means, sds, factor @ (values - means) * reciprocal(sds)
        return cls(columns, *terms)

    @lazy
    def imputer(self) -> Imputer:
        count = len(self.columns)
        zeros, ones, never = np.zeros(count), np.ones(count), np.full(count, np.inf)
        margins = Margins(zeros, zeros, self.means, self.sds, zeros, zeros, zeros)
        return Imputer(self.columns, margins, zeros, self.correlations[:, None], never, ones, ones)
