"""Calling a function for each response of MultiOutputRegressor or MultiOutputClassifier."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.utils import Bunch

from ebpredict._data.frames import check_row_order
from ebpredict._data.parameters import seed_sequence
from ebpredict._wrappers.layers import split_responses
from ebpredict.estimators.results import CredibleSet, Explanation

Function = TypeVar("Function", bound=Callable[..., Any])


def for_each_response(function: Function) -> Function:
    """Let a function of one model take several. Arrays get the response as their second axis.

    Any other results are returned in a list.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        if (models := split_responses(given["estimator"])) is None:
            return function(*args, **kwargs)
        own: dict[str, list[Any]] = {"estimator": list(models)}
        if "y" in given:
            own["y"] = list(responses_of(given["y"], given["X"], len(models)).T)
        if np.ndim(given.get("precision", 1.0)) == 2:
            own["precision"] = list(
                responses_of(given["precision"], given["X"], len(models), "precision").T
            )
        if _are_sets_by_response(given.get("features"), len(models)):
            own["features"] = given["features"]
        if "random_state" in signature.parameters:
            # One seed for all would make the responses' draws move together.
            seeds = seed_sequence(given.get("random_state")).spawn(len(models))
            own["random_state"] = [np.random.default_rng(seed) for seed in seeds]
        calls = (dict(zip(own, values, strict=True)) for values in zip(*own.values(), strict=True))
        return _joined([function(**given | call) for call in calls])

    return cast(Function, wrapped)


def responses_of(y: Any, X: Any, count: int, name: str = "y") -> np.ndarray:
    """Return an array with a column for each of `count` responses."""
    check_row_order(name, y, X, refuse=name != "y")
    if np.ndim(y) != 2 or np.shape(y)[1] != count:
        raise ValueError(
            f"{name} needs a column for each of the {count} responses; got shape {np.shape(y)}."
        )
    return np.asanyarray(y)


def _are_sets_by_response(features: Any, count: int) -> bool:
    """Return whether these are a list of credible sets for each response."""
    is_nested = isinstance(features, list) and all(type(own) is list for own in features)
    sets = (found for own in features for found in own) if is_nested else ()
    return is_nested and len(features) == count and all(isinstance(s, CredibleSet) for s in sets)


def _joined(results: list[Any]) -> Any:
    if isinstance(results[0], Bunch):
        arrays = {key: _joined([own[key] for own in results]) for key in ("values", "base_values")}
        # The features stay on the axis that sums to the score, where shap expects them too.
        arrays["values"] = np.swapaxes(arrays["values"], 1, 2)
        return Explanation(**dict(results[0]) | arrays)
    if not isinstance(results[0], np.ndarray):
        return results
    if len({own.shape for own in results}) > 1:
        raise ValueError(
            "The responses have different numbers of classes, so their answers do not form one "
            "array. Call this on each of the wrapper's estimators_."
        )
    # Labels of different types would all become text.
    is_mixed = len({own.dtype.kind for own in results}) > 1
    return np.stack([own.astype(object) if is_mixed else own for own in results], axis=1)
