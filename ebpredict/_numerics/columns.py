"""The columns of a design matrix, stored as float64 or as one byte for each cell."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from ebpredict._numerics.arrays import Floats, Ints, blocks, run_or_index
from ebpredict._numerics.compile import OPTIONS, compiled, frozen

# With more rows than this, large products use single precision for one-byte columns, and in
# brief fits.
MOST_ROWS_IN_DOUBLE = 1200


class Columns(NamedTuple):
    values: Floats  # the transposed matrix, so that each column is contiguous

    @classmethod
    def of(cls, values: Floats) -> "Columns":
        return cls(frozen(values))

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of columns and of rows."""
        return self.values.shape

    def take(self, index: Ints | slice, dtype: type = np.float64) -> Floats:
        # Taking all columns returns the same array object, which a pickle then stores once.
        everything = isinstance(index, slice) and index == slice(None)
        taken = self.values if everything else self.values[index]
        return taken if dtype is np.float64 else taken.astype(dtype)

    def times(self, vectors: Floats) -> Floats:
        """Return the inner products of all columns with a vector, or each row of a matrix."""
        return self.values @ vectors.T


class CodedColumns(NamedTuple):
    """Columns that are stored as one-byte codes, and decoded when they are needed.

    Column j is ``amounts[j, 0] * codes[j] * patterns[0] + amounts[j, 1:] @ patterns``.
    """

    codes: NDArray[np.int8]
    amounts: Floats
    patterns: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def take(self, index: Ints | slice, dtype: type = np.float64) -> Floats:
        amounts = self.amounts[index]
        patterns: Floats = self.patterns.astype(dtype, copy=False)
        taken: Floats = self.codes[index].astype(dtype)
        taken *= amounts[:, :1].astype(dtype)
        taken += amounts[:, 1:2].astype(dtype)
        taken *= patterns[0]
        if len(patterns) > 1:
            taken += amounts[:, 2:].astype(dtype) @ patterns[1:]
        return taken

    def times(self, vectors: Floats) -> Floats:
        rows = np.atleast_2d(vectors)
        weighted = frozen(rows * self.patterns[0])
        products = np.empty((len(self.codes), len(rows)))
        for block in blocks(len(self.codes), rows.shape[1], at_least=4096):
            _multiply_codes(self.codes[block], weighted, products[block])
        products *= self.amounts[:, :1]
        products += self.amounts[:, 1:] @ (self.patterns @ rows.T)
        return products.reshape(len(products), *vectors.shape[:-1])


AnyColumns: TypeAlias = Columns | CodedColumns


def product_dtype(columns: AnyColumns) -> type:
    """Return the dtype for products that cost rows² × columns.

    It is float32 for long columns of one-byte cells, which lose nothing that matters by it.
    """
    is_long = isinstance(columns, CodedColumns) and columns.shape[1] > MOST_ROWS_IN_DOUBLE
    return np.float32 if is_long else np.float64


def gram_of_rows(
    columns: AnyColumns, count: int, sizes: Floats | None = None, *, roughly: bool = False
) -> Floats:
    """Return XX' for the first `count` columns, each multiplied by its entry in `sizes`.

    With `roughly`, it is computed and returned in single precision.
    """
    n_rows, dtype = columns.shape[1], np.float32 if roughly else product_dtype(columns)
    gram: Floats = np.zeros((n_rows, n_rows), dtype if roughly else np.float64)
    used = np.arange(count) if sizes is None else np.flatnonzero(sizes)
    for block in blocks(len(used), n_rows, at_least=2048):
        part = columns.take(run_or_index(used[block]), dtype)
        if sizes is not None:
            part = part * sizes[used[block], None].astype(dtype)
        gram += part.T @ part
    return gram


@compiled
def _multiply_codes(codes: NDArray[np.int8], vectors: Floats, products: Floats) -> None:
    for column in range(len(codes)):
        for vector in range(len(vectors)):
            total = 0.0
            for row in range(codes.shape[1]):
                total += codes[column, row] * vectors[vector, row]
            products[column, vector] = total


def fetch(columns: AnyColumns, column: int, into: Floats, slot: int) -> None:
    """Write a column to the start of `into[slot]`."""
    into[slot, : columns.shape[1]] = columns.take(np.array([column]))[0]


@overload(fetch, jit_options=OPTIONS, strict=False)
def _compiled_fetch(columns: Any, column: Any, into: Any, slot: Any) -> Callable[..., None]:
    def copy(columns: Any, column: int, into: Floats, slot: int) -> None:
        for row in range(columns.values.shape[1]):
            into[slot, row] = columns.values[column, row]

    def decode(columns: Any, column: int, into: Floats, slot: int) -> None:
        codes, amounts, patterns = columns
        slope, shift = amounts[column, 0], amounts[column, 1]
        for row in range(codes.shape[1]):
            into[slot, row] = (slope * codes[column, row] + shift) * patterns[0, row]
        for pattern in range(1, len(patterns)):
            amount = amounts[column, pattern + 1]
            for row in range(codes.shape[1]):
                into[slot, row] += amount * patterns[pattern, row]

    return copy if columns.instance_class is Columns else decode
