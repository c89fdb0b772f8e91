"""Checks on right-censored times, and on the times at which curves are asked for."""

import datetime
import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.cells import is_missing, refuse_masked
from ebpredict._data.frames import columns_of, named_rows
from ebpredict._data.messages import listed, shown, warn
from ebpredict._data.targets.numbers import check_given
from ebpredict._numerics.arrays import Floats, Ints

# The usual names of a flag for the absence of the event, and of its opposite. "Free" must come just
# before the name's closing quote, since disease_free_status often marks the event.
_NO_EVENT = re.compile(
    r"cnsr|censor|cens(?![a-z])|alive|living|surviv(ed|or|ing|es?\b)|no.?event"
    r"|(event|disease|relapse|progression).?free'"
)
_NEGATED = re.compile(rf"(un|non|not)[\W_]*({_NO_EVENT.pattern})")
# A few rows may leave a study on its first day. Blanks that were filled with 0 give far more.
_MOST_AT_ZERO, _FEWEST_AT_ZERO = 0.2, 3
_FORM = (
    "y needs two columns: a time, and a flag that is 1 where the event was seen and 0 where the "
    "row was censored. Pass np.column_stack([time, event]), or a record array of two fields"
)


class FollowUp(NamedTuple):
    """Each row's follow-up time, and whether it ended in an event or was censored."""

    times: Floats
    events: np.ndarray  # bool
    in_days: bool = False  # whether the times were given as timedeltas

    @property
    def ranks(self) -> Ints:
        """The order of the times, which is all that a fit uses. At a tie, events come first."""
        return 2 * np.unique(self.times, return_inverse=True)[1] + ~self.events

    def take(self, rows: Any) -> "FollowUp":
        return FollowUp(self.times[rows], self.events[rows], self.in_days)


class _Column(NamedTuple):
    name: str
    values: Floats
    given: Any  # the user's y, with any row labels
    kind: str  # as in numpy: "b" for bool, "m" for timedeltas, and otherwise "f"

    @property
    def is_flag(self) -> bool:
        return self.kind != "m" and bool(np.isin(self.values, (0, 1)).all())


def check_follow_up(y: Any, X: Any, n_rows: int) -> FollowUp:
    """Read y as a time and an event flag for each row of X, with the columns in either order."""
    check_given(y, X)
    columns = [_read(name, values, y) for name, values in _two_columns(y)]
    if len(columns[0].values) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(columns[0].values)}."
        )
    flags = [own for own in columns if own.kind == "b"] or [own for own in columns if own.is_flag]
    if not flags:
        raise ValueError(_describe_flags(columns))
    if len(flags) == 2:
        raise ValueError(
            "Both columns of y hold only 0 and 1, so the flag cannot be told from the time. Give "
            "the flag as bool and the time as numbers, in a DataFrame or a record array."
        )
    (time,) = (own for own in columns if own is not flags[0])
    _refuse_negative(time)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", flags[0].name).lower()
    if _NO_EVENT.search(_NEGATED.sub("", name)):
        warn(
            f"{flags[0].name} is read as true where the event was seen, though its name says "
            "censored or alive. Check which it marks, since some published data use such names for "
            "events. If it marks the censored rows, negate it; otherwise rename it."
        )
    follow_up = FollowUp(time.values, flags[0].values == 1, time.kind == "m")
    _warn_of_zero_times(follow_up)
    return follow_up


def check_times(times: Any, *, in_days: bool) -> Floats:
    """Return one or more times as floats, in the order given.

    `in_days` says that the training times were timedeltas, in which case these may be too.
    """
    refuse_masked("times", times)
    cells = np.atleast_1d(times)
    if cells.ndim != 1:
        raise ValueError(f"times must be a list of times, for all rows; got shape {cells.shape}.")
    column = _read("times", cells, None)
    if column.kind == "m" and not in_days:
        raise ValueError("times holds timedeltas, but y held numbers. Give numbers in y's unit.")
    _refuse_negative(column)
    return column.values


def _warn_of_zero_times(follow_up: FollowUp) -> None:
    """Warn if censored rows end at time 0 far more often than events do."""
    censored, seen = (follow_up.times[own] == 0 for own in (~follow_up.events, follow_up.events))
    if censored.sum() >= _FEWEST_AT_ZERO and censored.mean() > _MOST_AT_ZERO + seen.sum() / max(
        len(seen), 1
    ):
        warn(
            f"{censored.sum()} of the {len(censored)} censored rows have a time of 0, as when the "
            "time of the event was left blank and then filled with zeros. Such rows count as never "
            "followed, so survival will be too low. Give each the time of its last follow-up."
        )


def _two_columns(y: Any) -> list[tuple[str, Any]]:
    if (columns := columns_of(y, "y")) is not None:
        found = list(columns)
        shape = y.shape
    else:
        array = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
        if array.dtype.kind == "O" and array.ndim == 1 and len(array) and np.ndim(array[0]) == 0:
            # A list of records, or no pairs at all.
            array = np.asarray(y)
        found, shape = list(enumerate(array.T)) if array.ndim == 2 else [], array.shape
        if array.dtype.names and array.ndim == 1:
            found = [(name, array[name]) for name in array.dtype.names]
    if len(found) != 2:
        raise ValueError(f"{_FORM}; got {len(found) or 1} column(s), in shape {shape}.")
    return [(f"Column {shown(label)} of y", values) for label, values in found]


def _read(name: str, values: Any, given: Any) -> _Column:
    """Convert a column to finite floats, with timedeltas in days, or raise ValueError."""
    refuse_masked(name, values)
    cells = np.asarray(values)
    if cells.dtype.kind == "O":
        _refuse_missing(name, np.array([is_missing(cell) for cell in cells], dtype=bool), given)
        are_spans = all(isinstance(cell, datetime.timedelta) for cell in cells)
        cells = np.array([float(c) if isinstance(c, Decimal) else c for c in cells], dtype=object)
        cells = cells.astype("m8[us]") if are_spans else np.array(cells.tolist())
    if cells.dtype.kind not in "biufm" or cells.ndim != 1:
        raise ValueError(
            f"{name} must hold numbers, bools or timedeltas, not text or dates such as {cells[0]}. "
            "Subtract each row's start from a date, and turn words into a flag, as in "
            "status == 'dead'."
        )
    kind = cells.dtype.kind if cells.dtype.kind in "bm" else "f"
    if kind == "m":
        # numpy's months and years have no fixed length, and get their mean one.
        cells = cells.astype("m8[s]") if np.datetime_data(cells.dtype)[0] in "YM" else cells
        cells = cells / np.timedelta64(1, "D")
    numbers = cells.astype(np.float64)
    _refuse_missing(name, ~np.isfinite(numbers), given)
    return _Column(name, numbers, given, kind)


def _refuse_missing(name: str, missing: np.ndarray, given: Any) -> None:
    if missing.any():
        raise ValueError(
            f"{name} is missing (NaN) or infinite in {named_rows(np.flatnonzero(missing), given)}. "
            "Drop those rows; or where no event was seen, give the time of the last visit."
        )


def _refuse_negative(time: _Column) -> None:
    if len(rows := np.flatnonzero(time.values < 0)):
        raise ValueError(
            f"{time.name} has the negative time {time.values[rows[0]]:g} in "
            f"{named_rows(rows[:1], time.given)}. Measure times from each row's start, and give "
            "the flag a column of its own."
        )


def _describe_flags(columns: list[_Column]) -> str:
    """Return the error message for a y in which neither column holds only 0 and 1."""
    likelier = min(columns, key=lambda own: (own.kind == "m", len(np.unique(own.values))))
    return (
        f"y has no event flag of 0 and 1. {likelier.name} holds the "
        f"{listed('value', np.unique(likelier.values))}, whose meaning is not guessed. Pass "
        "status == 2 if, as in R, 2 is the event and 1 is censored. For several kinds of event, "
        "flag one kind; competing risks are not modelled."
    )
