"""A warning for predictions that rest on holding new values within bounds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ebpredict._data.columns.ranges import WILD_SHIFT
from ebpredict._data.columns.transforms import ClippedTransform, LongTailTransform
from ebpredict._data.messages import labelled, listed, warn
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._numerics.arrays import Matrix, blocks


def warn_if_clipping_decides(
    X: Matrix,
    clippers: Sequence[ClippedTransform | LongTailTransform],
    decides: Callable[[Matrix], np.ndarray],
    labels: list[Any] | None,
) -> bool:
    """`decides` tells the rows whose prediction would be quite another with no guard."""
    rows, counts = [], np.zeros(X.shape[1])
    for block in blocks(X.shape[0], X.shape[1], at_least=256) if clippers else ():
        held = np.any([clipping.is_clipped(X[block]) for clipping in clippers], axis=0)
        if len(suspects := np.flatnonzero(held.any(axis=1))):
            decided = suspects[decides(X[block][suspects])]
            rows += (block.start + decided).tolist()
            counts += held[decided].sum(axis=0)
    if rows:
        columns = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        warn(
            f"X has values far beyond the training range in {listed('row', rows)} "
            f"({labelled('column', columns, labels)}). They are held within bounds, and that "
            "decides the prediction. Check those values. If an effect does go on so far, as a "
            "trend may, put its column in always_include, or set linear=True."
        )
    return bool(rows)


def warn_if_clipping_moves_ensemble(
    X: Matrix, ensemble: StackedEnsemble, spread: float, labels: list[Any] | None
) -> bool:
    """For a blend of one response, whose standard deviation is `spread` times its members'."""

    def decides(part: Matrix) -> np.ndarray:
        shifts = np.abs(ensemble.unclipped().means(part) - ensemble.means(part))
        return (shifts > WILD_SHIFT * spread * ensemble.stds(part, None))[:, 0]

    return warn_if_clipping_decides(X, ensemble.clippers, decides, labels)
