"""The linear map that makes the rows' noise independent and of equal variance.

The noise has covariance σ²V, with V = (1 - icc) diag(1 / precision) + icc GG'. G has an indicator
column for each group, and icc is the intraclass correlation. A frequency weight multiplies a row's
precision.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Whitening:
    """A whitening of the rows that have positive weight.

    It subtracts a fraction of its group's weighted mean from each row, and then scales the row.
    """

    shares: Floats  # the weights of the generalised least-squares mean
    roots: Floats  # the factor on each row, scaled so that a whitened column of ones has norm 1
    information: float  # 1'V⁻¹1, divided by the number of observations
    groups: Ints  # each row's group; empty if the rows are independent
    pulls: sparse.csr_array | None  # (groups, rows): pulls @ x is what each group's rows lose

    @classmethod
    def of(cls, rows: Rows, icc: float = 0.0) -> "Whitening":
        present = rows.present
        masses = (rows.weights * rows.relative_precisions)[present] / (1 - icc)
        shares, groups, pulls = masses, np.empty(0, dtype=np.int64), None
        if icc and rows.groups is not None:
            groups = rows.groups[present]
            totals = np.bincount(groups, masses)[groups]
            inflation = 1 + icc * totals
            shares, amounts = masses / inflation, (1 - inflation**-0.5) * masses / totals
            pulls = sparse.csr_array((amounts, (groups, np.arange(len(groups)))))
        total = shares.sum()
        information = float(total / rows.weights[present].sum())
        return cls(shares / total, np.sqrt(masses / total), information, groups, pulls)

    def ones(self, fit_intercept: bool = True) -> Floats:
        """Return the intercept's whitened column as a row, of unit norm; or zeros without one."""
        ones = np.full((1, len(self.roots)), float(fit_intercept))
        self.apply(ones)
        return ones

    def apply(self, vectors: Floats) -> None:
        """Whiten each row of `vectors` in place."""
        if self.pulls is not None:
            vectors -= (self.pulls @ vectors.T)[self.groups].T
        vectors *= self.roots
