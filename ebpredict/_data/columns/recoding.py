"""Numbers that stand for gaps, and gaps that stand for a value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._data.messages import labelled, warn
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, has_nan, unsparse

# The usual codes for a missing value. The largest come first, since they would hide the others.
CODES = [sign * (10.0**digits - 1) for digits in range(6, 0, -1) for sign in (-1, 1)]
# A code lies further from a column's other values than this many times their range. A series of
# doses, such as 0, 1, 3 and 9, does not.
_FAR = 2.0
# A long tail reaches other values of the same size about as often. A code must be this many times
# as common as any of those, and one cell more if it is 9, which small counts can reach.
_COMMONER = 3


@dataclass(frozen=True)
class Recoding:
    """In these columns, the value `old` stands for `new`. One of the two is NaN."""

    old: float
    new: float
    columns: Ints


def recoded(values: Matrix, recodings: list[Recoding]) -> Matrix:
    """Return the values after the recodings, as a copy if any cell changes."""
    for recoding in recodings:
        part = dense(values[:, recoding.columns])
        if (found := np.isnan(part) if np.isnan(recoding.old) else part == recoding.old).any():
            values = np.array(unsparse(values), dtype=np.float64)
            values[:, recoding.columns] = np.where(found, recoding.new, part)
    return values


def find_codes(
    values: Matrix, numeric: Ints, labels: list[Any] | None
) -> tuple[Matrix, list[Recoding]]:
    """Return the values with NaN for any codes in the `numeric` columns, and those recodings."""
    recodings, ends = [], _ends(values)[:, numeric]
    for code in CODES:
        if not (ends == code).any():
            continue
        # Each column's extreme on the code's side, if it is of about that size, is a suspect.
        extremes = ends[int(code > 0)]
        suspects = np.flatnonzero((extremes / code > 0.5) & (extremes / code < 2))
        part, extremes = dense(values[:, numeric[suspects]]), extremes[suspects]
        is_extreme = part == extremes
        rest = _ends(np.where(is_extreme, np.nan, part))
        is_alone = _is_far(extremes, *rest)
        counts = is_extreme.sum(axis=0) * (is_alone & (rest[0] < rest[1]))
        rivals = np.bincount(
            np.unique(extremes, return_inverse=True)[1], counts * (extremes != code)
        )
        if counts @ (extremes == code) <= _COMMONER * rivals.max(initial=0) + (abs(code) < 10):
            continue
        holders = numeric[suspects[is_alone & (extremes == code)]]
        warn(
            f"X has the value {code:g} in {labelled('column', holders, labels)}, far from all the "
            "others. It is read as a code for a missing cell. Write such cells as NaN; or if the "
            "value is real, change the units of those columns."
        )
        # New rows may have the code in any column where it would be as far out.
        recodings.append(Recoding(code, np.nan, np.union1d(holders, numeric[_is_far(code, *ends)])))
        values = recoded(values, recodings[-1:])
        ends = _ends(values)[:, numeric]
    return values, recodings


def find_tick_boxes(values: Matrix, numeric: Ints, present: Ints | slice) -> list[Recoding]:
    """Return a second value for the gaps of the columns that have just one, such as 1 or blank."""
    if not has_nan(values):
        return []
    rows = unsparse(values)[present]
    (lows, highs), n_gaps = _ends(rows)[:, numeric], np.isnan(rows).sum(axis=0)[numeric]
    is_box = (lows == highs) & (n_gaps > 0) & (n_gaps < len(rows) - 1)
    boxes = {0.0: numeric[is_box & (lows != 0)], 1.0: numeric[is_box & (lows == 0)]}
    return [Recoding(np.nan, blank, columns) for blank, columns in boxes.items() if len(columns)]


def _ends(values: Matrix) -> Floats:
    """Return each column's least and greatest value, or NaN if it has none."""
    if has_nan(values):
        return np.array([end.reduce(unsparse(values)) for end in (np.fmin, np.fmax)])
    return np.vstack([dense(values.min(axis=0)), dense(values.max(axis=0))])


def _is_far(codes: Floats | float, lows: Floats, highs: Floats) -> np.ndarray:
    """A negative code is far from any column that has no other negative value."""
    distances = np.maximum(lows - codes, codes - highs)
    return (distances > _FAR * (highs - lows)) | ((codes < 0) & (lows >= 0))
