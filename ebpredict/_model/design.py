"""From validated input to the regression problem that the posterior is defined on.

The intercept and the forced columns are projected out, and the candidates and the response are
brought to unit norm. Later stages never see the user's units; `Units` leads back to them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ebpredict._model.repeats import count_observations
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.least_squares import DEPENDENCE_TOLERANCE, empty_basis, rebuild

# Variation below this share of a column's magnitude is rounding error.
_ROUNDING = 8 * np.finfo(np.float64).eps
# Residual sums of squares are differences of numbers up to 1, so smaller ones are not resolved.
RSS_FLOOR = 1e-14


@dataclass(frozen=True)
class Units:
    """The map between the user's features and the design's columns.

    A row x has the fixed coordinates ``g = (x[forced] - forced_centres) @ forced_inverse`` and
    the design coordinates ``(x[features] - centres) / scales - g @ loadings``.
    """

    n_features: int
    features: Ints
    centres: Floats
    scales: Floats
    loadings: Floats  # (forced, features)
    forced: Ints  # an independent subset of the forced columns
    forced_centres: Floats
    forced_inverse: Floats
    forced_scores: Floats  # the scaled response along the fixed coordinates
    intercept_norm: float  # 1 / sqrt(observations), or 0 with no intercept
    y_centre: float
    y_scale: float

    def variance(self, scaled: float) -> float:
        """A variance of the design's response, in the units of y."""
        return scaled * self.y_scale * self.y_scale


@dataclass(frozen=True)
class Design:
    """Candidate columns and a response, whose inner products are all that matters."""

    columns: Floats  # (candidates, rows): each column is contiguous
    response: Floats
    n_observations: float
    dof: float  # observations less the intercept and the forced columns
    units: Units


class _Standardised(NamedTuple):
    vectors: Floats  # unit norm, or zero where nothing but rounding varies
    centres: Floats
    spreads: Floats  # root mean squares; 0 for the zero vectors


def build_design(
    X: Matrix,
    y: Floats,
    weights: Floats,
    *,
    fit_intercept: bool,
    forced: Ints,
    eligible: Ints,
    noise_known: bool,
) -> Design:
    """Centre, scale and project the data, making one float64 copy of X."""
    rows = slice(None) if weights.all() else np.flatnonzero(weights)
    shares = weights[rows] / weights.sum()

    def standardise(features: Ints) -> _Standardised:
        return _standardise(dense(_take(X, features)[rows]).T, shares, fit_intercept)

    fixed = standardise(forced)
    independent, axes, inverse = _orthonormalise(fixed.vectors)

    columns = np.empty((len(eligible), len(shares)))
    centres, spreads = np.empty((2, len(eligible)))
    loadings = np.empty((len(eligible), len(axes)))
    features = np.empty_like(eligible)
    count = 0
    for block in blocks(len(eligible), len(shares), at_least=8):
        part, part_loadings = _project_out(standardise(eligible[block]), axes)
        varies = np.flatnonzero(part.spreads)
        into = slice(count, count + len(varies))
        np.take(part.vectors, varies, axis=0, out=columns[into], mode="clip")
        centres[into], spreads[into] = part.centres[varies], part.spreads[varies]
        loadings[into], features[into] = part_loadings[varies], eligible[block][varies]
        count = into.stop

    n_fixed = fit_intercept + len(axes)
    n_observations = count_observations(
        X, y, weights, n_fixed=n_fixed, n_candidates=count, noise_known=noise_known
    )
    root_n = np.sqrt(n_observations)
    target = _standardise(y[None, rows], shares, fit_intercept)
    forced_scores = axes @ target.vectors[0]
    response = target.vectors[0] - forced_scores @ axes
    # A constant response has no spread to serve as its unit.
    y_spread = target.spreads[0] or abs(target.centres[0]) or 1.0
    units = Units(
        n_features=X.shape[1],
        features=features[:count],
        centres=centres[:count],
        scales=spreads[:count] * root_n,
        loadings=loadings[:count].T,
        forced=forced[independent],
        forced_centres=fixed.centres[independent],
        forced_inverse=inverse / (fixed.spreads[independent, None] * root_n),
        forced_scores=forced_scores,
        intercept_norm=float(fit_intercept / root_n),
        y_centre=float(target.centres[0]),
        y_scale=float(y_spread * root_n),
    )
    columns = columns[:count]
    if len(response) > 2 * (count + 1):
        columns, response = compress(columns, response)
    return Design(
        frozen(columns), frozen(response), n_observations, n_observations - n_fixed, units
    )


def _take(X: Matrix, features: Ints) -> Matrix:
    """The given ascending columns; a run of them is sliced, which spares a slow gather."""
    if len(features) and features[-1] - features[0] == len(features) - 1:
        return X[:, features[0] : features[-1] + 1]
    return X[:, features]


def _standardise(raw: Floats, shares: Floats, centre: bool) -> _Standardised:
    vectors = np.array(raw, order="C")
    magnitudes = np.maximum(vectors.max(axis=1), -vectors.min(axis=1))
    # Dividing by a power of two is exact, and keeps the squares below from overflowing.
    powers = np.ldexp(1.0, np.clip(np.frexp(magnitudes)[1], -1000, 1000))
    vectors *= (1.0 / powers)[:, None]
    centres = np.zeros(len(vectors))
    # The second pass removes the rounding error of the first, for columns far from zero.
    for _ in range(2 if centre else 0):
        shift = vectors @ shares
        vectors -= shift[:, None]
        centres += shift
    vectors *= np.sqrt(shares)
    spreads = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    spreads[spreads <= _ROUNDING * np.abs(centres)] = 0.0
    vectors *= _reciprocal(spreads)[:, None]
    return _Standardised(vectors, centres * powers, spreads * powers)


def _project_out(part: _Standardised, axes: Floats) -> tuple[_Standardised, Floats]:
    """What the forced columns leave of each vector, and how much of them was taken."""
    loadings = part.vectors @ axes.T
    if not len(axes):
        return part, loadings
    vectors = part.vectors - loadings @ axes
    norms = np.linalg.norm(vectors, axis=1)
    norms[norms**2 <= DEPENDENCE_TOLERANCE] = 0.0
    factors = _reciprocal(norms)[:, None]
    return _Standardised(vectors * factors, part.centres, part.spreads * norms), loadings * factors


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _orthonormalise(vectors: Floats) -> tuple[Ints, Floats, Floats]:
    """The vectors that add to the span of earlier ones, axes for it, and the map to them."""
    count, n_rows = vectors.shape
    basis = empty_basis(count, n_rows, np.arange(count))
    rank = rebuild(basis, count, frozen(vectors), frozen(np.zeros(n_rows)), frozen(np.ones(n_rows)))
    return basis.members[:rank], basis.axes[:rank, :n_rows], basis.inverse[:rank, :rank]


def compress(columns: Floats, response: Floats) -> tuple[Floats, Floats]:
    """Rotate a tall problem into p + 1 rows, so that no later cost depends on n."""
    width = len(columns) + 1
    triangle = np.empty((0, width))
    for block in blocks(len(response), width, at_least=8 * width):
        stacked = np.vstack([triangle, np.vstack([columns[:, block], response[block]]).T])
        triangle = linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
    return triangle[:, :-1].T, triangle[:, -1]
