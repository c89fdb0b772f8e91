"""Reading a table's cells as numbers, with a code for each level of a category."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np

from ebpredict._data.cells import is_missing
from ebpredict._data.columns import text
from ebpredict._data.columns.text import Column
from ebpredict._data.frames import as_frame, as_sparse, declared_order, in_fitted_order
from ebpredict._data.messages import listed, shown, warn
from ebpredict._numerics.arrays import Floats, Ints, Matrix, unsparse

# Each level is a dense column, and their time grows with the cube of their number.
MOST_LEVELS = 2000
# Rarer blanks are too few to fix an effect of their own, so they start from the mix of the levels.
_LEAST_BLANK_SHARE = 0.05
_READ_AS_MISSING = ("None", "NA", "N/A", "n/a", "NULL", "null")


@dataclass(frozen=True)
class Categories:
    """The categorical columns. A level's *code* is its index among its column's levels.

    A column that had no value in training is listed with no levels, so that it accepts anything.
    """

    columns: Ints
    levels: list[list[Any]]  # sorted, whatever order the dtype gave them; then None for a blank
    orders: dict[int, list[Any]]  # by column, the levels of an ordered dtype in its own order

    def among(self, values: Matrix, weights: Floats, strata: Ints) -> tuple[Matrix, "Categories"]:
        """Return the codes and the levels of the rows that have weight, blanks included."""
        values, kept = values.copy() if self.levels else values, []
        for column, levels in zip(self.columns, self.levels, strict=True):
            codes = values[:, column]
            is_blank = np.isnan(codes)
            seen = np.unique(codes[~is_blank & (weights > 0)]).astype(np.int64)
            codes[:] = np.where(np.isin(codes, seen), np.searchsorted(seen, codes), np.nan)
            kept.append([levels[code] for code in seen])
            share = round(float(np.average(is_blank, weights=weights)), 9)
            is_level = len(seen) == 1 or share >= _LEAST_BLANK_SHARE
            if is_level and 0 < share < 1 and column not in strata:
                codes[is_blank], kept[-1] = len(seen), [*kept[-1], None]
        return values, replace(self, levels=kept)


def read_training_cells(X: Any, named: Ints | None, strata: Ints) -> tuple[Any, Categories]:
    """Return X with codes in place of levels and NaN where a cell is missing, and its categories.

    `named` lists the categorical columns, or is None to find them.
    """
    levels: dict[int, list[Any]] = {}
    orders: dict[int, list[Any]] = {}

    def read(position: int, column: Column) -> Floats:
        if named is None or position not in named:
            is_coded = named is None and (column.is_declared or text.has_leading_zeros(column))
            if not is_coded and (numbers := column.numbers()) is not None:
                return numbers
            if named is not None and position not in strata:
                raise ValueError(
                    f"{text.stray_message(column)} If the column is a category, it is not in "
                    "categorical_features, so add it."
                )
            text.check_is_category(column, is_coded=is_coded)
        levels[position] = _levels_of(column)
        if column.order is not None:
            orders[position] = list(map(_as_level, column.order))
        return _codes(column, levels[position])

    values = _as_numbers(X, [] if named is None else named.tolist(), read)
    return values, Categories(np.array(list(levels), dtype=np.int64), list(levels.values()), orders)


def read_new_cells(X: Any, categories: Categories, strata: Ints) -> Any:
    """Return the same for new rows. A new level is missing, except in the column of `strata`."""
    known, news = dict(zip(categories.columns.tolist(), categories.levels, strict=True)), []

    def read(position: int, column: Column) -> Floats:
        if position not in known:
            if (numbers := column.numbers(with_truths=True)) is None:
                raise ValueError(text.stray_message(column))
            return numbers
        codes = _codes(column, known[position])
        new = [column.values[k] for k in set(column.places[np.isnan(codes)].tolist()) if k >= 0]
        if new and position in strata:
            raise ValueError(new_strata_message(column.name, new, known[position]))
        lost = [level for level in known[position] if level in _READ_AS_MISSING]
        if len(lost) == 1 and (column.places < 0).any() and lost[0] not in column.values:
            is_level = None not in known[position]
            codes[column.places < 0] = known[position].index(lost[0] if is_level else None)
            meaning = "that level" if is_level else "blanks"
            warn(
                f"X has blanks in {column.name}, and lacks its level {lost[0]!r}, which "
                f"pandas.read_csv turns into blanks. They are read as {meaning}. "
                "To keep the two apart, read the file with keep_default_na=False, na_values=['']."
            )
        if new and (known[position] or column.numbers() is None):
            news.append(f"the {listed('level', sorted(new, key=_rank))} in {column.name}")
        return codes

    values = _as_numbers(X, list(known), read)
    if news:
        more = f", and new levels in {len(news) - 3} more columns" * (len(news) > 3)
        warn(f"X has {'; '.join(news[:3])}{more}, which fit did not see. They count as missing.")
    return values


def given_cells(X: Any, labels: list[Any] | None) -> np.ndarray:
    """Return a copy of the user's cells, with its columns in the order of `labels`.

    A gap is NaN among numbers, and "" among text, which shap's plots can sort.
    """
    texts: dict[int, np.ndarray] = {}

    def read(position: int, column: Column) -> Floats:
        if not text.has_leading_zeros(column) and (numbers := column.numbers()) is not None:
            return numbers
        texts[position] = np.array([*map(str, column.values), ""], dtype=object)[column.places]
        return np.zeros(len(column.places))

    values = unsparse(_as_numbers(in_fitted_order(X, labels), [], read))
    cells = np.array(values, dtype=object if texts else None)
    for position, column in texts.items():
        cells[:, position] = column
    return cells


def new_strata_message(name: str, new: Any, known: Any) -> str:
    return (
        f"The strata {name} has the {listed('value', new)}, for which fit saw no rows and so has "
        f"no baseline. It saw the {listed('value', known)}. To predict for new centres, pass the "
        "centres as groups= and leave out strata."
    )


def _as_numbers(X: Any, wanted: list[int], read: Callable[[int, Column], Floats]) -> Matrix:
    """Return X as a matrix. `read` converts the `wanted` columns, and any that may hold text."""
    matrix: Matrix = as_sparse(X)
    frame, others, texts = as_frame(X), [], {}
    labels: Any = range(X.shape[1]) if frame is None else frame.columns
    if matrix is not None:
        frame, matrix = None, matrix.toarray() if wanted else matrix
    elif frame is not None:
        dtypes = frame.schema.dtypes()
        others = [
            k for k, dtype in enumerate(dtypes) if not (dtype.is_float() or dtype.is_integer())
        ]
        # Thousands of genotypes are read faster at once than one by one.
        if strings := [k for k in others if dtypes[k] == nw.String]:
            part = frame if len(strings) == len(dtypes) else frame[:, strings]
            texts = dict(zip(strings, part.to_numpy().T, strict=True))
    elif (matrix := np.asarray(X)).dtype.kind in "OUSMm":
        plain = {int, float, bool, np.float64}
        others = [k for k, cells in enumerate(matrix.T) if not plain.issuperset(map(type, cells))]
    if not (positions := sorted({*wanted, *others})):
        return matrix if frame is None else _numbers(frame)

    values, rest = np.empty(X.shape), np.delete(np.arange(X.shape[1]), positions).tolist()
    if rest:
        values[:, rest] = matrix[:, rest] if frame is None else _numbers(frame[:, rest])
    for position in positions:
        name = f"column {shown(labels[position])}"
        if frame is None or position in texts:
            column = Column.of(texts[position] if texts else matrix[:, position], name, X)
        else:
            series = frame.get_column(labels[position])
            column = Column.of(series.to_list(), name, X)
            if isinstance(series.dtype, nw.Categorical | nw.Enum):
                column = column._replace(is_declared=True, order=declared_order(series.to_native()))
        values[:, position] = read(position, column)
    return values


def _numbers(frame: "nw.DataFrame[Any]") -> Floats:
    """Return a frame of numbers as an array. Some dtypes mark a gap with an object of their own."""
    values = frame.to_numpy()
    return (
        np.where(np.vectorize(is_missing, [bool])(values), np.nan, values).astype(float)
        if values.dtype == object
        else values
    )


def _levels_of(column: Column) -> list[Any]:
    """Return the column's levels, one for each text."""
    levels = {_text(value): _as_level(value) for value in sorted(column.values, key=_rank)}
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"X has {len(levels):,} levels in {column.name}, and a category may have at most "
            f"{MOST_LEVELS:,}. Merge the rare ones, or pass it to fit as groups= if new rows will "
            "have new levels."
        )
    text.warn_of_spellings(list(levels.values()), column.name)
    return list(levels.values())


def _as_level(value: Any) -> Any:
    return value if isinstance(value, Real) else str(value).strip()


def _text(value: Any) -> str:
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value).strip()


def _codes(column: Column, levels: list[Any]) -> Floats:
    """Return each cell's code, or NaN.

    A level is known by its text. A file's reader may change its case, or turn "02" into 2, so
    those spellings count too where they leave one match.
    """
    named = [level for level in levels if level is not None]
    exact = {level: code for code, level in enumerate(named)}
    codes = np.array([*(exact.get(value, np.nan) for value in column.values), np.nan])
    keys: list[Callable[[Any], Any]] = [_text, lambda v: _text(v).casefold(), text.as_number]
    for key in keys if np.isnan(codes[:-1]).any() else ():
        found, unmatched = _unambiguous(map(key, named)), np.flatnonzero(np.isnan(codes[:-1]))
        codes[unmatched] = [found.get(key(column.values[k]), np.nan) for k in unmatched]
    if len(named) < len(levels):
        codes[-1] = len(named)
    return codes[column.places]


def _unambiguous(keys: Iterable[Any]) -> dict[Any, float]:
    """Return the position of each key, or NaN for one that repeats."""
    found: dict[Any, float] = {None: np.nan}
    for position, key in enumerate(keys):
        found[key] = np.nan if key in found else position
    return found


def _rank(level: Any) -> tuple[str, Any]:
    """Return a key that sorts levels of mixed types."""
    if isinstance(level, str):
        return "str", level.strip()
    return (
        ("", float(level)) if text.as_number(level) is not None else (type(level).__name__, level)
    )
