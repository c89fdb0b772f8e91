"""Checks on a numeric y, and the checks that every kind of y shares."""

from typing import Any

import numpy as np
from sklearn.utils import check_array, check_consistent_length, column_or_1d

from ebpredict._data.cells import as_real, describe_bad_response, refuse_masked
from ebpredict._data.frames import check_row_order
from ebpredict._numerics.arrays import Floats


def check_response(y: Any, X: Any) -> Floats:
    """Return y as one float for each row of X. X is the user's own, with any row labels."""
    check_given(y, X)
    try:
        response = as_real(check_array(y, ensure_2d=False, input_name="y"), "y")
    except (TypeError, ValueError) as error:
        if (message := describe_bad_response(y)) is None:
            raise
        raise ValueError(message) from error
    refuse_several(response, "MultiOutputRegressor")
    response = column_or_1d(response, warn=True)
    check_consistent_length(X, response)
    return np.asarray(response, dtype=np.float64)


def refuse_several(y: Any, wrapper: str) -> None:
    if (
        len(shape := getattr(y, "shape", None) or np.asarray(y, dtype=object).shape) == 2
        and shape[1] > 1
    ):
        raise ValueError(
            f"y should be a 1d array, but has {shape[1]} columns, and a model has one response. "
            f"For several, wrap it in sklearn.multioutput.{wrapper}. For a time and an event "
            "flag, use EmpiricalBayesSurvivalCV."
        )


def check_given(y: Any, X: Any) -> None:
    """Raise if y is None or has masked values, and warn if its rows are ordered unlike X's."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    refuse_masked("y", y)
    check_row_order("y", y, X)
