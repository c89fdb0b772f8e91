"""Solve (I + ridge × gram) x = y for several values of ridge.

One reduction to tridiagonal form serves them all, at a third of the cost of the eigenvectors. Where
only the best value is wanted, a few Cholesky factors cost less still.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs, lapack, solve_triangular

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


def solve_each(gram: Floats, ridges: Floats, responses: Floats) -> Floats:
    """Return V⁻¹ y for each row y of `responses`, which has a ridge of its own."""
    systems = (ridge * gram + np.eye(len(gram)) for ridge in ridges)
    pairs = zip(systems, responses, strict=True)
    return np.array([lapack.dposv(system.T, y, overwrite_a=1)[1] for system, y in pairs])


def best_factor(
    gram: Floats, ridges: Floats, vectors: Floats, score: Callable[[int, Floats, float], float]
) -> tuple[int, Floats]:
    """Climb the ascending `ridges` to a peak of `score`. Return its index, and the factor L of V.

    `score` takes the index, L⁻¹ vectors and log |V|. The first ridge must be 0, and the last
    vector is y.
    """
    factorise, vectors = get_lapack_funcs("potrf", (gram,)), vectors.astype(gram.dtype)

    def judged(level: int) -> tuple[float, int, Floats]:
        factor = gram.T * gram.dtype.type(ridges[level])
        np.fill_diagonal(factor, factor.diagonal() + 1)
        factor, failed = factorise(factor, lower=1, overwrite_a=1)
        if failed:
            return -np.inf, level, factor
        whitened = solve_triangular(factor, vectors, lower=True, check_finite=False)
        log_determinant = 2 * np.log(factor.diagonal()).sum(dtype=float)
        return score(level, whitened.astype(np.float64), log_determinant), level, factor

    def better(found: tuple[float, int, Floats], level: int) -> tuple[float, int, Floats]:
        return max(found, judged(level), key=lambda each: each[0])

    # Under V, y'Gy / y'y has about the expectation tr(GV) / tr(V), which gives a first guess.
    # That cannot tell the large ridges apart, and any signal outside the ridge term raises it.
    y, trace = vectors.reshape(len(gram), -1)[:, -1], float(gram.trace())
    expected = (trace + ridges * float(np.vdot(gram, gram))) / (len(gram) + ridges * trace)
    start = 1 + int(np.abs(expected[1:] * (y @ y) - y @ gram @ y).argmin())
    start = min(start, len(ridges) // 2)
    best = judged(start)
    # Rounding can leave V indefinite at a large ridge, and such levels are passed on the way down.
    for level in range(start - 1, 0, -1):
        if (best := better(best, level))[1] != level and best[0] > -np.inf:
            break
    for level in range(start + 1, len(ridges)):
        if best[1] != level - 1:
            break
        best = better(best, level)
    # No ridge at all has a prior mass of its own, so it can beat a peak further up.
    if score(0, vectors.astype(np.float64), 0.0) > best[0]:
        return 0, np.eye(len(gram), dtype=gram.dtype, order="F")
    return best[1:]
