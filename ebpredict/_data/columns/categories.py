"""Reading a table's cells as numbers, with a code for each level of a category."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ebpredict._data.cells import is_missing
from ebpredict._data.columns import text
from ebpredict._data.labels import in_fitted_order
from ebpredict._data.messages import listed, shown, warn
from ebpredict._numerics.arrays import Floats, Ints, Matrix, unsparse

CATEGORICAL_DTYPES = ("CategoricalDtype", "Categorical", "Enum")


@dataclass(frozen=True)
class Categories:
    """The categorical columns. A level's *code* is its index among its column's levels.

    A column that had no value in training is listed with no levels, so that it accepts anything.
    """

    columns: Ints
    levels: list[list[Any]]  # sorted, whatever order the dtype gave them

    def among(self, values: Matrix, rows: Ints | slice) -> "Categories":
        """Drop the levels that these rows lack, and renumber the codes in `values` in place."""
        kept = []
        for column, levels in zip(self.columns, self.levels, strict=True):
            codes = values[:, column]
            seen = np.flatnonzero(np.isin(np.arange(len(levels)), codes[rows]))
            values[:, column] = np.where(np.isin(codes, seen), np.searchsorted(seen, codes), np.nan)
            kept.append([levels[code] for code in seen])
        return replace(self, levels=kept)


def as_table(X: Any) -> Any:
    """Return X as something with a shape. Numbers that are listed beside text stay numbers."""
    if hasattr(X, "shape"):
        return X
    cells = np.asarray(X)
    return np.array(X, dtype=object) if cells.dtype.kind in "US" else cells


def read_training_cells(X: Any, named: Ints | None, strata: Ints) -> tuple[Any, Categories]:
    """Return X with codes in place of levels and NaN where a cell is missing, and its categories.

    `named` lists the categorical columns, or is None to find them. A numeric X comes back as it is.
    """
    found: dict[int, Floats] = {}
    levels: dict[int, list[Any]] = {}
    for column, cells in _cells_to_read(X, [] if named is None else named.tolist()):
        name, numbers = _name(X, column), _as_numbers(cells)
        if named is not None and column in named:
            numbers = None
        elif numbers is None and named is not None and column not in strata:
            raise ValueError(
                f"{text.stray_message(cells, name)} It is not in categorical_features."
            )
        elif numbers is None:
            text.check_is_category(cells, name, is_declared=_is_categorical(X, column))
        if numbers is None:
            levels[column] = sorted({cell for cell in cells if cell is not None}, key=_rank)
            text.warn_of_spellings(levels[column], name)
        found[column] = _codes(cells, levels[column]) if numbers is None else numbers
    columns = np.array(list(levels), dtype=np.int64)
    return _with_columns(X, found), Categories(columns, list(levels.values()))


def read_new_cells(X: Any, categories: Categories, strata: Ints) -> Any:
    """Return the same for new rows. A new level is missing, except in the column of `strata`."""
    known = dict(zip(categories.columns.tolist(), categories.levels, strict=True))
    found, news = {}, []
    for column, cells in _cells_to_read(X, list(known)):
        name, numbers = _name(X, column), _as_numbers(cells)
        if column not in known:
            if numbers is None:
                raise ValueError(text.stray_message(cells, name))
            found[column] = numbers
            continue
        found[column] = codes = _codes(cells, known[column])
        new = list({cells[row]: 0 for row in np.flatnonzero(np.isnan(codes))}.keys() - {None})
        new.sort(key=_rank)
        if new and column in strata:
            raise ValueError(new_strata_message(name, new, known[column]))
        if new and (known[column] or numbers is None):
            news.append(f"the {listed('level', new)} in {name}")
    if news:
        more = f", and new levels in {len(news) - 3} more columns" * (len(news) > 3)
        warn(f"X has {'; '.join(news[:3])}{more}, which fit did not see. They count as missing.")
    return _with_columns(X, found)


def given_cells(X: Any, labels: list[Any] | None) -> np.ndarray:
    """Return a copy of the user's cells as an array, with its columns in the order of `labels`."""
    X = in_fitted_order(X, labels)
    if not hasattr(X, "columns"):
        return np.array(unsparse(X))
    if _other_than_numbers(X) or not hasattr(X, "iloc"):
        return np.array(X.to_numpy())
    return X.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def new_strata_message(name: str, new: Any, known: Any) -> str:
    return (
        f"The strata {name} has the {listed('value', new)}, for which fit saw no rows and so has "
        f"no baseline. It saw the {listed('value', known)}. To predict for new centres, pass the "
        "centres as groups= and leave out strata."
    )


def _is_categorical(X: Any, column: int) -> bool:
    if not hasattr(X, "columns"):
        return False
    return type(getattr(X, "iloc", X)[:, column].dtype).__name__ in CATEGORICAL_DTYPES


def _cells_to_read(X: Any, wanted: list[int]) -> Iterator[tuple[int, list[Any]]]:
    """Yield the `wanted` columns and any that may hold text, with None for a missing cell."""
    for column in sorted({*wanted, *_other_than_numbers(X)}):
        if hasattr(X, "columns"):
            cells = getattr(X, "iloc", X)[:, column].to_list()
        else:
            part = (
                X.tocsc()[:, [column]].toarray() if sparse.issparse(X) else np.asarray(X)[:, column]
            )
            cells = part.ravel().tolist()
        cells = [None if is_missing(cell) and np.ndim(cell) == 0 else cell for cell in cells]
        text.check_kinds(cells, _name(X, column))
        yield column, cells


def _other_than_numbers(X: Any) -> list[int]:
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        return [column for column, dtype in enumerate(X.dtypes) if not _holds_numbers(dtype)]
    if not isinstance(X, np.ndarray) or X.ndim != 2 or X.dtype.kind not in "OUS":
        return []
    plain = {int, float, bool, np.float64}
    return [column for column, own in enumerate(X.T) if not plain.issuperset(map(type, own))]


def _holds_numbers(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):
        # polars hands its dates over as numbers, which gets a warning.
        return bool(dtype.is_numeric() or dtype.is_temporal() or str(dtype) == "Boolean")
    return getattr(dtype, "kind", "O") in "biufc"


def _with_columns(X: Any, found: dict[int, Floats]) -> Any:
    """Return a float copy of X with these columns replaced, or X itself if there are none."""
    if not found:
        return X
    rest = [column for column in range(np.shape(X)[1]) if column not in found]
    values = np.empty(np.shape(X))
    if rest and hasattr(X, "iloc"):
        values[:, rest] = X.iloc[:, rest].to_numpy(dtype=np.float64, na_value=np.nan)
    elif rest and hasattr(X, "columns"):
        for column in rest:
            if X.dtypes[column].is_temporal():
                text.check_kinds(X[:, column].to_list(), _name(X, column))
        values[:, rest] = X[:, rest].to_numpy()
    elif rest:
        values[:, rest] = (X.toarray() if sparse.issparse(X) else np.asarray(X))[:, rest]
    for column, numbers in found.items():
        values[:, column] = numbers
    return values


def _as_numbers(cells: list[Any]) -> Floats | None:
    numbers = [np.nan if cell is None else text.as_number(cell) for cell in cells]
    return None if None in numbers else np.array(numbers, dtype=np.float64)


def _codes(cells: list[Any], levels: list[Any]) -> Floats:
    """Return each cell's code, or NaN. A file's reader may give one level as "2" or as 2."""
    spelt = {text.as_number(level): code for code, level in enumerate(levels)} | {None: np.nan}
    codes = {level: code for code, level in enumerate(levels)}
    found = [codes.get(cell, spelt.get(text.as_number(cell), np.nan)) for cell in cells]
    return np.array(found, dtype=np.float64)


def _rank(level: Any) -> tuple[str, Any]:
    """Return a key that sorts levels of mixed types."""
    kind = type(level).__name__ if text.as_number(level) is None else ""
    return (
        ("str", str(level)) if isinstance(level, str) else (kind, level if kind else float(level))
    )


def _name(X: Any, column: int) -> str:
    return f"column {shown(X.columns[column] if hasattr(X, 'columns') else column)}"
