"""The factor model of the columns, which fills gaps and says how uncertain the fills are.

A row's scores z are normal, with the covariance WW' + diag(noises) for the loadings W. Given the
observed columns O, the factors have the precision Λ = I + W_O' diag(noises_O)⁻¹ W_O, which gives
the mean and the covariance of the gaps.

Loadings that come from n rows are noisy, and by chance each column seems to add 1/n to Λ. Many
unrelated columns would then pass for knowledge of a factor whose own columns are all missing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from ebpredict._data.columns.column_regressions import regress_columns
from ebpredict._data.columns.margins import Margins
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, cells, dense, evenly_spaced
from ebpredict._numerics.lazy import lazy

# A model is learnt from at most this many rows, since their time grows with its square.
MOST_ROWS = 500
# A replicate would predict its twin too well, so with this many groups each gives only one row.
FEWEST_GROUPS = 20


@dataclass(frozen=True)
class FactorModel:
    """Each array has an entry for each of `columns`, in scores. See `ColumnRegressions`."""

    columns: Ints  # of the encoded matrix
    margins: Margins
    centres: Floats
    loadings: Floats
    noises: Floats  # infinite for a column that says nothing of the factors
    gains: Floats
    errors: Floats  # the variance of a gap that is the only one in its row
    chance: float = 0.0  # what each column adds to Λ by chance
    # If known, the covariance of each column's remainder with the fitted score's, standardised.
    along_fit: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def by_regressions(
        cls, X: Matrix, columns: Ints, rows: Rows
    ) -> tuple["FactorModel", Ints, Floats, Floats]:
        """Return a model, the rows that taught it, their filled scores, and the shortfalls.

        This one fills the training rows. Its factors can describe single rows, so it is not kept.
        """
        margins, chosen = Margins.of(X, columns, rows.weights), teaching_rows(X, rows)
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

    def fill(self, scores: Floats) -> Floats:
        """Replace each NaN by its mean, given the rest of its row. Return all cells' variances."""
        missing = np.isnan(scores)
        pulls = np.where(missing, 0.0, scores - self.centres) / self.noises @ self.loadings
        scores[missing] = 0.0
        variances = missing * self.own_variances
        for rows, gaps, axes, gains, spreads in self._patterns(sparse.csr_array(missing)):
            loadings = self.gains[gaps, None] * self.loadings[gaps] @ axes
            said = (pulls[rows] @ axes * gains) @ loadings.T
            scores[np.ix_(rows, gaps)] = self.gains[gaps] * self.centres[gaps] + said
            variances[np.ix_(rows, gaps)] += loadings**2 @ spreads
        return np.minimum(variances, 1.0)

    def variances(self, gaps: sparse.csr_array, slopes: Floats) -> Floats:
        """Return the variance that each row's gaps give to `scores @ slopes`, of shape (rows, k).

        `gaps` holds a factor on each gap's standard deviation.
        """
        found = gaps.power(2) @ (self.own_variances[:, None] * slopes**2)
        if len(self.along_fit):
            # A few columns that share an effect are too few for a factor, but their gaps add up.
            terms = self.along_fit[:, None] * slopes
            found += np.maximum((gaps @ terms) ** 2 - gaps.power(2) @ terms**2, 0.0)
        for rows, columns, axes, _, spreads in self._patterns(gaps):
            # Rows with the same gaps differ in their factors only where a value may be censored.
            places = gaps.indptr[rows, None] + np.arange(len(columns))
            factors = gaps.data[places].mean(axis=0) * self.gains[columns]
            sums = self.loadings[columns].T @ (factors[:, None] * slopes[columns])
            found[rows] += spreads @ (axes.T @ sums) ** 2
        return found

    def _information(self, columns: Ints | slice) -> Floats:
        whitened = self.loadings[columns] / np.sqrt(self.noises[columns])[:, None]
        return whitened.T @ whitened

    @lazy
    def _precision(self) -> Floats:
        return np.eye(self.loadings.shape[1]) + self._information(slice(None))

    def _patterns(
        self, gaps: sparse.csr_array
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats, Floats]]:
        """Yield the rows that have the same gaps, those columns, and the eigenvectors of Λ.

        Then come, along each of those, the factors' slope on the pulls, and their variance.
        """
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
            seen, axes = np.linalg.eigh(precision)
            seen = np.maximum(seen - 1, 0.0)
            real = np.maximum(seen - self.chance * (len(self.columns) - len(columns)), 0.0)
            shares = np.divide(real, seen, out=np.ones(len(seen)), where=real < seen)
            spreads = 1 / (1 + shares * real)
            # The columns' gains were measured with the plain slopes, so those are the most.
            yield (
                np.array(rows),
                columns,
                axes,
                np.minimum(shares * spreads, 1 / (1 + seen)),
                spreads,
            )


def teaching_rows(X: Matrix, rows: Rows) -> Ints:
    """Return distinct rows that have weight: all of them, or an even sample."""
    chosen = np.flatnonzero(rows.weights)
    if rows.groups is not None and len(np.unique(rows.groups[chosen])) >= FEWEST_GROUPS:
        chosen = np.sort(chosen[np.unique(rows.groups[chosen], return_index=True)[1]])
    labels = label_duplicates(X, np.zeros(X.shape[0]), chosen)
    return evenly_spaced(chosen[np.unique(labels, return_index=True)[1]], MOST_ROWS)
