"""How unusual a new row is beside the training rows.

A row has three squared distances. Two come from the factor model: within its components, and away
from them (Hotelling's T² and the residual Q). One cell among thousands moves neither, so the third
weighs each column by how much the model rests on it. Held-out rows give their distributions.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betainc

from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.margins import Margins
from ebpredict._data.frames import named_rows
from ebpredict._data.messages import labelled, warn
from ebpredict._data.training import SharedLoadings
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    dense,
    evenly_spaced,
    run_or_index,
)

# Beyond the held-out rows, a p-value falls with this power of the squared distance. A normal tail
# would be far too thin for real data.
_TAIL = 4.0
# Smaller distances are rounding error.
_LEAST_DISTANCE = 1e-8
_N_KNOTS = 20
# The warning is for what chance gives this seldom: one row's p-value, or the median of many. A
# subgroup is no random sample, so that median must also lie beyond all but a few held-out rows.
_SELDOM, _BEYOND = 1e-5, 3
# It needs so many training rows, and projects no more than so many new ones on the components.
_FEWEST_ROWS, _MOST_PROJECTED = 10, 500


def factor_distances(Z: Floats, loadings: Floats, weights: Floats) -> Floats:
    """Return T² and Q, for centred scores and a weight on each cell's squared residual."""
    variances = np.sum(loadings**2, axis=0)
    factors = Z @ loadings / variances
    squares = (Z - factors @ loadings.T) ** 2 * weights
    counts = np.maximum(np.count_nonzero(weights, axis=1), 1)
    return np.array([np.sum(factors**2, axis=1), squares.sum(axis=1) / counts])


def left_out_precisions(Z: Floats, n_rows: int) -> Floats:
    """Return the inverse of each standardised column's variance without the cell's own row."""
    others = max(n_rows - 1, 1)
    return 1 / np.maximum((n_rows - Z**2 * n_rows / others) / others, 0.25)


@dataclass(frozen=True)
class Typicality:
    is_counted: np.ndarray  # which of the factor model's columns enter Q
    columns: Ints  # those of the third distance
    margins: Margins
    weights: Floats
    levels: Floats  # descending p-values
    knots: Floats  # (3, levels): the log distances that have them
    n_tests: float  # how many independent tests the three distances amount to

    @classmethod
    def learn(
        cls, X: Matrix, shared: SharedLoadings, columns: Ints, margins: Margins, sizes: Floats
    ) -> "Typicality":
        """`sizes` has the variance that each of `columns` gives the model's score."""
        n, weights = len(shared.rows), sizes / (sizes.sum() or 1.0)
        weighted = np.empty(n)
        for block in blocks(n, X.shape[1], at_least=8):
            Z = margins.unclipped(dense(X[shared.rows[block]][:, columns]))
            weighted[block] = Z**2 * left_out_precisions(Z, n) @ weights * (n / max(n - 1, 1)) ** 2
        distances = np.vstack([shared.distances, weighted])
        ranks = np.unique(np.geomspace(1, n, _N_KNOTS).round().astype(np.int64))[::-1]
        knots = np.sort(np.log(distances + _LEAST_DISTANCE))[:, n - ranks]
        single = cls(shared.is_counted, columns, margins, weights, ranks / (n + 1), knots, 1.0)
        # The least of k independent p-values has E[-log(1 - p)] = 1/k.
        mean = -np.log1p(-single._combined(distances).clip(max=n / (n + 1))).mean()
        return replace(single, n_tests=float(np.clip(1 / mean, 1, 3)))

    def p_values(self, rows: Filled, model: FactorModel, projected: Ints) -> Floats:
        """Only the `projected` rows are judged by all three distances."""
        distances, width = np.zeros((3, rows.X.shape[0])), rows.X.shape[1]
        for block in blocks(rows.X.shape[0], width, at_least=8):
            distances[2, block] = self._scores(rows.X[block]) ** 2 @ self.weights
        for some in (projected[block] for block in blocks(len(projected), width, at_least=32)):
            Z = model.margins.scores(dense(rows.X[some][:, run_or_index(model.columns)]))
            is_seen = np.broadcast_to(self.is_counted, Z.shape)
            if rows.missing is not None:
                # The held-out rows' gaps were filled as if they were missing at random.
                Z[is_gap := rows.missing[some].toarray()[:, model.columns]] = np.nan
                is_seen = is_seen & ~is_gap
                model.fill(Z)
            Z = (Z - model.centres) * self.is_counted
            distances[:2, some] = factor_distances(Z, model.loadings.astype(float), is_seen * 1.0)
        return self._combined(distances)

    def warn_if_atypical(self, rows: Filled, model: FactorModel, X: Any, labels: Any) -> None:
        """X is the user's own, with any row labels."""
        sample = evenly_spaced(np.arange(rows.X.shape[0]), _MOST_PROJECTED)
        p = self.p_values(rows, model, sample)
        n_rows, limit = round(1 / self.levels[-1]) - 1, _SELDOM
        low = np.clip(_BEYOND * self.n_tests * self.levels[-1], 0.01, 0.15)
        if (median := np.median(p[sample])) < low:
            # Rows that hardly differ count as three. The training rows are a sample too.
            variances = self._scores(rows.X[sample]).var(axis=0)
            spread = min(2 * variances.sum() / max(len(variances), 1), 1.0)
            half = min(4 + len(sample) * spread, len(sample) + 1, n_rows) / 2
            limit = low if betainc(half, half, median) < _SELDOM else _SELDOM
        if n_rows >= _FEWEST_ROWS and len(unusual := np.flatnonzero(p < limit)):
            parts = (self._scores(rows.X[unusual[:32]]) ** 2 * self.weights).max(axis=0)
            blamed = np.argsort(-parts, kind="stable")[: np.sum(parts > np.exp(self.knots[2, -1]))]
            where = f", above all in {labelled('column', self.columns[blamed], labels)}"
            warn(
                f"X is unlike the training rows in {named_rows(unusual, X)}"
                f"{where * bool(len(blamed))}, so those predictions rest on little evidence. Check "
                "the values, their units and their preprocessing. typicality(X) scores each row."
            )

    def _scores(self, X: Matrix) -> Floats:
        return self.margins.unclipped(dense(X[:, run_or_index(self.columns)]))

    def _combined(self, distances: Floats) -> Floats:
        # The margin gives a distance that many rows share the p-value of the first of them.
        logs = np.log(distances + _LEAST_DISTANCE) - 1e-6
        singles = [
            np.interp(values, knots, self.levels, left=1.0)
            * np.exp(-_TAIL * np.maximum(values - knots[-1], 0.0))
            for values, knots in zip(logs, self.knots, strict=True)
        ]
        with np.errstate(divide="ignore"):
            return -np.expm1(self.n_tests * np.log1p(-np.min(singles, axis=0)))
