"""Rotating a tall problem into p + 1 rows, so that no later cost depends on n."""

from dataclasses import replace

import numpy as np

from ebpredict._model.design import Design
from ebpredict._numerics.arrays import Floats, blocks
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.workers import interruptibly

# Beyond this many columns a factorisation takes long enough for Ctrl-C to be kept waiting.
_BRIEF_WIDTH = 600


def compress_if_tall(design: Design) -> Design:
    n_columns, n_rows = design.columns.shape
    return compress(design) if n_rows > 2 * (n_columns + 1) else design


def compress(design: Design) -> Design:
    columns, response = design.columns.take(slice(None)), design.response
    width = len(columns) + 1
    triangle = np.empty((0, width))
    for block in blocks(len(response), width, at_least=8 * width):
        stacked = np.vstack([triangle, np.vstack([columns[:, block], response[block]]).T])
        slow = width > _BRIEF_WIDTH
        triangle = interruptibly(_triangle_of, stacked) if slow else _triangle_of(stacked)
    return replace(design, columns=Columns.of(triangle[:, :-1].T), response=frozen(triangle[:, -1]))


def _triangle_of(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, "r"))
