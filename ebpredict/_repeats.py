"""How many observations the rows and their frequency weights amount to."""

import hashlib

import numpy as np

from ebpredict._arrays import Floats, Matrix, dense


def count_observations(
    X: Matrix, y: Floats, weights: Floats, *, n_fixed: int, n_candidates: int
) -> float:
    """The sum of the weights, unless that would let copies of rows pass for a perfect fit.

    With as many columns as distinct rows, some subset reproduces y exactly. Copies of those
    rows would then read as proof that there is no noise. In that case the weights keep their
    ratios, and count as Kish's effective sample size of the distinct rows.
    """
    total = float(weights.sum())
    if total - n_fixed < 1 - 1e-9:
        raise ValueError(
            f"The intercept and always_include take {n_fixed} of the {total:g} observations, "
            "which leaves none to estimate the noise from. Force fewer columns or add rows."
        )
    n_columns = n_fixed + n_candidates
    present = np.flatnonzero(weights)
    values, value_of_row, ties = np.unique(y[present], return_inverse=True, return_counts=True)
    if len(values) > n_columns:
        return total

    frequencies: dict[tuple[int, bytes], float] = {}
    for row, value in zip(present, value_of_row, strict=True):
        # Only rows with equal responses can be copies. Adding 0.0 turns -0.0 into 0.0.
        content = (dense(X[row : row + 1]) + 0.0).tobytes() if ties[value] > 1 else b""
        key = (value, hashlib.blake2b(content).digest())
        frequencies[key] = frequencies.get(key, 0.0) + weights[row]
        if len(frequencies) > n_columns:
            return total
    counts = np.array(list(frequencies.values()))
    relative = counts / counts.max()
    effective = float(relative.sum() ** 2 / (relative @ relative))
    return min(total, max(effective, n_fixed + 1.0))
