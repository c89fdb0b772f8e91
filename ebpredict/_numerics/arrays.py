"""Array types, and helpers for dense, sparse and ragged arrays.

A *ragged* array holds items of different lengths end to end, with their lengths in `sizes`.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
# A validated feature matrix: a dense array of any real dtype, or a compressed sparse one.
Matrix: TypeAlias = Any

# A block of this many numbers stays in cache, and Ctrl-C takes effect between blocks.
BLOCK_SIZE = 2**17


def blocks(count: int, width: int, at_least: int = 32) -> Iterator[slice]:
    """Split `count` items of `width` numbers each into slices of bounded size."""
    step = max(at_least, BLOCK_SIZE // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def evenly_spaced(items: Ints, most: int) -> Ints:
    """Return all the items, or `most` of them at even steps from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).astype(np.int64)]


def unsparse(part: Matrix) -> Matrix:
    return part.toarray() if sparse.issparse(part) else part


def dense(part: Matrix) -> Floats:
    """Return part of a feature matrix as dense float64. It may be a view, so do not write to it."""
    return np.asarray(unsparse(part), dtype=np.float64)


def has_nan(X: Matrix) -> bool:
    values = X.data if sparse.issparse(X) else X
    return bool(values.dtype.kind == "f" and np.isnan(values.min(initial=0.0)))


def matvec(X: Matrix, vector: Floats) -> Floats:
    """Return X @ vector in float64, without a float64 copy of the whole of X."""
    if sparse.issparse(X) or X.dtype == np.float64:
        return X @ vector
    return np.concatenate([dense(X[block]) @ vector for block in blocks(*X.shape)])


def reciprocal(values: Floats) -> Floats:
    """Return 1 / values where they are positive, and 0 elsewhere."""
    return 1.0 / np.where(values > 0, values, np.inf)


def offsets_of(sizes: Ints) -> Ints:
    """Return where each item of a ragged array starts, followed by where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.add.accumulate(sizes, out=offsets[1:])
    return offsets


def ragged_index(sizes: Ints, items: Ints) -> Ints:
    """Return the positions, in a ragged array, of the entries of the chosen items."""
    chosen = sizes[items]
    starts = offsets_of(chosen)
    return (offsets_of(sizes)[items] - starts[:-1]).repeat(chosen) + np.arange(starts[-1])


def find_among(ascending: Ints, wanted: Ints) -> tuple[np.ndarray, Ints]:
    """Return which of `wanted` are among some ascending numbers, and the positions of those."""
    places = np.searchsorted(ascending, wanted)
    found = np.append(ascending, -1)[places] == wanted
    return found, places[found]


def clearest(intervals: Floats, count: int) -> Ints:
    """Return the places of the estimates that are largest for the ends in the next two rows."""
    estimates, lower, upper = intervals
    return np.sort(
        np.argsort(-np.abs(estimates) * reciprocal(upper - lower), kind="stable")[:count]
    )


def run_or_index(index: Ints) -> Ints | slice:
    """Return ascending positions as a slice if they are consecutive, which indexes faster."""
    is_run = len(index) and index[-1] - index[0] == len(index) - 1
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index


def cells(X: Matrix, rows: Ints | slice, features: Ints) -> Matrix:
    """Return X[rows][:, features], dense and in X's dtype, perhaps as a view. `features` ascend."""
    return unsparse(X[:, run_or_index(features)])[rows]
