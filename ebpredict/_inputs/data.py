"""Checks on the data, and on what the user says about its rows and columns."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import validate_data

from ebpredict._numerics.arrays import Floats, Ints, Matrix

# `fit` makes one dense float64 copy of X. For sparse X it may take up to 2 GB.
MAX_SPARSE_CELLS = 250_000_000


def check_features(estimator: BaseEstimator, X: ArrayLike, *, fitting: bool) -> Matrix:
    """Validate X, leaving its dtype and layout alone: later stages convert a block at a time."""
    checked = validate_data(
        estimator,
        X,
        reset=fitting,
        accept_sparse="csc" if fitting else "csr",
        ensure_min_samples=2 if fitting else 1,
    )
    if fitting and sparse.issparse(checked) and math.prod(checked.shape) > MAX_SPARSE_CELLS:
        raise ValueError(
            f"Sparse X is made dense in fit, which is allowed up to {MAX_SPARSE_CELLS:,} cells "
            f"(2 GB); X has shape {checked.shape}. Select fewer features first, or pass "
            "X.toarray() if you have the memory."
        )
    return _as_real(checked, "X")


def check_response(y: ArrayLike | None, X: Matrix) -> Floats:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    response = _as_real(check_array(y, ensure_2d=False, input_name="y"), "y")
    response = column_or_1d(response, warn=True)
    check_consistent_length(X, response)
    return np.asarray(response, dtype=np.float64)


def check_sample_weight(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = _check_weights("sample_weight", sample_weight, n_rows, "row")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, which leaves no row to fit.")
    if np.count_nonzero(weights) == 1:
        raise ValueError("sample_weight is zero for all but 1 sample, and a fit needs 2 or more.")
    if weights.sum() < 2 - 1e-9:
        raise ValueError(
            f"sample_weight sums to {weights.sum():g}, but a fit needs 2 observations or more. "
            "These are frequency weights: a weight of 2 counts a row twice. To keep their "
            "ratios, rescale them to sum to the number of rows."
        )
    return weights


def check_forced(always_include: Any, n_features: int, names: np.ndarray | None) -> Ints:
    """The ascending indices of the forced columns, from names, indices or a boolean mask."""
    if always_include is None:
        return np.empty(0, dtype=np.int64)
    many = isinstance(always_include, Iterable) and not isinstance(always_include, str)
    keys = list(always_include) if many else [always_include]
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if len(keys) != n_features:
            raise ValueError(
                f"always_include is a mask of length {len(keys)}, but X has {n_features} features."
            )
        return np.flatnonzero(keys)
    indices = np.unique(_locate("always_include", keys, n_features, names))
    if len(keys) == n_features > 2 and indices[-1] <= 1:
        raise ValueError("always_include looks like a mask of 0 and 1; pass it as booleans.")
    return indices


def check_prior_weights(prior_weights: Any, n_features: int, names: np.ndarray | None) -> Floats:
    """One weight per feature, from a sequence, or from a mapping in which absent means 1."""
    if prior_weights is None:
        return np.ones(n_features)
    # A pandas Series with named entries is matched by name, not by position.
    given = dict(prior_weights) if hasattr(prior_weights, "keys") else {}
    if not (isinstance(prior_weights, Mapping) or any(isinstance(key, str) for key in given)):
        return _check_weights("prior_weights", prior_weights, n_features, "feature")
    weights = np.ones(n_features)
    if given:
        values = _check_weights("prior_weights", list(given.values()), len(given), "feature")
        weights[_locate("prior_weights", list(given), n_features, names)] = values
    return weights


def _as_real(array: Matrix, name: str) -> Matrix:
    """Catch what scikit-learn lets through: dates, and objects such as None in a list."""
    if array.dtype.kind == "O":
        return check_array(array, dtype=np.float64, ensure_2d=False, input_name=name)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; got dtype {array.dtype}.")
    return array


def _check_weights(name: str, values: Any, length: int, item: str) -> Floats:
    try:
        weights = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from error
    if weights.shape != (length,):
        raise ValueError(
            f"{name} needs one value for each {item}, so shape ({length},); got {weights.shape}."
        )
    if not np.isfinite(weights).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    if (weights < 0).any():
        raise ValueError(f"{name} must not be negative; its smallest value is {weights.min():g}.")
    return weights


def _locate(parameter: str, keys: list[Any], n_features: int, names: np.ndarray | None) -> Ints:
    positions = {} if names is None else {name: index for index, name in enumerate(names)}

    def locate(key: Any) -> int:
        if isinstance(key, str):
            if names is None:
                raise ValueError(
                    f"{parameter} names the column {key!r}, but X has no column names. Pass a "
                    "DataFrame (in a Pipeline, call set_output(transform='pandas')) or use indices."
                )
            if key not in positions:
                raise ValueError(f"{parameter} names the column {key!r}, which is not in X.")
            return positions[key]
        if not isinstance(key, Integral) or isinstance(key, bool):
            raise ValueError(f"{parameter} takes column names or integer indices; got {key!r}.")
        if not -n_features <= int(key) < n_features:
            raise ValueError(f"{parameter} has the index {key}, but X has {n_features} features.")
        return int(key) % n_features

    return np.array([locate(key) for key in keys], dtype=np.int64)
