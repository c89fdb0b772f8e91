"""Scaling columns to unit norm, after projecting out the intercept and the forced columns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebpredict._design.whitening import Whitening
from ebpredict._numerics.arrays import Floats, Ints, Matrix, reciprocal
from ebpredict._numerics.least_squares import DEPENDENCE_TOLERANCE

# Variation below this share of a column's magnitude is rounding error.
_ROUNDING = 8 * np.finfo(np.float64).eps


class Standardised(NamedTuple):
    vectors: Floats  # of unit norm, or zero if the only variation left is rounding error
    centres: Floats
    spreads: Floats  # root mean squares; 0 for the zero vectors
    loadings: Floats  # (vectors, axes): the projection on each forced axis, divided by the spread


@dataclass(frozen=True)
class Standardiser:
    whitening: Whitening
    centre: bool
    axes: Floats  # orthonormal rows that span the forced columns; then shorter ones, see `shrunk`
    gains: Floats | float = 1.0  # on the projection along each axis

    def __call__(self, raw: Matrix) -> Standardised:
        """Centre, whiten, project and scale each row of `raw`, which holds a column of the data."""
        vectors, powers = np.array(raw, dtype=np.float64, order="C"), np.ones(len(raw))
        with np.errstate(over="ignore"):
            squares = np.einsum("ij,ij->i", vectors, vectors)
        if (extreme := (squares < 1e-100) | (squares > 1e100)).any():
            # Dividing by a power of two is exact, and keeps the squares below within range.
            exponents = np.frexp(np.abs(vectors[extreme]).max(axis=1))[1]
            powers[extreme] = np.ldexp(1.0, np.clip(exponents, -1000, 1000))
            vectors[extreme] /= powers[extreme, None]
        centres = np.zeros(len(vectors))
        if self.centre:
            centres = vectors @ self.whitening.shares
            vectors -= centres[:, None]
            # A second pass removes the rounding error of the first, for columns far from zero.
            shifts = vectors @ self.whitening.shares
            if (np.abs(shifts) > 1e-13 * np.abs(vectors[:, 0])).any():
                vectors -= shifts[:, None]
                centres += shifts
        self.whitening.apply(vectors)
        spreads = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        spreads[spreads <= _ROUNDING * np.abs(centres)] = 0.0
        loadings = vectors @ self.axes.T
        if len(self.axes):
            vectors -= (loadings * self.gains) @ self.axes
            left = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
            spreads = left * ((left**2 > DEPENDENCE_TOLERANCE * spreads**2) & (spreads > 0))
        factors = reciprocal(spreads)[:, None]
        vectors *= factors
        return Standardised(vectors, centres * powers, spreads * powers, loadings * factors)

    def plainly(self, raw: Matrix) -> Floats:
        """Return the standardised vectors without projecting out the forced columns."""
        return replace(self, axes=self.axes[:0], gains=1.0)(raw).vectors

    def shrunk(self, effects: Floats) -> tuple["Standardiser", Floats, Floats]:
        """Add axes for random effects, whose vectors are the rows of `effects` in noise units.

        They give the rows the covariance V = I + BB'. Its inverse is I - AA' for orthogonal axes A
        that are shorter than 1, and taking part of the projection on those multiplies by V^(-1/2).
        Also return the effects' projections on the earlier axes, and the map from B to A.
        """
        along = effects @ self.axes.T
        effects = effects - along @ self.axes
        eigenvalues, turns = np.linalg.eigh(effects @ effects.T)
        roots = np.sqrt(1 + eigenvalues.clip(0))
        axes, gains = (
            np.vstack([self.axes, turns.T @ effects / roots[:, None]]),
            roots / (1 + roots),
        )
        gains = np.append(np.ones(len(self.axes)), gains)
        return replace(self, axes=axes, gains=gains), along, turns / roots

    @property
    def n_flat(self) -> int:
        """The number of axes that are projected out in full."""
        return int(np.sum(np.broadcast_to(self.gains, len(self.axes)) == 1))


def orthonormalise(vectors: Floats) -> tuple[Ints, Floats, Floats]:
    """Apply Gram-Schmidt to the rows of `vectors`, skipping those that depend on earlier ones.

    Each row must have norm 1 or 0. Return the indices `kept`, the orthonormal rows `axes`, and the
    triangular matrix `inverse` for which ``axes = inverse.T @ vectors[kept]``.
    """
    axes, inverse = np.empty(vectors.shape), np.zeros((len(vectors), len(vectors)))
    kept: list[int] = []
    for index, vector in enumerate(vectors):
        rank, coordinates = len(kept), np.zeros(len(kept))
        # A second pass restores the orthogonality that the first loses to cancellation.
        for _ in range(2):
            along = axes[:rank] @ vector
            vector, coordinates = vector - along @ axes[:rank], coordinates + along
        if (remainder := vector @ vector) > DEPENDENCE_TOLERANCE:
            axes[rank] = vector / np.sqrt(remainder)
            column = np.append(-inverse[:rank, :rank] @ coordinates, 1.0)
            inverse[: rank + 1, rank] = column / np.sqrt(remainder)
            kept.append(index)
    rank = len(kept)
    return np.array(kept, dtype=np.int64), axes[:rank], inverse[:rank, :rank]
