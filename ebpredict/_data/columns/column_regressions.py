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

from ebpredict._numerics.arrays import Floats, blocks, reciprocal

# The penalty is chosen on at most this many columns.
_MOST_COLUMNS = 128
# The rounds end when the errors' variances fall by less than this share.
_MOST_ROUNDS, _SETTLED = 12, 0.1
# Columns that remove less than this share of each other's variance are taken to be independent.
_LEAST_GAIN = 0.02
# A column with fewer values than this has no regression.
_FEWEST_VALUES = 6
# These keep the decomposition well conditioned. Both are in units of a column's variance.
_LEAST_VARIANCE, _LEAST_PENALTY = 1e-6, 0.1
# A new row's fill solves a system of this size at most.
MOST_FACTORS = 64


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


def regress_columns(Z: Floats, missing: np.ndarray) -> ColumnRegressions:
    """Fit the regressions to standardised columns with 0 in their gaps, and fill those in Z."""
    n, p = Z.shape
    found, step = ColumnRegressions.none(p), 1.0
    rng, (gap_rows, gap_columns) = np.random.default_rng(0), np.nonzero(missing)
    for number in range(_MOST_ROUNDS if p > 1 and n >= _FEWEST_VALUES else 0):
        scales, scaled = np.sqrt(found.errors), Z - (centres := Z.mean(axis=0))
        scaled /= scales
        # Without their errors, the fills would give away the very cells that they came from.
        scaled[gap_rows, gap_columns] += rng.standard_normal(len(gap_rows)) * (number > 0)
        scaled -= scaled.mean(axis=0)
        axes, eigenvalues = _row_axes(scaled)
        penalty, gain = _best_penalty(scaled, missing, axes, eigenvalues)
        if number == 0 and gain < _LEAST_GAIN:
            break
        terms = np.empty((3, p))
        for block in blocks(p, n):
            own, gaps = Z[:, block], missing[:, block]
            errors = _left_out_errors(axes.T @ scaled[:, block], axes, eigenvalues, penalty)
            said = centres[block] + scales[block] * (scaled[:, block] - errors)
            terms[:, block] = gains, _, _ = _judged(own, said, gaps)
            own += step * (gains * said - own) * gaps
        fall = np.mean(np.log(found.errors / terms[1]))
        loadings, noises = _factors(scaled, axes, eigenvalues, penalty)
        found = ColumnRegressions(centres, loadings * scales[:, None], noises * scales**2, *terms)
        if step < 1 or (fall < _SETTLED and not missing.any()):
            break
        # The last round is averaged with the one before, which halves the noise in the fills.
        step = 0.5 if number and fall < _SETTLED else 1.0
    return found


def _row_axes(Z: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvectors of ZZ' that Z spans, and their eigenvalues, the largest first."""
    if Z.shape[0] > Z.shape[1]:
        axes, values, _ = linalg.svd(Z, full_matrices=False, lapack_driver="gesvd")
        return axes, values**2
    eigenvalues, axes = linalg.eigh(Z @ Z.T, driver="evd")
    return np.ascontiguousarray(axes[:, ::-1]), np.maximum(eigenvalues[::-1], 0.0)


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
    Z: Floats, missing: np.ndarray, axes: Floats, eigenvalues: Floats
) -> tuple[float, float]:
    """Return the penalty with the least mean log error, and how far that is below the means'."""
    usable = np.flatnonzero(((~missing).sum(axis=0) >= _FEWEST_VALUES) & Z.any(axis=0))
    if not len(usable):
        return np.inf, 0.0
    chosen = usable[:: -(-len(usable) // _MOST_COLUMNS)]
    rotated, seen, top = axes.T @ Z[:, chosen], ~missing[:, chosen], eigenvalues[0]

    def loss(penalty: float) -> float:
        squares = np.sum(seen * _left_out_errors(rotated, axes, eigenvalues, penalty) ** 2, axis=0)
        return float(np.mean(np.log(squares + 1e-300)))

    # A penalty far below the smallest eigenvalue of wide data changes nothing.
    least = max(_LEAST_PENALTY, 1e-11 * top, eigenvalues[-2] / 30 * (len(axes) == len(eigenvalues)))
    penalties = np.geomspace(least, 3 * top, 3 + int(np.log(3 * top / least)))
    losses = [loss(penalty) for penalty in penalties]
    return float(penalties[np.argmin(losses)]), loss(1e6 * top) - min(losses)


def _judged(Z: Floats, said: Floats, missing: np.ndarray) -> Floats:
    """Return the last three fields of `ColumnRegressions`, given the predictions of all cells."""
    counts, seen = (~missing).sum(axis=0), said * ~missing
    products, squares = np.einsum("ij,ij->j", seen, Z), np.einsum("ij,ij->j", seen, seen)
    is_enough = (counts >= _FEWEST_VALUES) & (np.ptp(Z, axis=0) > 0)
    gains = np.clip(products * reciprocal(squares), 0.0, 1.0) * is_enough
    errors = np.sum((Z * ~missing - gains * seen) ** 2, axis=0) / np.maximum(counts - 1, 1)
    errors = np.where(is_enough, np.maximum(errors, _LEAST_VARIANCE), 1.0)
    excess = seen.sum(axis=0) - counts * said.mean(axis=0)
    spreads = said.std(axis=0) * np.sqrt(counts * (1 - counts / len(Z)))
    return np.array([gains, errors, excess * reciprocal(spreads) * is_enough])


def _factors(Z: Floats, axes: Floats, eigenvalues: Floats, penalty: float) -> tuple[Floats, Floats]:
    """Write (Z'Z + αI) / n as the leading factors' loadings, and a variance for each column."""
    n_kept = min(MOST_FACTORS, int(np.count_nonzero(eigenvalues > 1e-3 * penalty)))
    loadings = Z.T @ axes[:, :n_kept]
    left = np.einsum("ij,ij->j", Z, Z) - np.einsum("ij,ij->i", loadings, loadings)
    return loadings / np.sqrt(len(Z)), (np.maximum(left, 0.0) + penalty) / len(Z)
