"""Telling a column of categories from one of damaged numbers, dates or identifiers."""

import datetime
import re
import unicodedata
from collections import Counter, defaultdict
from numbers import Real
from typing import Any

import numpy as np

from ebpredict._data.messages import listed, shown, warn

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
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
# A few values that each occur once can be rare levels, so identifiers need this many. A column
# with more than the second number of values must also have over two rows for each.
_FEWEST_IDENTIFIERS, _MANY_LEVELS = 10, 30
_NAME_IT = "If it does hold categories, name it in categorical_features."


def as_number(cell: Any) -> float | None:
    """Return the number that a cell holds or spells, or None if it is anything else."""
    # Python would read the label "1_2" as 12.
    if isinstance(cell, _DATES) or (isinstance(cell, str) and "_" in cell):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def check_kinds(cells: list[Any], name: str) -> None:
    """Raise if a cell is a date, or is neither text nor a number. Missing cells are None."""
    for row, cell in enumerate(cells):
        if isinstance(cell, _DATES):
            raise ValueError(_date_message(name, str(cell), row))
        is_plain = cell is None or isinstance(cell, str | bytes | Real) or _is_interval(cell)
        if not is_plain and as_number(cell) is None:
            raise TypeError(
                f"Each cell of the argument must be a string or a real number, but {name} of X has "
                f"a {type(cell).__name__} in row {row}."
            )


def check_is_category(cells: list[Any], name: str, *, is_declared: bool) -> None:
    """Raise unless a column that is not all numbers holds categories.

    A column whose dtype `is_declared` as categorical may have any number of levels.
    """
    counts = Counter(cell for cell in cells if cell is not None)
    dates = [value for value in counts if _matches(_WRITTEN_DATE, value)]
    if _are_most(dates, counts):
        raise ValueError(
            f"{_date_message(name, shown(dates[0]), cells.index(dates[0]))} {_NAME_IT}"
        )
    numbers = [v for v in counts if as_number(v) is not None or _matches(_WRITTEN_NUMBER, v)]
    others = Counter({v: count for v, count in counts.items() if not _matches(_NO_NUMBER, v)})
    if numbers and _are_most(numbers, others):
        raise ValueError(f"{stray_message(cells, name)} {_NAME_IT}")
    singles, total = sum(count == 1 for count in counts.values()), counts.total()
    # The share of values that occur once estimates the chance that a new row's value is new.
    are_unique = 2 * singles > total and len(counts) >= min(_FEWEST_IDENTIFIERS, len(cells))
    if not is_declared and (are_unique or _MANY_LEVELS < len(counts) >= total / 2):
        first = next(iter(counts))
        is_unsplit = sum(str(first).count(mark) for mark in ";\t|,") > 1
        raise ValueError(
            f"X has {len(counts)} different values in {total} rows of {name[:80]}, such as "
            f"{shown(first)[:60]}, so it looks like identifiers or free text. "
            + "If it is a whole file read as one column, check the separator. " * is_unsplit
            + f"Leave it out, or pass it to fit as groups= if it names patients. {_NAME_IT}"
        )


def stray_message(cells: list[Any], name: str) -> str:
    """Return an error message that shows a cell which should be a number, and is not."""
    row = next(k for k, cell in enumerate(cells) if cell is not None and as_number(cell) is None)
    remedy = (
        "Write it with a decimal point and no other marks; pandas.read_csv has decimal= and "
        "thousands= for that."
        if _matches(_WRITTEN_NUMBER, cells[row])
        else "Correct it, or make it NaN if the value is missing or below a detection limit."
    )
    return (
        f"X's {name} has the string {shown(cells[row])} in row {row}, where a number is expected. "
        f"{remedy}"
    )


def warn_of_spellings(levels: list[Any], name: str) -> None:
    """Warn of levels that differ only in case, in outer spaces, or in how they are stored."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[unicodedata.normalize("NFKC", str(level)).strip().casefold()].append(level)
    if alike := [level for own in spellings.values() if len(own) > 1 for level in own]:
        warn(
            f"In {name} of X, the {listed('level', alike)} differ only in case or in outer spaces, "
            "or look the same, and are fitted apart. If they mean the same, spell them alike."
        )


def _are_most(values: list[Any], counts: Counter[Any]) -> bool:
    """Return whether these are at least half of the distinct values, or of the cells."""
    held = sum(counts[value] for value in values)
    return 2 * len(values) >= len(counts) or 2 * held >= counts.total()


def _matches(pattern: re.Pattern[str], value: Any) -> bool:
    return isinstance(value, str) and pattern.fullmatch(value.strip()) is not None


def _is_interval(cell: Any) -> bool:
    """Return whether this is one of the bins that `pandas.cut` makes."""
    return type(cell).__name__ == "Interval"


def _date_message(name: str, text: str, row: int) -> str:
    return (
        f"X must hold real numbers or categories, but {name} has the date or time {text} in row "
        f"{row}. Turn dates into numbers, such as days, or leave it out."
    )
