"""Checks on X."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ebpredict._data.cells import as_real, describe_bad_cell, refuse_masked
from ebpredict._data.labels import column_labels, in_fitted_order
from ebpredict._data.memory import check_memory
from ebpredict._data.messages import listed, warn
from ebpredict._numerics.arrays import Matrix

# `fit` makes one dense float64 copy of X. For sparse X it may take up to 2 GB.
MAX_SPARSE_CELLS = 250_000_000


def check_training_features(estimator: BaseEstimator, X: Any) -> Matrix:
    """Validate X, and record its number of columns and their labels on the estimator.

    Its dtype and layout are left alone, because later stages convert one block at a time.
    """
    ridge_term, grid = (getattr(estimator, k, None) for k in ("dense_background", "param_grid"))
    check_memory(X, ensemble=ridge_term is None and grid is None, ridge_term=ridge_term is True)
    if _is_sparse(X) and math.prod(X.shape) > MAX_SPARSE_CELLS:
        raise ValueError(
            f"Sparse X is made dense in fit, which is allowed up to {MAX_SPARSE_CELLS:,} cells "
            f"(2 GB); X has shape {X.shape}. Select fewer features first, or pass "
            "X.toarray() if you have the memory."
        )
    checked = _validate(estimator, X, reset=True, accept_sparse="csc", ensure_min_samples=2)
    _warn_of_codes(X, getattr(estimator, "strata", None))
    # scikit-learn keeps the labels only if they are strings.
    estimator._other_labels = None if hasattr(estimator, "feature_names_in_") else column_labels(X)
    return checked


def check_new_features(estimator: BaseEstimator, X: Any) -> Matrix:
    ordered = in_fitted_order(X, estimator._other_labels)
    return _validate(estimator, ordered, reset=False, accept_sparse="csr")


def fitted_labels(estimator: BaseEstimator) -> list[Any] | None:
    """Return the training columns' labels, whether or not they are strings, or else None."""
    names = getattr(estimator, "feature_names_in_", None)
    return estimator._other_labels if names is None else names.tolist()


def _is_sparse(X: Any) -> bool:
    """Return whether X is a sparse matrix or a data frame of sparse columns.

    Older releases of scikit-learn make such a frame dense, so it is recognised before validation.
    """
    dtypes = X.dtypes if hasattr(X, "columns") and hasattr(X, "dtypes") else ()
    return sparse.issparse(X) or {type(dtype).__name__ for dtype in dtypes} == {"SparseDtype"}


def _validate(estimator: BaseEstimator, X: Any, **options: Any) -> Matrix:
    refuse_masked("X", X)
    try:
        return as_real(validate_data(estimator, X, **options), "X")
    except (TypeError, ValueError) as error:
        if sparse.issparse(X) or (message := describe_bad_cell("X", X)) is None:
            raise
        raise ValueError(message) from error


def _warn_of_codes(X: Any, strata: Any) -> None:
    """Warn of categories and dates, which are converted to numbers without an error."""
    dtypes = list(getattr(X, "dtypes", ()))
    # With only two categories, a slope on the codes is the same as one-hot encoding.
    coded = [
        X.columns[index]
        for index, dtype in enumerate(dtypes)
        if type(dtype).__name__ == "CategoricalDtype" and len(dtype.categories) > 2
        if not (np.isscalar(strata) and strata in (X.columns[index], index, index - len(dtypes)))
    ]
    if coded:
        warn(
            f"X has the dtype category in {listed('column', coded)}, whose numeric codes are "
            "fitted as a slope. Encode categories with OneHotEncoder, or convert the column to "
            "float if a slope is what you want."
        )
    # polars hands its dates over as counts of days or microseconds.
    dates = [index for index, d in enumerate(dtypes) if getattr(d, "is_temporal", bool)()]
    if dates:
        warn(
            f"X has dates or times in {listed('column', [X.columns[index] for index in dates])}, "
            "which are fitted as numbers. Cast them to a number if that is what you want."
        )
