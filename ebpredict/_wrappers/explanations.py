"""The public functions that say why, for a model inside a pipeline, search or other wrapper."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

from ebpredict._data.columns.categories import given_cells
from ebpredict._data.frames import as_table, column_labels
from ebpredict._wrappers.layers import unwrap
from ebpredict._wrappers.responses import for_each_response
from ebpredict._wrappers.target_transform import response_maps, to_original
from ebpredict.estimators.results import CredibleSet


@for_each_response
def effects(
    estimator: BaseEstimator,
    X: ArrayLike,
    features: Any = None,
    coverage: float = 0.95,
    *,
    label: Any = None,
) -> dict[str, np.ndarray]:
    """Return the effects of a wrapped model's features after any pipeline steps, on the original y.

    See `predict_interval` for the wrappers, and the estimator's method for the arguments.
    """
    layers = unwrap(estimator)
    rows, names = layers.transform(X), layers.input_names()
    maps = response_maps(layers, rows)
    outer, names = (
        partial(to_original, maps) if maps else None,
        None if names is None else list(names),
    )
    return layers.model._effects(rows, features, coverage, label, names, outer)


@for_each_response
def explain(estimator: BaseEstimator, X: ArrayLike) -> Bunch:
    """Return the contributions of a wrapped model's features after any pipeline steps.

    They add up to the outermost estimator's prediction. See the estimator's method.
    """
    layers = unwrap(estimator)
    rows = layers.transform(X)
    found = layers.model.explain(rows)
    if (names := layers.input_names()) is not None:
        found.feature_names = list(map(str, names))
        if layers.steps and (cells := _users_cells(X, list(names))) is not None:
            found.data = cells
    if maps := response_maps(layers, rows):
        bases, totals = found.base_values, found.values.sum(axis=1)
        # Where the contributions cancel, the secant needs a step of its own.
        steps = np.abs(found.values).sum(axis=1) * 1e-7 + 1e-300
        steps = np.where(np.abs(totals) > steps, totals, steps)
        found.base_values = to_original(maps, bases)
        found.values *= ((to_original(maps, bases + steps) - found.base_values) / steps)[:, None]
    return found


def _users_cells(X: Any, names: list[Any]) -> np.ndarray | None:
    """Return the cells that the user gave for these columns, if the steps kept their names."""
    table = as_table(X)
    labels = column_labels(table) or [f"x{j}" for j in range(table.shape[1])]
    places = {label: place for place, label in enumerate(labels)}
    if not all(name in places for name in names):
        return None
    return given_cells(table, None)[:, [places[name] for name in names]]


@for_each_response
def credible_sets(
    estimator: BaseEstimator,
    X: ArrayLike,
    coverage: float = 0.95,
    min_correlation: float = 0.5,
    label: Any = None,
) -> list[CredibleSet]:
    """Return the credible sets of a wrapped model, among its features after any pipeline steps.

    See `predict_interval` for the wrappers, and the estimator's method for the arguments.
    """
    layers = unwrap(estimator)
    if label is not None and not hasattr(layers.model, "class_inclusion_probabilities_"):
        raise TypeError(f"{type(layers.model).__name__} has no credible sets by label.")
    options = {} if label is None else {"label": label}
    sets = layers.model.credible_sets(layers.transform(X), coverage, min_correlation, **options)
    if (names := layers.input_names()) is None:
        return sets
    return [found._replace(names=[names[index] for index in found.indices]) for found in sets]


# This makes pickles name the public path.
for _function in (credible_sets, effects, explain):
    _function.__module__ = "ebpredict"
