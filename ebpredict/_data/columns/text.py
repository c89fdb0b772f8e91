"""Telling a column of categories from one of damaged numbers, dates or identifiers."""

import re
import unicodedata
from collections import Counter, defaultdict
from itertools import repeat
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.cells import DATES, is_missing
from ebpredict._data.frames import named_rows
from ebpredict._data.messages import listed, shown, warn
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense

# A number as people write it: with a decimal comma, separators of thousands, a currency or a %.
_WRITTEN_NUMBER = re.compile(
    r"""['"(]?[-+\u2212]?[$€£¥]?\s?[-+\u2212]?[.,]?\d([\d.,'\u2019\s]*\d)?[.,]?([eE][-+]?\d+)?"""
    r"""\s?[%$€£¥]?[-'")]?"""
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH += r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_WRITTEN_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|(19|20)\d\d-(0\d|1[0-2])"
    rf"|\d\d?\.?[- ]{_MONTH},?[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([T ]\d\d?:\d\d.*)?"
    rf"|\d\d?:\d\d(:\d\d.*)?|\d\d?/(19|20)\d\d|{_MONTH}[- ](\d\d|\d{{4}})",
    re.IGNORECASE,
)
# What stands in place of a number that was not measured.
_NO_NUMBER = re.compile(
    r"[<>≤≥].*|#.*|[-.?*]*|n[./]?[da]\.?|null|bdl|b?l?lo[dq]|below .*|not detected", re.IGNORECASE
)
_WITH_UNIT = re.compile(r"-?[\d.,]+ ?(?P<unit>[^\d\s.,][^\s]*)")
# No one writes a measurement as 01.
_PADDED = re.compile(r"0\d+")
_TRUTHS = {"false": 0.0, "true": 1.0}
# What readers of files call an unnamed column of row numbers, and what people call identifiers.
_IDENTIFIER = re.compile(
    r"(?i:unnamed: ?\d+.*|\s*|\.\.\.1|_*(index(_level)?(_0)?|level_0)_*|(.*[\W_])?id"
    r"|(e|pat|patient|subj|subject|sample|case|record|participant).?(id|no|nr|num(ber)?)"
    r"|row.?(id|n[or]?|num(ber)?|names?)?)|.*[a-z]I[Dd]"
)
# A few values that each occur once can be rare levels, so identifiers need this many. A column
# with more than the second number of values must also have over two rows for each.
_FEWEST_IDENTIFIERS, _MANY_LEVELS = 10, 30
_NAME_IT = "If it does hold categories, name it in categorical_features."


class Column(NamedTuple):
    """A column that may hold text. Its cells are ``values[places]``, and a gap has the place -1."""

    values: list[Any]
    places: Ints
    name: str
    table: Any  # the user's own, with any row labels
    is_declared: bool = False  # whether its dtype is categorical
    order: list[Any] | None = None  # the dtype's

    @classmethod
    def of(cls, cells: Any, name: str, table: Any) -> "Column":
        """Raise if a cell is a date, or is neither text nor a number."""
        cells = (
            cells.tolist() if getattr(cells, "dtype", np.dtype("M8")).kind not in "Mm" else cells
        )
        try:
            distinct = dict.fromkeys(cells, -1)
        except TypeError:
            row = next(row for row, cell in enumerate(cells) if cell.__hash__ is None)
            raise _wrong_type(cells[row], name, named_rows([row], table)) from None
        values = [
            v for v in distinct if not (v.strip() == "" if isinstance(v, str) else is_missing(v))
        ]
        distinct.update(zip(values, range(len(values)), strict=True))
        # NaN is unequal to itself, so it may not be found again.
        places = np.fromiter(map(distinct.get, cells, repeat(-1)), np.int64, len(cells))
        column = cls(values, places, name, table)
        for value in values:
            if isinstance(value, DATES):
                raise ValueError(_date_message(column, value, str(value)))
            # The bins of `pandas.cut` have two ends.
            is_plain = isinstance(value, str | bytes | Real) or hasattr(value, "left")
            if not is_plain and as_number(value) is None:
                raise _wrong_type(value, name, column.row_of(value))
        return column

    def numbers(self, *, with_truths: bool = False) -> Floats | None:
        """Return the cells as numbers, or None if one is no number."""
        numbers = list(map(as_number, self.values))
        if with_truths and None in numbers:
            pairs = zip(self.values, numbers, strict=True)
            numbers = [_TRUTHS.get(str(value).strip().lower(), number) for value, number in pairs]
        return None if None in numbers else np.array([*numbers, np.nan])[self.places]

    def row_of(self, value: Any) -> str:
        return named_rows([int(np.argmax(self.places == self.values.index(value)))], self.table)


def as_number(cell: Any) -> float | None:
    """Return the number that a cell holds or spells, or None if it is anything else."""
    # Python would read the label "1_2" as 12.
    if isinstance(cell, DATES) or (isinstance(cell, str) and "_" in cell):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def has_leading_zeros(column: Column) -> bool:
    """Return whether the column holds codes such as "01" to "12"."""
    is_whole = all(str(value).strip().isdigit() for value in column.values)
    return is_whole and any(_matches(_PADDED, value) for value in column.values)


def check_is_category(column: Column, *, is_coded: bool) -> None:
    """Raise unless the column holds categories. One that `is_coded` may have numbers as levels."""
    if column.is_declared:
        return
    sizes = np.bincount(column.places + 1, minlength=1)[1:].tolist()
    counts = Counter(dict(zip(column.values, sizes, strict=True)))
    dates = [value for value in counts if _matches(_WRITTEN_DATE, value)]
    if _are_most(dates, counts):
        raise ValueError(f"{_date_message(column, dates[0], shown(dates[0]))} {_NAME_IT}")
    numbers = [v for v in counts if as_number(v) is not None or _matches(_WRITTEN_NUMBER, v)]
    others = Counter({v: count for v, count in counts.items() if not _matches(_NO_NUMBER, v)})
    if numbers and not is_coded and _are_most(numbers, others):
        raise ValueError(f"{stray_message(column)} {_NAME_IT}")
    matches = [_WITH_UNIT.fullmatch(str(value).strip()) for value in counts]
    units = {match and match["unit"] for match in matches}
    if len(counts) > _FEWEST_IDENTIFIERS and len(units) == 1 and all(units):
        raise ValueError(
            f"X's {column.name} has numbers with a unit, such as {shown(column.values[0])}. "
            f"Write them without it. {_NAME_IT}"
        )
    singles, total = sizes.count(1), counts.total()
    # The share of values that occur once estimates the chance that a new row's value is new.
    are_unique = 2 * singles > total and len(counts) >= min(_FEWEST_IDENTIFIERS, len(column.places))
    if are_unique or _MANY_LEVELS < len(counts) >= total / 2:
        first = column.values[0]
        is_unsplit = sum(str(first).count(mark) for mark in ";\t|,") > 1
        raise ValueError(
            f"X has {len(counts)} different values in {total} rows of {column.name[:80]}, such as "
            f"{shown(first)[:60]}, so it looks like identifiers or free text. "
            + "If it is a whole file read as one column, check the separator. " * is_unsplit
            + f"Leave it out, or pass it to fit as groups= if it names patients. {_NAME_IT}"
        )


def refuse_row_numbers(values: Matrix, columns: Ints, labels: list[Any] | None) -> None:
    """Raise if a column has an identifier's label, and whole numbers that seldom repeat."""
    for position in columns.tolist() if labels and values.shape[0] >= _FEWEST_IDENTIFIERS else ():
        if labels and isinstance(label := labels[position], str) and _IDENTIFIER.fullmatch(label):
            numbers = np.unique(dense(values[:, [position]]))
            numbers = numbers[~np.isnan(numbers)]
            if (numbers == numbers.round()).all() and 2 * len(numbers) > values.shape[0]:
                raise ValueError(
                    f"X's column {label!r} looks like row numbers or identifiers, which would give "
                    "away y if the file is sorted. Leave it out; pandas.read_csv has index_col=0 "
                    "for that. If it is a measurement or a time, give it another name."
                )


def stray_message(column: Column) -> str:
    """Return an error message that shows a cell which should be a number, and is not."""
    value = next(value for value in column.values if as_number(value) is None)
    remedy = (
        "Write it with a decimal point and no other marks; pandas.read_csv has decimal= and "
        "thousands= for that."
        if _matches(_WRITTEN_NUMBER, value)
        else "Correct it, or make it NaN if the value is missing or below a detection limit."
    )
    return (
        f"X's {column.name} has the string {shown(value)} in {column.row_of(value)}, where a "
        f"number is expected. {remedy}"
    )


def warn_of_spellings(levels: list[Any], name: str) -> None:
    """Warn of levels that differ only in case, or in how they are stored."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[unicodedata.normalize("NFKC", str(level)).casefold()].append(level)
    if alike := [level for own in spellings.values() if len(own) > 1 for level in own]:
        warn(
            f"In {name} of X, the {listed('level', alike)} differ only in case, or look the same, "
            "and are fitted apart. If they mean the same, spell them alike."
        )


def _are_most(values: list[Any], counts: Counter[Any]) -> bool:
    """Return whether these are at least half of the distinct values, or of the cells."""
    held = sum(counts[value] for value in values)
    return 2 * len(values) >= len(counts) or 2 * held >= counts.total()


def _matches(pattern: re.Pattern[str], value: Any) -> bool:
    return isinstance(value, str) and pattern.fullmatch(value.strip()) is not None


def _wrong_type(cell: Any, name: str, row: str) -> TypeError:
    return TypeError(
        f"Each cell of the argument must be a string or a real number, but {name} of X has a "
        f"{type(cell).__name__} in {row}."
    )


def _date_message(column: Column, value: Any, text: str) -> str:
    return (
        f"X must hold real numbers or categories, but {column.name} has the date or time {text} in "
        f"{column.row_of(value)}. Turn dates into numbers, such as days, or leave it out."
    )
