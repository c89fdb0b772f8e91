"""Checks on X."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ebpredict._data.cells import as_real, refuse_masked
from ebpredict._data.columns.categories import read_new_cells, read_training_cells
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.options import check_categorical, check_strata
from ebpredict._data.columns.recoding import find_codes, recoded
from ebpredict._data.frames import as_table, column_labels, in_fitted_order, named_rows
from ebpredict._data.memory import check_memory
from ebpredict._data.messages import labelled
from ebpredict._numerics.arrays import Ints, Matrix, dense

# `fit` makes one dense float64 copy of X. For sparse X it may take up to 2 GB.
MAX_SPARSE_CELLS = 250_000_000


def check_training_features(estimator: BaseEstimator, X: Any, y: Any) -> tuple[Matrix, Layout]:
    """Validate X, and record its number of columns and their labels on the estimator.

    Return its numbers, with NaN in the gaps and codes for categories. The dtype and layout of a
    numeric X are left alone, because later stages convert one block at a time.
    """
    ridge_term, grid = (getattr(estimator, k, None) for k in ("dense_background", "param_grid"))
    needs = {"ensemble": ridge_term is None and grid is None, "ridge_term": ridge_term is True}
    check_memory(X, **needs)
    shape = (len(y),) if isinstance(y, list | tuple) else getattr(y, "shape", ())
    X = _check_columns(estimator, X, shape[0] if shape else None, reset=True)
    # scikit-learn keeps the labels only if they are strings.
    estimator._encoder.other_labels = (
        None if hasattr(estimator, "feature_names_in_") else column_labels(X)
    )
    columns = X.shape[1], fitted_labels(estimator)
    strata = check_strata(getattr(estimator, "strata", None), *columns)
    named = check_categorical(estimator.categorical_features, *columns)
    cells, categories = read_training_cells(X, named, strata)
    if sparse.issparse(cells) and math.prod(cells.shape) > MAX_SPARSE_CELLS:
        raise ValueError(
            f"Sparse X is made dense in fit, which is allowed up to {MAX_SPARSE_CELLS:,} cells "
            f"(2 GB); X has shape {X.shape}. Select fewer features first, or pass "
            "X.toarray() if you have the memory."
        )
    values = _check_numbers(estimator, cells, X, accept_sparse="csc", ensure_min_samples=2)
    layout = Layout(X.shape[1], categories, strata, [], [])
    if layout.levels:
        check_memory(np.broadcast_to(0.0, (X.shape[0], layout.n_values)), **needs)
    values, recodings = find_codes(values, layout.numeric_features, columns[1])
    return values, replace(layout, recodings=recodings)


def check_new_features(estimator: BaseEstimator, X: Any, layout: Layout) -> Matrix:
    """Return the same numbers for new rows."""
    X = in_fitted_order(X, estimator._encoder.other_labels)
    X = _check_columns(estimator, X, estimator.n_features_in_, reset=False)
    cells = read_new_cells(X, layout.categories, layout.strata)
    values = _check_numbers(estimator, cells, X, accept_sparse="csr")
    check_strata_are_known(values, layout.strata, fitted_labels(estimator), True, X)
    return recoded(values, layout.recodings)


def check_strata_are_known(values: Matrix, strata: Ints, labels: Any, needed: Any, X: Any) -> None:
    """Raise if a row that the mask `needed` marks has a gap in the column of `strata`."""
    if len(strata) and len(
        rows := np.flatnonzero(np.isnan(dense(values[:, strata])[:, 0]) & needed)
    ):
        raise ValueError(
            f"The strata {labelled('column', strata, labels)} is missing in {named_rows(rows, X)}, "
            "and a row needs its stratum's baseline. Drop those rows, or give them a stratum."
        )


def fitted_labels(estimator: BaseEstimator) -> list[Any] | None:
    """Return the training columns' labels, whether or not they are strings, or else None."""
    names = getattr(estimator, "feature_names_in_", None)
    return estimator._encoder.other_labels if names is None else names.tolist()


def _check_columns(estimator: BaseEstimator, X: Any, length: int | None, *, reset: bool) -> Any:
    """Return X as a table, once its number of columns and their labels are checked or recorded.

    `length` is the number of rows that y has; or for new rows, of columns that `fit` saw.
    """
    refuse_masked("X", X)
    X = as_table(X)
    if len(X.shape) != 2:
        check_array(X, dtype=None, ensure_all_finite=False, estimator=estimator)
    wanted, other = X.shape if reset else X.shape[::-1]
    if wanted != length == other:
        mismatch = f"y has {length} values" if reset else f"fit saw {length} features"
        raise ValueError(
            f"X has the shape {tuple(X.shape)}, but {mismatch}. X needs a row for each sample and "
            "a column for each feature, so if it is transposed, pass X.T."
        )
    return validate_data(estimator, X, reset=reset, skip_check_array=True)


def _check_numbers(estimator: BaseEstimator, cells: Matrix, X: Any, **options: Any) -> Matrix:
    """`cells` is the user's X as a matrix."""
    options |= {"ensure_all_finite": "allow-nan", "estimator": estimator, "input_name": "X"}
    try:
        return as_real(check_array(cells, **options), "X")
    except ValueError as error:
        if sparse.issparse(cells) or cells.dtype.kind != "f" or not np.isinf(cells).any():
            raise
        rows, columns = np.nonzero(np.isinf(cells))
        raise ValueError(
            f"X contains infinity, first in {named_rows(rows[:1], X)} of "
            f"{labelled('column', columns[:1], column_labels(X))}. Make such cells NaN."
        ) from error
