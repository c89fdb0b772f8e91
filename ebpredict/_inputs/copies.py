"""Exact copies among the training rows."""

import hashlib

import numpy as np
from scipy import sparse

from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense


def number_copies(X: Matrix, y: Floats, rows: Ints) -> Ints:
    """A number for each of the rows, equal for exact copies, in order of first appearance."""
    _, values, ties = np.unique(y[rows], return_inverse=True, return_counts=True)
    by_row = X.tocsr() if sparse.issparse(X) else X
    numbers: dict[tuple[int, bytes], int] = {}
    copies = np.empty(len(rows), dtype=np.int64)
    for place, (row, value) in enumerate(zip(rows, values, strict=True)):
        # Only rows with equal responses can be copies. Adding 0.0 turns -0.0 into 0.0.
        content = (dense(by_row[row : row + 1]) + 0.0).tobytes() if ties[value] > 1 else b""
        copies[place] = numbers.setdefault((value, hashlib.sha256(content).digest()), len(numbers))
    return copies
