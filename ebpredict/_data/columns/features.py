"""Checks on X."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ebpredict._data.cells import as_real, describe_bad_cell, is_missing, refuse_masked
from ebpredict._data.columns.categories import (
    CATEGORICAL_DTYPES,
    as_table,
    read_new_cells,
    read_training_cells,
)
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.options import check_categorical, check_strata
from ebpredict._data.labels import column_labels, in_fitted_order
from ebpredict._data.memory import check_memory
from ebpredict._data.messages import labelled, listed, warn
from ebpredict._numerics.arrays import Ints, Matrix, dense

# `fit` makes one dense float64 copy of X. For sparse X it may take up to 2 GB.
MAX_SPARSE_CELLS = 250_000_000


def check_training_features(estimator: BaseEstimator, X: Any) -> tuple[Matrix, Layout]:
    """Validate X, and record its number of columns and their labels on the estimator.

    Return its numbers, with NaN in the gaps and codes for categories. The dtype and layout of a
    numeric X are left alone, because later stages convert one block at a time.
    """
    ridge_term, grid = (getattr(estimator, k, None) for k in ("dense_background", "param_grid"))
    check_memory(X, ensemble=ridge_term is None and grid is None, ridge_term=ridge_term is True)
    if _is_sparse(X) and math.prod(X.shape) > MAX_SPARSE_CELLS:
        raise ValueError(
            f"Sparse X is made dense in fit, which is allowed up to {MAX_SPARSE_CELLS:,} cells "
            f"(2 GB); X has shape {X.shape}. Select fewer features first, or pass "
            "X.toarray() if you have the memory."
        )
    X = _check_columns(estimator, X, reset=True)
    # scikit-learn keeps the labels only if they are strings.
    estimator._encoder.other_labels = (
        None if hasattr(estimator, "feature_names_in_") else column_labels(X)
    )
    columns = X.shape[1], fitted_labels(estimator)
    strata = check_strata(getattr(estimator, "strata", None), *columns)
    named = check_categorical(estimator.categorical_features, *columns)
    cells, categories = read_training_cells(X, named, strata)
    values = _check_numbers(estimator, cells, accept_sparse="csc", ensure_min_samples=2)
    _warn_of_codes(X, np.union1d(categories.columns, strata))
    return values, Layout(X.shape[1], categories, strata, [])


def check_new_features(estimator: BaseEstimator, X: Any, layout: Layout) -> Matrix:
    """Return the same numbers for new rows."""
    X = _check_columns(estimator, in_fitted_order(X, estimator._encoder.other_labels), reset=False)
    cells = read_new_cells(X, layout.categories, layout.strata)
    values = _check_numbers(estimator, cells, accept_sparse="csr")
    check_strata_are_known(values, layout.strata, fitted_labels(estimator), True)
    return values


def check_strata_are_known(values: Matrix, strata: Ints, labels: Any, needed: Any) -> None:
    """Raise if a row that the mask `needed` marks has a gap in the column of `strata`."""
    if len(strata) and len(
        rows := np.flatnonzero(np.isnan(dense(values[:, strata])[:, 0]) & needed)
    ):
        raise ValueError(
            f"The strata {labelled('column', strata, labels)} is missing in {listed('row', rows)}, "
            "and a row needs its stratum's baseline. Drop those rows, or give them a stratum."
        )


def fitted_labels(estimator: BaseEstimator) -> list[Any] | None:
    """Return the training columns' labels, whether or not they are strings, or else None."""
    names = getattr(estimator, "feature_names_in_", None)
    return estimator._encoder.other_labels if names is None else names.tolist()


def _is_sparse(X: Any) -> bool:
    """Return whether X is a sparse matrix or a data frame of sparse columns.

    Older releases of scikit-learn make such a frame dense, so it is recognised before validation.
    """
    dtypes = X.dtypes if hasattr(X, "columns") and hasattr(X, "dtypes") else ()
    return sparse.issparse(X) or {type(dtype).__name__ for dtype in dtypes} == {"SparseDtype"}


def _check_columns(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Return X as a table, once its number of columns and their labels are checked or recorded."""
    refuse_masked("X", X)
    X = as_table(X)
    if len(X.shape) != 2:
        check_array(X, dtype=None, ensure_all_finite=False, estimator=estimator)
    return validate_data(estimator, X, reset=reset, skip_check_array=True)


def _check_numbers(estimator: BaseEstimator, X: Any, **options: Any) -> Matrix:
    options |= {"ensure_all_finite": "allow-nan", "estimator": estimator, "input_name": "X"}
    try:
        return as_real(check_array(X, **options), "X")
    except (TypeError, ValueError) as error:
        if sparse.issparse(X) or (message := describe_bad_cell("X", X)) is None:
            raise
        raise ValueError(message) from error


def _warn_of_codes(X: Any, not_slopes: Ints) -> None:
    """Warn of categories and dates, which are converted to numbers without an error."""
    dtypes = list(getattr(X, "dtypes", ()))
    # With only two categories, a slope on the codes is the same as one-hot encoding.
    coded = [
        X.columns[index]
        for index, dtype in enumerate(dtypes)
        if type(dtype).__name__ in CATEGORICAL_DTYPES and index not in not_slopes
        if sum(not is_missing(v) for v in getattr(X, "iloc", X)[:, index].unique()) > 2
    ]
    if coded:
        warn(
            f"X has the dtype category in {listed('column', coded)}, whose numeric codes are "
            "fitted as a slope. To give each code its own effect, name it in categorical_features; "
            "or convert the column to float if a slope is what you want."
        )
    # polars hands its dates over as counts of days or microseconds.
    dates = [index for index, d in enumerate(dtypes) if getattr(d, "is_temporal", bool)()]
    if dates:
        warn(
            f"X has dates or times in {listed('column', [X.columns[index] for index in dates])}, "
            "which are fitted as numbers. Cast them to a number if that is what you want."
        )
