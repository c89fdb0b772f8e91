"""Checks on the entries of an array, with messages that point to the entry at fault."""

import datetime
from typing import Any

import numpy as np
from sklearn.utils import check_array

from ebpredict._data.frames import columns_of, named_rows
from ebpredict._data.messages import shown
from ebpredict._numerics.arrays import Floats, Matrix

DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def refuse_masked(name: str, values: Any) -> None:
    parts = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"{name} contains masked values. "
            + ("Mark them as missing with X.filled(np.nan)." if name == "X" else "Drop those rows.")
        )


def as_real(array: Matrix, name: str) -> Matrix:
    """Return a real array, rejecting what scikit-learn lets through, such as dates and None."""
    if array.dtype.kind == "O":
        options = {"input_name": name, "ensure_all_finite": name != "X" or "allow-nan"}
        return check_array(array, dtype=np.float64, ensure_2d=False, **options)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; got dtype {array.dtype}.")
    return array


def describe_bad_response(y: Any) -> str | None:
    """Return an error message about the first gap, string or date in a numeric y, or else None."""
    columns = columns_of(y, "y") or [(None, np.asarray(y, object if isinstance(y, list) else None))]
    for row, cell in (each for _, cells in columns for each in enumerate(cells.ravel())):
        if isinstance(cell, DATES):
            found, remedy = f"the date or time {cell}", "Turn dates into numbers, such as days."
        elif isinstance(cell, str | bytes) and not _reads_as_number(cell):
            found = f"the string {shown(cell)}"
            remedy = "For classes, use EmpiricalBayesClassifierCV or EmpiricalBayesClassifier."
        elif np.ndim(cell) == 0 and is_missing(cell):
            return f"y contains NaN, first in {named_rows([row], y)}. Drop the rows that lack y."
        else:
            continue
        return f"y must hold real numbers, but it has {found} in {named_rows([row], y)}. {remedy}"
    return None


def check_numbers(name: str, values: Any, length: int, item: str) -> Floats:
    """Return `values` as `length` finite, non-negative floats, or raise ValueError.

    `item` is what each value belongs to in messages, such as "row" or "feature".
    """
    refuse_masked(name, values)
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from error
    if numbers.shape != (length,):
        raise ValueError(
            f"{name} needs one value for each {item}, so shape ({length},); got {numbers.shape}."
        )
    if not np.isfinite(numbers).all():
        first = named_rows([int(np.isfinite(numbers).argmin())], values).removeprefix("row")
        raise ValueError(f"{name} contains NaN or infinity, first for {item}{first}.")
    if (numbers < 0).any():
        raise ValueError(f"{name} must not be negative; its smallest value is {numbers.min():g}.")
    return numbers


def is_missing(label: Any) -> bool:
    """Return whether `label` is None or is unequal to itself, as NaN, NaT and pandas' NA are."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def _reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
