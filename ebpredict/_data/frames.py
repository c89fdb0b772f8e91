"""Data frames and series, of any library that narwhals knows. Nothing else looks inside one.

Where labels and positions disagree, the user is told or the labels are followed.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.exceptions import DuplicateError
from scipy import sparse

from ebpredict._data.messages import listed, warn
from ebpredict._numerics.arrays import Ints, Matrix, offsets_of

# Two sets of whole numbers overlap by chance, as after `reset_index`, but not by this share.
_SAME_LABELS = 0.95


def as_frame(values: Any, name: str = "X") -> "nw.DataFrame[Any] | None":
    """Return a data frame as narwhals sees it, or None for anything else."""
    try:
        frame = nw.from_native(values, pass_through=True)
    except DuplicateError:
        counts = Counter(getattr(values, "column_names", values.columns))
        repeated = [label for label, count in counts.items() if count > 1]
        raise ValueError(
            f"{name} has the {listed('column', repeated)} more than once. Columns cannot be told "
            "apart if their labels repeat, so rename or drop the copies."
        ) from None
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame, which has no rows yet. Pass {name}.collect().")
    return frame if isinstance(frame, nw.DataFrame) else None


def as_table(X: Any) -> Any:
    """Return X as something with a shape. Numbers that are listed beside text stay numbers."""
    if as_frame(X) is not None or hasattr(X, "shape"):
        return X
    cells = np.asarray(X)
    return np.array(X, dtype=object) if cells.dtype.kind in "US" else cells


def column_labels(X: Any) -> list[Any] | None:
    return None if (frame := as_frame(X)) is None else frame.columns


def row_labels(values: Any) -> Any:
    """Return the index of a pandas object, or None for anything else."""
    found = nw.from_native(values, pass_through=True, allow_series=True)
    return nw.maybe_get_index(found) if isinstance(found, nw.DataFrame | nw.Series) else None


def named_rows(rows: Ints | list[int], values: Any) -> str:
    """Return a phrase such as "rows 3, 7", with the labels that the rows have in `values`."""
    labels = row_labels(values)
    return listed("row", rows if labels is None else labels[rows].tolist())


def columns_of(values: Any, name: str) -> Iterator[tuple[Any, np.ndarray]] | None:
    """Return each column's label and cells, or None if `values` is no data frame."""
    if (frame := as_frame(values, name)) is None:
        return None
    return zip(frame.columns, (column.to_numpy() for column in frame.iter_columns()), strict=True)


def declared_order(values: Any) -> list[Any] | None:
    """Return the levels of an ordered categorical column, in their order."""
    if (frame := as_frame(values, "y")) is not None:
        values = frame[:, 0].to_native()
    series = nw.from_native(values, pass_through=True, allow_series=True)
    dtype: Any = getattr(series, "dtype", None)
    # The second test is for a bare Categorical of pandas, which is no series.
    if isinstance(dtype, nw.Enum) or getattr(dtype, "ordered", False):
        return list(dtype.categories)
    # narwhals keeps neither the flag nor the order of an Arrow dictionary.
    arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if getattr(arrow_type or getattr(values, "type", None), "ordered", False):
        array = series.to_arrow() if isinstance(series, nw.Series) else values
        return list(array.dictionary.to_pylist())
    return None


def as_sparse(X: Any) -> Matrix | None:
    """Return X as a sparse matrix, if it is one or is a frame whose unstored cells are all 0."""
    if sparse.issparse(X):
        return X
    frame = as_frame(X)
    if frame is None or not frame.implementation.is_pandas() or not X.shape[1]:
        return None
    if not hasattr(X.dtypes.iloc[0], "fill_value") or not hasattr(X, "sparse"):
        return None
    fills = [dtype.fill_value for dtype in X.dtypes]
    if all(fill == 0 for fill in fills):
        return _stored_cells(X)
    # In pandas 3.0 alone, `from_spmatrix` marks the zeros just as gaps are marked.
    is_ambiguous = nw.get_native_namespace(frame).__version__.startswith("3.0.")
    if not is_ambiguous or X.sparse.density == 1 or any(fill == fill for fill in fills):
        return None
    matrix = _stored_cells(X)
    if not matrix.data.all():
        return None
    are_zeros = X.sparse.density < 0.5
    warn(
        "X is a sparse frame whose unstored cells are NaN, which in pandas 3.0 can stand for zeros "
        f"or for gaps. They are read as {'zeros' if are_zeros else 'gaps'}. To say which they are, "
        "pass X.sparse.to_coo() for zeros, or X.sparse.to_dense() for gaps."
    )
    return matrix if are_zeros else None


def _stored_cells(X: Any) -> Matrix:
    """The frame's own `to_coo` refuses older releases of scipy that we support."""
    arrays = [column.array for _, column in X.items()]
    rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
    starts = offsets_of(np.array([array.npoints for array in arrays]))
    return sparse.csc_array((np.concatenate([a.sp_values for a in arrays]), rows, starts), X.shape)


def in_fitted_order(X: Any, fitted: list[Any] | None) -> Any:
    """Return X with its columns in the order of `fitted`, the labels that `fit` saw."""
    frame = None if fitted is None else as_frame(X)
    if fitted is None or frame is None or frame.columns == fitted or frame.shape[1] != len(fitted):
        return X
    positions = {label: position for position, label in enumerate(frame.columns)}
    if unseen := [label for label in fitted if label not in positions]:
        warn(
            f"X lacks {listed('column', unseen)} that fit saw, so its columns are read by "
            "position. Give it the same labels, or pass X.to_numpy() if the order is right."
        )
        return X
    return frame[:, [positions[label] for label in fitted]].to_native()


def check_row_order(name: str, values: Any, X: Any, *, refuse: bool = False) -> None:
    """Warn, or with `refuse` raise, if `values` has the row labels of X in another order.

    The rows are not realigned: if the user called `reset_index` on one of the two, matching by
    position is what they meant.
    """
    index, rows = row_labels(values), row_labels(X)
    if index is None or rows is None or len(index) != len(rows) or index.equals(rows):
        return
    is_shared = index.isin(rows)
    is_moved = is_shared & (index.to_numpy() != rows.to_numpy())
    least = min(_SAME_LABELS * len(rows), len(rows) - 1) if index.dtype.kind in "iu" else 0
    if is_moved.any() and is_shared.sum() >= least:
        message = (
            f"{name} has the row labels of X in another order, but rows are matched by position. "
            + f"X also lacks its {listed('label', index[~is_shared])}. " * (not is_shared.all())
            + f"Pass {name}.loc[X.index] to match them by label, or {name}.to_numpy() if the order "
            "is right."
        )
        if refuse:
            raise ValueError(message)
        warn(message)
