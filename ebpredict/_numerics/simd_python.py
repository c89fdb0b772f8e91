"""The operations of `lanes` on numpy arrays of eight numbers, for when nothing is compiled."""

from typing import Any

import numpy as np

SIMD_WIDTH = 8


def get(array: Any, index: Any) -> Any:
    """The lanes that start at `vector[at]` or `matrix[row, at]`."""
    return _window(array, index).copy()


def put(array: Any, index: Any, lanes: Any) -> None:
    _window(array, index)[:] = lanes


def filled(scalar: Any) -> Any:
    return np.full(SIMD_WIDTH, scalar, dtype=np.float64)


def where_above(left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where left > right."""
    return np.where(left > right, then, otherwise)


def larger(left: Any, right: Any) -> Any:
    """The maximum in each lane; `right` where `left` is NaN."""
    return np.where(left > right, left, right)


def total(lanes: Any) -> Any:
    return lanes.sum()


def largest(lanes: Any) -> Any:
    return lanes.max()


def log(lanes: Any) -> Any:
    return np.log(lanes)


def exp(lanes: Any) -> Any:
    return np.exp(lanes)


def _window(array: Any, index: Any) -> Any:
    vector, at = (array[index[0]], index[1]) if array.ndim == 2 else (array, index)
    if at + SIMD_WIDTH > len(vector):
        raise IndexError(f"Lanes at {at} run past an array of {len(vector)}, which is not padded.")
    return vector[at : at + SIMD_WIDTH]
