"""The noise of the rows, and the linear map that makes it independent and equal.

Relative to σ², the rows have covariance V = (1 - h) diag(1 / precision) + h GG', where G marks
the groups and h is their share. A frequency weight multiplies a row's precision.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Whitening:
    """For the rows of positive weight."""

    shares: Floats  # the weights of the generalised least-squares mean
    roots: Floats  # scaled so that a column of ones ends with unit norm
    information: float  # 1'V⁻¹1 for each observation
    groups: Ints
    pulls: sparse.csr_array | None  # (groups, rows): the part of its group's mean that a row loses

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

    def apply(self, vectors: Floats) -> None:
        """Whiten each row of `vectors` in place."""
        if self.pulls is not None:
            vectors -= (self.pulls @ vectors.T)[self.groups].T
        vectors *= self.roots
