"""The ridge regression of each column on all the others, from one decomposition.

Let Z hold the centred columns, and H = Z (Z'Z + αI)⁻¹ Z'. With R = Z - HZ, the regression of column
j on the others, fitted without row i, leaves this error in that row:

    R[i, j] / ((1 - 1/n - H[i, i]) (1 - Z[:, j]'R[:, j] / α) + R[i, j]² / α)

So no cell's prediction depends on that cell. The gaps take their predictions plus simulated errors,
as in stochastic EM, and the regressions are repeated until they settle.
Each column is divided by its error's standard deviation, which
makes the whole a factor model with a noise variance for each column.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ebpredict._numerics.arrays import Floats, Ints, blocks, reciprocal

# The penalty is chosen on at most this many columns.
_MOST_COLUMNS = 128
# The rounds end when the errors' variances fall by less than this share.
_MOST_ROUNDS, _SETTLED = 12, 0.1
# Columns that remove less than this share of each other's variance are taken to be independent.
_LEAST_GAIN = 0.02
# A column with fewer values than this has no regression.
FEWEST_VALUES = 6
# These keep the decomposition well conditioned. Both are in units of a column's variance.
_LEAST_VARIANCE, _LEAST_PENALTY = 1e-6, 0.1
# A new row's fill solves a system with an unknown for each factor, so there is a limit on them.
MOST_FACTORS, _ABOVE_MEDIAN = 64, 1.5
# With this many columns for each row, the errors simulated in one gap hardly reach another.
_WIDE = 5


class ColumnRegressions(NamedTuple):
    """A row is about `centres + loadings @ factors` plus noise, for standard normal factors."""

    centres: Floats
    loadings: Floats  # (columns, factors)
    noises: Floats  # the variances of that noise
    gains: Floats  # the slope of each column on its prediction, from 0 to 1
    errors: Floats  # the mean squared error of the prediction times its gain
    shortfalls: Floats  # the t statistic for lower predictions in the gaps than elsewhere

    @classmethod
    def none(cls, count: int) -> "ColumnRegressions":
        zeros, ones = np.zeros(count), np.ones(count)
        return cls(zeros, np.empty((count, 0)), ones, zeros, ones, zeros)


class _Scaled(NamedTuple):
    """The columns in units of their errors, centred, and read a block at a time to save memory."""

    Z: Floats
    scales: Floats
    errors: np.ndarray  # simulated, as ±1 in the gaps and 0 elsewhere

    def __call__(self, columns: Ints | slice) -> Floats:
        scaled = self.Z[:, columns] / self.scales[columns]
        scaled += self.errors[:, columns]
        scaled -= scaled.mean(axis=0)
        return scaled

    def row_axes(self) -> tuple[Floats, Floats]:
        """Return the eigenvectors of the rows' Gram matrix and its eigenvalues, largest first."""
        n, p = self.Z.shape
        if n > p:
            axes, values, _ = linalg.svd(self(slice(None)), False, lapack_driver="gesvd")
            return axes, values**2
        gram = np.zeros((n, n))
        for block in blocks(p, n):
            part = self(block)
            gram += part @ part.T
        eigenvalues, axes = np.linalg.eigh(gram)
        return np.ascontiguousarray(axes[:, ::-1]), np.maximum(eigenvalues[::-1], 0.0)


def regress_columns(Z: Floats, missing: np.ndarray) -> ColumnRegressions:
    """Fit the regressions to standardised columns with 0 in their gaps, and fill those in Z."""
    n, p = Z.shape
    found, step, rng = ColumnRegressions.none(p), 1.0, np.random.default_rng(0)
    for number in range(_MOST_ROUNDS if p > 1 and n >= FEWEST_VALUES else 0):
        # Without their errors, the fills would give away the very cells that they came from.
        signs = (2 * rng.integers(2, size=Z.shape, dtype=np.int8) - 1) * (missing & (number > 0))
        scaled = _Scaled(Z, np.sqrt(found.errors), signs)
        axes, eigenvalues = scaled.row_axes()
        penalty, gain = _best_penalty(scaled, missing, axes, eigenvalues)
        if number == 0 and gain < _LEAST_GAIN:
            break
        before, found = found, _round(scaled, missing, axes, eigenvalues, penalty, step)
        is_settled = np.mean(np.log(before.errors / found.errors)) < _SETTLED
        # The last round is averaged with the one before, unless the fills hardly felt their errors.
        if step < 1 or (is_settled and (number or not missing.any()) and p > _WIDE * n):
            break
        step = 0.5 if number and is_settled else 1.0
    return found


def _round(
    scaled: _Scaled,
    missing: np.ndarray,
    axes: Floats,
    eigenvalues: Floats,
    penalty: float,
    step: float,
) -> ColumnRegressions:
    """Fit all the regressions once, and move the fills that share of the way to the predictions.

    (Z'Z + αI) / n is kept as the leading factors' loadings, and a variance for each column.
    """
    (Z, scales, _), (n, p) = scaled, missing.shape
    # In wide data most eigenvalues are noise, which is as well kept in the columns' variances.
    least = max(1e-3 * penalty, _ABOVE_MEDIAN * np.median(eigenvalues) * (p > n))
    n_kept = min(MOST_FACTORS, int(np.count_nonzero(eigenvalues > least)))
    centres, loadings, terms = Z.mean(axis=0), np.empty((p, n_kept)), np.empty((4, p))
    for block in blocks(p, n):
        said = scaled(block)
        rotated, own, gaps = axes.T @ said, Z[:, block], missing[:, block]
        loadings[block] = (rotated[:n_kept] * scales[block]).T / np.sqrt(n)
        terms[0, block] = (np.sum(rotated[n_kept:] ** 2, axis=0) + penalty) * scales[block] ** 2 / n
        said -= _left_out_errors(rotated, axes, eigenvalues, penalty)
        said *= scales[block]
        said += centres[block]
        terms[1:, block] = judge_predictions(own, said, gaps)
        rows, columns = np.nonzero(gaps)
        fills = terms[1, block][columns] * said[rows, columns]
        own[rows, columns] += step * (fills - own[rows, columns])
    return ColumnRegressions(centres, loadings, *terms)


def _left_out_errors(rotated: Floats, axes: Floats, eigenvalues: Floats, penalty: float) -> Floats:
    """Return the errors of the module's formula for some columns, given as `axes.T @ columns`."""
    inverses = 1 / (eigenvalues + penalty)
    residuals = (axes * (penalty * inverses)) @ rotated
    rows, columns = (
        1 - 1 / len(axes) - axes**2 @ (eigenvalues * inverses),
        1 - inverses @ rotated**2,
    )
    denominators = np.outer(np.maximum(rows, 1e-14), np.maximum(columns, 1e-14))
    denominators += residuals**2 / penalty
    return residuals / denominators


def _best_penalty(
    scaled: _Scaled, missing: np.ndarray, axes: Floats, eigenvalues: Floats
) -> tuple[float, float]:
    """Return the penalty with the least mean log error, and how far that is below the means'."""
    usable = np.flatnonzero(((~missing).sum(axis=0) >= FEWEST_VALUES) & scaled.Z.any(axis=0))
    if not len(usable):
        return np.inf, 0.0
    chosen = usable[:: -(-len(usable) // _MOST_COLUMNS)]
    rotated, seen, top = axes.T @ scaled(chosen), ~missing[:, chosen], eigenvalues[0]

    def loss(penalty: float) -> float:
        squares = np.sum(seen * _left_out_errors(rotated, axes, eigenvalues, penalty) ** 2, axis=0)
        return float(np.mean(np.log(squares + 1e-300)))

    # A penalty far below the smallest eigenvalue of wide data changes nothing.
    least = max(_LEAST_PENALTY, 1e-11 * top, eigenvalues[-2] / 30 * (len(axes) == len(eigenvalues)))
    penalties = np.geomspace(least, 3 * top, 3 + int(np.log(3 * top / least)))
    losses = [loss(penalty) for penalty in penalties]
    return float(penalties[np.argmin(losses)]), loss(1e6 * top) - min(losses)


def judge_predictions(Z: Floats, said: Floats, missing: np.ndarray) -> Floats:
    """Return the last three fields of `ColumnRegressions`, given the predictions of all cells."""
    counts, seen = (~missing).sum(axis=0), said * ~missing
    products, squares = np.einsum("ij,ij->j", seen, Z), np.einsum("ij,ij->j", seen, seen)
    is_enough = (counts >= FEWEST_VALUES) & Z.any(axis=0)
    gains = np.clip(products * reciprocal(squares), 0.0, 1.0) * is_enough
    totals = np.einsum("ij,ij->j", Z * ~missing, Z)
    errors = (totals - gains * (2 * products - gains * squares)) / np.maximum(counts - 1, 1)
    errors = np.where(is_enough, np.maximum(errors, _LEAST_VARIANCE), 1.0)
    excess = seen.sum(axis=0) - counts * said.mean(axis=0)
    spreads = said.std(axis=0) * np.sqrt(counts * (1 - counts / len(Z)))
    return np.array([gains, errors, excess * reciprocal(spreads) * is_enough])
