"""Solve (I + ridge × gram) x = y for several values of ridge.

One reduction to tridiagonal form serves them all, at a third of the cost of the eigenvectors.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs, lapack

from ebpredict._numerics.arrays import Floats

# LAPACK's block size.
_WORK_PER_ROW = 64


def solve_shifted(gram: Floats, ridges: Floats, response: Floats) -> tuple[Floats, Floats]:
    """Return V⁻¹ response and log |V|, for V = I + ridge × gram at each ridge.

    The determinant is infinite where rounding leaves V indefinite.
    """
    n = len(response)
    # scipy's wrappers need at least two rows, and an extra row of zeros changes nothing.
    padded = np.zeros((n + 1, n + 1), dtype=gram.dtype, order="F")
    padded[:n, :n] = gram.T
    reduce, reflect = get_lapack_funcs(("sytrd", "ormqr"), (padded,))
    work = _WORK_PER_ROW * (n + len(ridges))
    packed, diagonal, below, scales, _ = reduce(padded, lower=1, lwork=work, overwrite_a=1)
    reflectors = np.asfortranarray(packed[1:, :-1])

    def rotated(vectors: Floats, way: str) -> Floats:
        return np.vstack([vectors[:1], reflect("L", way, reflectors, scales, vectors[1:], work)[0]])

    target = rotated(np.append(response, 0.0)[:, None], "T")
    solutions, logs = np.zeros((n + 1, len(ridges))), np.full(len(ridges), np.inf)
    for level, ridge in enumerate(ridges):
        pivots, _, solution, failed = lapack.dptsv(1 + ridge * diagonal, ridge * below, target)
        if not failed:
            solutions[:, level], logs[level] = solution[:, 0], np.log(pivots).sum()
    return rotated(solutions, "N")[:n].T, logs
