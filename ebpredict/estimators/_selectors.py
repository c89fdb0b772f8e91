"""Refusing two things that scikit-learn's feature selectors would get wrong in silence.

They offer an estimator no hook for this, so the caller is looked up on the stack.
"""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.feature_selection import RFE, SequentialFeatureSelector

_BY_COLUMN = ("always_include", "prior_weights", "categorical_features", "strata")


def refuse_coefs_of_levels() -> None:
    """Raise if a selector is reading `coef_`, which it takes to have an entry for each column."""
    reader = next(frame for frame in _frames() if frame.f_code.co_name == "coef_").f_back
    if reader.f_globals.get("__name__", "").startswith("sklearn.feature_selection"):
        raise ValueError(
            "coef_ has an entry for each level of a category, so it cannot rank the columns. Give "
            "the selector importance_getter='inclusion_probabilities_'."
        )


def refuse_shifted_options(estimator: Any) -> None:
    """Raise if an option names columns, inside a selector that drops and renumbers them."""
    options = {name: getattr(estimator, name, None) for name in _BY_COLUMN}
    given = [name for name, value in options.items() if _names_columns(value)]
    for frame in _frames() if given else ():
        if isinstance(selector := frame.f_locals.get("self"), RFE | SequentialFeatureSelector):
            raise ValueError(
                f"{type(selector).__name__} drops columns and renumbers the rest, so {given[0]} "
                "would move to other columns. Use SelectFromModel, which fits once to all of them."
            )


def _names_columns(value: Any) -> bool:
    if isinstance(value, str):
        return value != "auto"
    return value is not None and bool(len(value) if isinstance(value, Mapping) else np.size(value))


def _frames() -> Iterator[Any]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame
