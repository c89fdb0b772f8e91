"""A warning for predictions that depend heavily on the clipping of new values."""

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
    """Warn of rows whose prediction is decided by clipping, and return whether there are any.

    `decides(rows)` marks the rows whose prediction would be very different without clipping.
    """
    rows, counts = [], np.zeros(X.shape[1])
    for block in blocks(X.shape[0], X.shape[1], at_least=256) if clippers else ():
        clipped = np.any([clipping.is_clipped(X[block]) for clipping in clippers], axis=0)
        if len(suspects := np.flatnonzero(clipped.any(axis=1))):
            decided = suspects[decides(X[block][suspects])]
            rows += (block.start + decided).tolist()
            counts += clipped[decided].sum(axis=0)
    if rows:
        columns = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        warn(
            f"X has values far beyond the training range in {listed('row', rows)} "
            f"({labelled('column', columns, labels)}). They are clipped, and that "
            "decides the prediction. Check those values. If an effect does extend so far, as a "
            "trend may, put its column in always_include, or set linear=True."
        )
    return bool(rows)


def warn_if_clipping_moves_ensemble(
    X: Matrix, ensemble: StackedEnsemble, spread: float, labels: list[Any] | None
) -> bool:
    """Warn if clipping moves a prediction by over WILD_SHIFT predictive standard deviations.

    The ensemble has one response. `spread` is the calibration's factor on its standard deviation.
    """

    def decides(part: Matrix) -> np.ndarray:
        free = ensemble.unclipped()
        shifts = np.abs(free.means(part) - ensemble.means(part))
        # A curve does not go on beyond the data, whether or not its values are clipped.
        shifts += free.overshoots(part)
        return (shifts > WILD_SHIFT * spread * ensemble.stds(part, None))[:, 0]

    return warn_if_clipping_decides(X, ensemble.clippers, decides, labels)
