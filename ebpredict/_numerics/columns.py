"""A tall stack of columns, held as float64 or as one byte for each cell."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._numerics.compile import OPTIONS, compiled, frozen

MOST_ROWS_IN_DOUBLE = 1200


class Columns(NamedTuple):
    values: Floats  # each column is a contiguous row

    @classmethod
    def of(cls, values: Floats) -> "Columns":
        return cls(frozen(values))

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of columns and of rows."""
        return self.values.shape

    def take(self, index: Ints | slice, dtype: type = np.float64) -> Floats:
        # All of them are the very same array, which a pickle then holds once.
        everything = isinstance(index, slice) and index == slice(None)
        taken = self.values if everything else self.values[index]
        return taken if dtype is np.float64 else taken.astype(dtype)

    def times(self, vectors: Floats) -> Floats:
        """The inner products of all columns with one vector, or with each row of a matrix."""
        return self.values @ vectors.T


class CodedColumns(NamedTuple):
    """Column j is ``recipes[j, 0] * codes[j] * patterns[0] + recipes[j, 1:] @ patterns``."""

    codes: NDArray[np.int8]
    recipes: Floats
    patterns: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def take(self, index: Ints | slice, dtype: type = np.float64) -> Floats:
        recipes = self.recipes[index]
        patterns: Floats = self.patterns.astype(dtype, copy=False)
        taken: Floats = self.codes[index].astype(dtype)
        taken *= recipes[:, :1].astype(dtype)
        taken += recipes[:, 1:2].astype(dtype)
        taken *= patterns[0]
        if len(patterns) > 1:
            taken += recipes[:, 2:].astype(dtype) @ patterns[1:]
        return taken

    def times(self, vectors: Floats) -> Floats:
        rows = np.atleast_2d(vectors)
        weighted = frozen(rows * self.patterns[0])
        products = np.empty((len(self.codes), len(rows)))
        for block in blocks(len(self.codes), rows.shape[1], at_least=4096):
            _multiply_codes(self.codes[block], weighted, products[block])
        products *= self.recipes[:, :1]
        products += self.recipes[:, 1:] @ (self.patterns @ rows.T)
        return products.reshape(len(products), *vectors.shape[:-1])


AnyColumns: TypeAlias = Columns | CodedColumns


def product_dtype(columns: AnyColumns) -> type:
    """For products that cost rows² × columns. Cells of one byte lose nothing that matters."""
    is_long = isinstance(columns, CodedColumns) and columns.shape[1] > MOST_ROWS_IN_DOUBLE
    return np.float32 if is_long else np.float64


def gram_of_rows(columns: AnyColumns, count: int, sizes: Floats | None = None) -> Floats:
    """X X' of the first `count` columns, each times its size."""
    n_rows, dtype = columns.shape[1], product_dtype(columns)
    gram = np.zeros((n_rows, n_rows))
    for block in blocks(count, n_rows, at_least=2048):
        part = columns.take(block, dtype)
        if sizes is not None:
            part = part * sizes[block, None].astype(dtype)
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
        codes, recipes, patterns = columns
        slope, shift = recipes[column, 0], recipes[column, 1]
        for row in range(codes.shape[1]):
            into[slot, row] = (slope * codes[column, row] + shift) * patterns[0, row]
        for pattern in range(1, len(patterns)):
            amount = recipes[column, pattern + 1]
            for row in range(codes.shape[1]):
                into[slot, row] += amount * patterns[pattern, row]

    return copy if columns.instance_class is Columns else decode
