"""Filling the gaps of numeric columns, and the uncertainty that is left in them.

A row's scores z are normal, with the covariance WW' + diag(noises) for the loadings W. Given the
observed columns O, the factors have the precision Λ = I + W_O' diag(noises_O)⁻¹ W_O, which gives
the mean and the covariance of the gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ebpredict._data.columns.column_regressions import regress_columns
from ebpredict._data.columns.margins import Margins
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, cells, dense, evenly_spaced
from ebpredict._numerics.lazy import lazy

# The regressions are learnt from at most this many rows, since their time grows with its square.
_MOST_ROWS = 500
# A replicate would predict its twin too well, so with this many groups each gives only one row.
_FEWEST_GROUPS = 20


@dataclass(frozen=True)
class Imputer:
    """Each array has an entry for each of `columns`, in scores. See `ColumnRegressions`."""

    columns: Ints  # of the encoded matrix
    margins: Margins
    centres: Floats
    loadings: Floats
    noises: Floats  # infinite for a column that says nothing of the factors
    gains: Floats
    errors: Floats  # the variance of a gap that is the only one in its row

    @classmethod
    def learn(cls, X: Matrix, columns: Ints, rows: Rows) -> tuple["Imputer", Ints, Floats, Floats]:
        """Return the imputer, the rows that taught it, their filled scores, and the shortfalls."""
        margins, chosen = Margins.of(X, columns, rows.weights), _teaching_rows(X, rows)
        scores = np.empty((len(chosen), len(columns)))
        for block in blocks(len(chosen), X.shape[1], at_least=1):
            scores[block] = margins.scores(dense(cells(X[chosen[block]], slice(None), columns)))
        missing = np.isnan(scores)
        scores[missing] = 0.0
        found = regress_columns(scores, missing)
        return cls(columns, margins, *found[:-1]), chosen, scores, found.shortfalls

    @lazy
    def own_variances(self) -> Floats:
        """The part of each gap's variance that the factors do not share with other gaps."""
        outputs = self.gains[:, None] * self.loadings
        if not outputs.shape[1]:
            return self.errors
        root = linalg.cholesky(self._precision, lower=True)
        shared = np.sum(linalg.solve_triangular(root, self.loadings.T, lower=True) ** 2, axis=0)
        # A column's own value is withheld from the factors when it is the gap.
        shared *= self.gains**2 / np.maximum(1 - shared / self.noises, 1e-12)
        least = np.minimum(1 - np.sum(outputs**2, axis=1), self.errors)
        return np.maximum(self.errors - shared, least).clip(0)

    def fill(self, scores: Floats) -> None:
        """Replace each NaN in the scores by its mean, given the rest of its row."""
        missing = np.isnan(scores)
        pulls = np.where(missing, 0.0, scores - self.centres) / self.noises @ self.loadings
        scores[missing] = 0.0
        for rows, gaps, root in self._patterns(sparse.csr_array(missing)):
            factors = linalg.cho_solve((root, True), pulls[rows].T, check_finite=False)
            said = self.centres[gaps] + factors.T @ self.loadings[gaps].T
            scores[np.ix_(rows, gaps)] = self.gains[gaps] * said

    def variances(self, gaps: sparse.csr_array, slopes: Floats) -> Floats:
        """Return the variance that each row's gaps give to `scores @ slopes`, of shape (rows, k).

        `gaps` holds a factor on each gap's standard deviation.
        """
        found = gaps.power(2) @ (self.own_variances[:, None] * slopes**2)
        for rows, columns, root in self._patterns(gaps):
            # Rows with the same gaps differ in their factors only where a value may be censored.
            places = gaps.indptr[rows, None] + np.arange(len(columns))
            factors = gaps.data[places].mean(axis=0) * self.gains[columns]
            sums = self.loadings[columns].T @ (factors[:, None] * slopes[columns])
            solved = linalg.solve_triangular(root, sums, lower=True, check_finite=False)
            found[rows] += np.sum(solved**2, axis=0)
        return found

    def _information(self, columns: Ints | slice) -> Floats:
        whitened = self.loadings[columns] / np.sqrt(self.noises[columns])[:, None]
        return whitened.T @ whitened

    @lazy
    def _precision(self) -> Floats:
        return np.eye(self.loadings.shape[1]) + self._information(slice(None))

    def _patterns(self, gaps: sparse.csr_array) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield the rows that have the same gaps, those columns, and the Cholesky factor of Λ."""
        patterns: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(np.diff(gaps.indptr)).tolist() if self.loadings.shape[1] else ():
            key = gaps.indices[gaps.indptr[row] : gaps.indptr[row + 1]].tobytes()
            patterns.setdefault(key, []).append(row)
        for key, rows in patterns.items():
            columns = np.frombuffer(key, gaps.indices.dtype)
            if 2 * len(columns) < len(self.columns):
                precision = self._precision - self._information(columns)
            else:
                kept = np.delete(np.arange(len(self.columns)), columns)
                precision = np.eye(self.loadings.shape[1]) + self._information(kept)
            yield np.array(rows), columns, linalg.cholesky(precision, True, check_finite=False)


def _teaching_rows(X: Matrix, rows: Rows) -> Ints:
    """Return distinct rows that have weight: all of them, or an even sample."""
    chosen = np.flatnonzero(rows.weights)
    if rows.groups is not None and len(np.unique(rows.groups[chosen])) >= _FEWEST_GROUPS:
        chosen = np.sort(chosen[np.unique(rows.groups[chosen], return_index=True)[1]])
    labels = label_duplicates(X, np.zeros(X.shape[0]), chosen)
    return evenly_spaced(chosen[np.unique(labels, return_index=True)[1]], _MOST_ROWS)
