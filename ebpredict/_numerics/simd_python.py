"""The operations of `simd` on numpy arrays of eight numbers, for when nothing is compiled."""

from typing import Any

import numpy as np

SIMD_WIDTH = 8


def get(array: Any, index: Any) -> Any:
    """Return the SIMD vector that starts at `vector[at]` or `matrix[row, at]`."""
    return _window(array, index).copy()


def put(array: Any, index: Any, values: Any) -> None:
    _window(array, index)[:] = values


def filled(scalar: Any) -> Any:
    return np.full(SIMD_WIDTH, scalar, dtype=np.float64)


def where_above(left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the elements where left > right, and `otherwise` in the rest."""
    return np.where(left > right, then, otherwise)


def larger(left: Any, right: Any) -> Any:
    """Return the elementwise maximum, or `right` where `left` is NaN."""
    return np.where(left > right, left, right)


def total(values: Any) -> Any:
    return values.sum()


def largest(values: Any) -> Any:
    return values.max()


def log(values: Any) -> Any:
    return np.log(values)


def exp(values: Any) -> Any:
    return np.exp(values)


def _window(array: Any, index: Any) -> Any:
    vector, at = (array[index[0]], index[1]) if array.ndim == 2 else (array, index)
    if at + SIMD_WIDTH > len(vector):
        raise IndexError(
            f"The SIMD vector at {at} runs past an array of {len(vector)}, which is not padded."
        )
    return vector[at : at + SIMD_WIDTH]
