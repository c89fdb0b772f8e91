"""The eigendecomposition of a large symmetric matrix, in its own precision and without the GIL.

numpy's `eigh` always works in double precision, at twice the time and memory. scipy's holds the
GIL, so Ctrl-C would have to wait for it.
"""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address

from ebpredict._numerics.arrays import Floats

_N_ARGUMENTS = 11


def eigh_in_place(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues, and the eigenvectors as columns in the memory of `matrix`."""
    n, axes = len(matrix), np.ascontiguousarray(matrix).T
    name = {"f": "ssyevd", "d": "dsyevd"}[axes.dtype.char]
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _N_ARGUMENTS)(address)
    # These are LAPACK's least sizes, with room for its blocked steps.
    work, integers = np.empty(2 * n**2 + 128 * n, axes.dtype), np.empty(5 * n + 3, np.intc)
    size, n_work, n_integers, failed = np.array([[n], [len(work)], [len(integers)], [0]], np.intc)
    vectors, lower, values = np.array(b"V"), np.array(b"L"), np.empty(n, axes.dtype)
    given = vectors, lower, size, axes, size, values, work, n_work, integers, n_integers, failed
    routine(*(array.ctypes.data for array in given))
    if failed[0]:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values, axes
