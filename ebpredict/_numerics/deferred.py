"""Columns that are rotated only on demand.

Rotating all of them costs rows² × columns, and a run that only predicts needs only a few.
"""

from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._numerics.columns import AnyColumns, Columns


@dataclass(frozen=True)
class Deferred:
    """A stand-in for ``base @ rotation`` in products. Only the `known` columns can be indexed."""

    base: AnyColumns
    rotation: Floats
    known: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    values: Floats | None = None
    # This makes numpy hand `array @ self` over to `__rmatmul__`.
    __array_ufunc__ = None

    def as_columns(self) -> Columns:
        return Columns(cast(Floats, self))

    def knowing(self, columns: Ints) -> Self:
        """Return a copy in which the given columns, in ascending order, are rotated and known."""
        return replace(self, known=columns, values=self.rotated(self.base.take(columns)))

    def rotated(self, vectors: Floats) -> Floats:
        """Return ``vectors @ rotation``, computed in the rotation's precision."""
        return (vectors.astype(self.rotation.dtype) @ self.rotation).astype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[0], self.rotation.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Ints | slice) -> Floats | Self:
        if isinstance(index, slice):
            assert index.indices(len(self)) == (0, len(self), 1)
            return self
        assert np.isin(index, self.known).all()
        if self.values is None:
            return np.empty((0, self.shape[1]))
        return self.values[np.searchsorted(self.known, index)]

    def __matmul__(self, vectors: Floats) -> Floats:
        return self.base.times(
            (self.rotation @ vectors.astype(self.rotation.dtype)).astype(float).T
        )

    def __rmatmul__(self, rows: Floats) -> Floats:
        dtype, total = self.rotation.dtype.type, np.zeros((len(rows), len(self.rotation)))
        for block in blocks(len(self), len(self.rotation), at_least=1024):
            total += rows[:, block].astype(dtype, copy=False) @ self.base.take(block, dtype)
        return self.rotated(total)


def deferred(columns: AnyColumns) -> Deferred | None:
    """Return the `Deferred` that `columns` wraps, or None if they hold ordinary values."""
    values = columns[0]
    return values if isinstance(values, Deferred) else None
