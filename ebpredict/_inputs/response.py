"""Checks on y."""

from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite, check_array, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from ebpredict._inputs.cells import as_real, describe_bad_cell, is_missing, refuse_masked
from ebpredict._inputs.labels import check_row_order
from ebpredict._inputs.messages import listed, shown
from ebpredict._numerics.arrays import Floats


def check_response(y: Any, X: Any) -> Floats:
    """A number for each row of X, which is as the user gave it."""
    _check_given(y, X)
    try:
        response = as_real(check_array(y, ensure_2d=False, input_name="y"), "y")
    except (TypeError, ValueError) as error:
        if (message := describe_bad_cell("y", y)) is None:
            raise
        raise ValueError(f"{message} For two classes, use EmpiricalBayesClassifier.") from error
    response = column_or_1d(response, warn=True)
    check_consistent_length(X, response)
    return np.asarray(response, dtype=np.float64)


def check_classes(y: Any, X: Any, weights: Floats) -> tuple[np.ndarray, Floats]:
    """The two classes, and -1 or 1 for each row."""
    _check_given(y, X)
    labels = column_or_1d(y, warn=True)
    check_consistent_length(X, labels)
    if labels.dtype.kind == "O" and any(missing := list(map(is_missing, labels))):
        raise ValueError(f"y has a missing label in row {missing.index(True)}. Drop that row.")
    assert_all_finite(labels, input_name="y")
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            f"Unknown label type: y mixes types that cannot be sorted. {error}"
        ) from error
    if len(classes) > 2:
        if labels.dtype.kind == "f":
            check_classification_targets(labels)
        raise ValueError(
            f"Only binary classification is supported. y has the {listed('label', classes)}: "
            "for more than two, wrap the classifier in OneVsRestClassifier."
        )
    if len(present := np.unique(codes[weights > 0])) < 2:
        raise ValueError(
            f"y has only one class, {shown(classes[present[0]])}, among the rows with a weight "
            "above 0. A classifier needs rows of two classes."
        )
    return classes, 2.0 * codes - 1


def _check_given(y: Any, X: Any) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    refuse_masked("y", y)
    check_row_order("y", y, X)
