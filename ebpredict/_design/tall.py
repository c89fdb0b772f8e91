"""Reducing a problem with n ≫ p to about p rows by QR, so that no later cost depends on n."""

from dataclasses import replace

import numpy as np

from ebpredict._design.design import Design
from ebpredict._numerics.arrays import Floats, blocks
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.workers import interruptibly

# Beyond this many columns, a QR factorisation takes long enough to delay Ctrl-C.
_MOST_COLUMNS_UNINTERRUPTED = 600


def shorten_if_tall(designs: list[Design]) -> list[Design]:
    n_columns, n_rows = designs[0].columns.shape
    return shorten(designs) if n_rows > 2 * (n_columns + len(designs)) else designs


def shorten(designs: list[Design]) -> list[Design]:
    """Return designs with the same inner products, on one row per column and per response.

    The designs must share their columns. The new rows are those of R in [X, responses] = QR.
    """
    columns = designs[0].columns.take(slice(None))
    responses = np.array([design.response for design in designs])
    width = len(columns) + len(responses)
    triangle = np.empty((0, width))
    for block in blocks(responses.shape[1], width, at_least=8 * width):
        stacked = np.vstack([triangle, np.vstack([columns[:, block], responses[:, block]]).T])
        slow = width > _MOST_COLUMNS_UNINTERRUPTED
        triangle = interruptibly(_triangle_of, stacked) if slow else _triangle_of(stacked)
    shared = Columns.of(triangle[:, : len(columns)].T)
    return [
        replace(design, columns=shared, response=frozen(response))
        for design, response in zip(designs, triangle.T[len(columns) :], strict=True)
    ]


def _triangle_of(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, "r"))
