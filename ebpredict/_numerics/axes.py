"""A few directions among many columns, written in terms of a matrix that others share."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ebpredict._numerics.arrays import Floats, Ints, find_among, reciprocal

# A direction with less than this share of the largest squared length is rounding error.
LEAST_SHARE = 1e-10


@dataclass(frozen=True)
class Axes:
    """The columns of ``[basis[places] * stretches[:, None], others.T] @ mixing``."""

    basis: Floats
    places: Ints
    stretches: Floats
    others: Floats
    mixing: Floats

    @classmethod
    def spanning(
        cls,
        basis: Floats,
        known: Ints,
        wanted: Ints,
        stretches: Floats,
        others: Floats | None = None,
    ) -> "Axes":
        """Return orthonormal axes for the `wanted` columns. `basis` has a row for each `known` one.

        A column that is not known is 0 in the basis. With no basis, there are no axes.
        """
        is_known, found = find_among(known, wanted)
        if not is_known.any() or not basis.shape[1]:
            nothing = np.empty((0, 0))
            return cls(nothing, found[:0], np.empty(0), nothing, nothing)
        places = np.zeros(len(wanted), dtype=np.int64)
        places[is_known] = found
        others = np.empty((0, len(wanted))) if others is None else others
        axes = cls(
            basis, places, stretches * is_known, others, np.eye(basis.shape[1] + len(others))
        )
        vectors = axes.matrix(len(wanted))
        units = reciprocal(np.linalg.norm(vectors, axis=0))
        squares, turns = linalg.eigh((vectors * units).T @ (vectors * units))
        kept = squares > LEAST_SHARE * squares[-1]
        return axes.mixed(units[:, None] * turns[:, kept] / np.sqrt(squares[kept]))

    def mixed(self, mixing: Floats) -> "Axes":
        return replace(self, mixing=self.mixing @ mixing)

    def matrix(self, n_columns: int) -> Floats:
        """Return the axes, with zeros for any further columns up to that many."""
        matrix = np.zeros((n_columns, self.mixing.shape[1]))
        vectors = np.hstack([self.basis[self.places] * self.stretches[:, None], self.others.T])
        matrix[: len(vectors)] = vectors @ self.mixing
        return matrix
