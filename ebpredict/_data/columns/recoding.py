"""Numbers that stand for gaps, and gaps that stand for a value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._data.messages import labelled, warn
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, has_nan, unsparse

# The usual codes for a missing value. The largest come first, since they would hide the others.
_SIZES = [999999, 99999, 9999, 9998, 8888, 7777, 999, 998, 997, 888, 777, 99, 9]
CODES = [sign * float(size) for size in _SIZES for sign in (-1, 1)]
# A code lies further from a column's other values than this many times their range. A series of
# doses, such as 0, 1, 3 and 9, does not.
_FAR = 2.0
# A long tail reaches other values of the same size about as often. A code must have over this many
# cells for each column that has one of those, and one more if it is 9, which small counts reach.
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
        rest = _ends(np.where(is_extreme | np.isin(part, CODES[:-4]), np.nan, part))
        is_alone = _is_far(extremes, *rest)
        counts = is_extreme.sum(axis=0) * (is_alone & (rest[0] < rest[1]))
        rivals = np.bincount(
            np.unique(extremes, return_inverse=True)[1], (counts > 0) * (extremes != code)
        )
        if counts @ (extremes == code) <= _COMMONER * rivals.max(initial=0) + (abs(code) < 10):
            continue
        # Now that it is known for a code, it need lie only half as far out.
        holders = numeric[
            suspects[_is_far(extremes, rest[0], rest[1], _FAR / 2) & (extremes == code)]
        ]
        warn(
            f"X has the value {code:g} in {labelled('column', holders, labels)}, far from all the "
            "others. It is read as a code for a missing cell. Write such cells as NaN; or if the "
            "value is real, change the units of those columns."
        )
        # New rows may have it in any column where it is as far out, unless it is small and rare.
        is_general = abs(code) > 100 or len(holders) > 2
        others = numeric[_is_far(code, *ends) & is_general]
        recodings.append(Recoding(code, np.nan, np.union1d(holders, others)))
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


def _is_far(codes: Floats | float, lows: Floats, highs: Floats, far: float = _FAR) -> np.ndarray:
    """A negative code is far from any column that has no other negative value."""
    distances = np.maximum(lows - codes, codes - highs)
    return (distances > far * (highs - lows)) | ((codes < 0) & (lows >= 0))
