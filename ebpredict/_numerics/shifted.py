"""Solve (I + ridge × gram) x = y for several values of ridge.

One reduction to tridiagonal form serves them all, at a third of the cost of the eigenvectors.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs, lapack

from ebpredict._numerics.arrays import Floats

# LAPACK's block size.
_WORK_PER_ROW = 64


def solve_shifted(gram: Floats, ridges: Floats, responses: Floats) -> tuple[Floats, Floats]:
    """Return V⁻¹ y for each ridge and each row y of `responses`, and log |V| for each ridge.

    V is I + ridge × gram. The determinant is infinite where rounding leaves V indefinite.
    """
    count, n = responses.shape
    # scipy's wrappers need at least two rows, and an extra row of zeros changes nothing.
    padded, targets = (
        np.zeros((n + 1, n + 1), dtype=gram.dtype, order="F"),
        np.zeros((n + 1, count)),
    )
    padded[:n, :n], targets[:n] = gram.T, responses.T
    reduce, reflect = get_lapack_funcs(("sytrd", "ormqr"), (padded,))
    work = _WORK_PER_ROW * (n + count * len(ridges))
    packed, diagonal, below, scales, _ = reduce(padded, lower=1, lwork=work, overwrite_a=1)
    reflectors = np.asfortranarray(packed[1:, :-1])

    def rotated(vectors: Floats, way: str) -> Floats:
        return np.vstack([vectors[:1], reflect("L", way, reflectors, scales, vectors[1:], work)[0]])

    targets = rotated(targets, "T")
    solutions, logs = np.zeros((n + 1, len(ridges), count)), np.full(len(ridges), np.inf)
    for level, ridge in enumerate(ridges):
        pivots, _, solution, failed = lapack.dptsv(1 + ridge * diagonal, ridge * below, targets)
        if not failed:
            solutions[:, level], logs[level] = solution, np.log(pivots).sum()
    return rotated(solutions.reshape(n + 1, -1), "N")[:n].T.reshape(-1, count, n), logs
