"""The public functions that predict from a model inside a pipeline, search or other wrapper."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebpredict._data.frames import check_row_order
from ebpredict._data.parameters import Seed, check_fractions
from ebpredict._data.targets.numbers import check_response
from ebpredict._numerics.arrays import Floats
from ebpredict._wrappers.layers import unwrap
from ebpredict._wrappers.responses import for_each_response
from ebpredict._wrappers.target_transform import ResponseMap, response_maps, to_original


@for_each_response
def predict_interval(
    estimator: BaseEstimator,
    X: ArrayLike,
    coverage: float = 0.95,
    kind: Literal["observation", "mean"] = "observation",
    *,
    precision: ArrayLike | None = None,
) -> Floats:
    """Return equal-tailed intervals from a wrapped model, in the units of the original y.

    Parameters
    ----------
    estimator : fitted estimator
        Either regressor, within any nesting of `Pipeline`, the `*SearchCV` classes,
        `TransformedTargetRegressor` and `FrozenEstimator`. With `MultiOutputRegressor`, every
        result has the response as its second axis.
    X : array-like of shape (n_rows, n_features)
        As for the outermost estimator's `predict`.
    coverage : float, default=0.95
    kind : {"observation", "mean"}, default="observation"
        Under a non-linear target transform, "mean" covers the median response.
    precision : array-like of shape (n_rows,), default=None
        The rows' precisions. Under a target transform they refer to the transformed y.

    Returns
    -------
    ndarray of shape (n_rows, 2)
    """
    model, rows, maps = _unwrap_regressor(estimator, "predict_interval", X, precision)
    ends = to_original(maps, model.predict_interval(rows, coverage, kind, precision=precision))
    return ends if _keeps_order(maps) else ends[:, ::-1]


@for_each_response
def predict_quantiles(
    estimator: BaseEstimator,
    X: ArrayLike,
    quantiles: ArrayLike,
    *,
    precision: ArrayLike | None = None,
) -> Floats:
    """Return predictive quantiles from a wrapped model, of shape (n_rows, n_quantiles).

    See `predict_interval` for the wrappers, and the estimator's method for the arguments.
    """
    model, rows, maps = _unwrap_regressor(estimator, "predict_quantiles", X, precision)
    levels = check_fractions("quantiles", quantiles)
    mirrored = levels if _keeps_order(maps) else 1 - levels
    options = {} if precision is None else {"precision": precision}
    return to_original(maps, model.predict_quantiles(rows, mirrored, **options))


@for_each_response
def sample_predictive(
    estimator: BaseEstimator,
    X: ArrayLike,
    n_samples: int = 1000,
    random_state: Seed = None,
    *,
    precision: ArrayLike | None = None,
) -> Floats:
    """Return joint draws of new observations from a wrapped model, of shape (n_rows, n_samples).

    See `predict_interval` for the wrappers, and the estimator's method for the arguments. Draws for
    different responses are independent.
    """
    model, rows, maps = _unwrap_regressor(estimator, "sample_predictive", X, precision)
    options = {} if precision is None else {"precision": precision}
    return to_original(maps, model.sample_predictive(rows, n_samples, random_state, **options))


@for_each_response
def log_predictive_density(
    estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, *, precision: ArrayLike | None = None
) -> Floats:
    """Return the log density of each original y under a wrapped model, of shape (n_rows,).

    The Jacobian of a target transform is included. A transform that is not smooth and strictly
    monotonic, such as `QuantileTransformer`, is refused.
    """
    model, rows, maps = _unwrap_regressor(estimator, "log_predictive_density", X, precision)
    values = check_response(y, X)
    steps, in_domain = [], np.ones(len(values), dtype=bool)
    for response_map in reversed(maps):
        values, in_domain = response_map.forward(values, in_domain)
        steps.append((response_map, values))
    logs = np.where(
        in_domain, model.log_predictive_density(rows, values, precision=precision), -np.inf
    )
    # A probability, as of a count or a detection limit, is the same on any scale.
    is_density = in_domain & ~model._is_point_mass(values)
    for response_map, transformed in steps:
        logs[is_density] += response_map.log_slopes(transformed[is_density])
    return logs


@for_each_response
def predict_proba_interval(
    estimator: BaseEstimator, X: ArrayLike, coverage: float = 0.95
) -> Floats:
    """Return credible intervals for the class probabilities from a wrapped classifier.

    See the estimator's method for the shape. The wrappers are those of `predict_interval`,
    `FixedThresholdClassifier` and `TunedThresholdClassifierCV`.
    """
    layers = unwrap(estimator)
    model = layers.require("predict_proba_interval")
    return model.predict_proba_interval(layers.transform(X), coverage)


@for_each_response
def predict_set(estimator: BaseEstimator, X: ArrayLike, coverage: float = 0.95) -> np.ndarray:
    """Return prediction sets of labels from a wrapped `EmpiricalBayesClassifierCV`.

    The result has the shape (n_rows, n_classes), and is True where a row's set contains the class.
    """
    layers = unwrap(estimator)
    return layers.require("predict_set").predict_set(layers.transform(X), coverage)


@for_each_response
def typicality(estimator: BaseEstimator, X: ArrayLike) -> Floats:
    """Return each row's p-value for belonging with a wrapped model's training rows.

    The rows are judged as they reach the model, after any earlier steps of a pipeline.
    """
    layers = unwrap(estimator)
    return layers.require("typicality").typicality(layers.transform(X))


def predict_survival(estimator: BaseEstimator, X: ArrayLike, times: ArrayLike) -> Floats:
    """Return survival probabilities from a wrapped `EmpiricalBayesSurvivalCV`.

    The result has the shape (n_rows, n_times). The wrappers are those of `predict_interval`, and
    the three in `sksurv.metrics` that change an estimator's `score`.
    """
    layers = unwrap(estimator)
    return layers.require("predict_survival").predict_survival(layers.transform(X), times)


def predict_survival_interval(
    estimator: BaseEstimator, X: ArrayLike, times: ArrayLike, coverage: float = 0.95
) -> Floats:
    """Return intervals for the probabilities of `predict_survival`, shaped (n_rows, n_times, 2)."""
    layers = unwrap(estimator)
    model = layers.require("predict_survival_interval")
    return model.predict_survival_interval(layers.transform(X), times, coverage)


def _unwrap_regressor(
    estimator: BaseEstimator, method: str, X: ArrayLike, precision: ArrayLike | None
) -> tuple[Any, Any, list[ResponseMap]]:
    """Return the inner model, its transformed X, and the target transforms, innermost first."""
    layers = unwrap(estimator)
    check_row_order("precision", precision, X, refuse=True)
    model, X = layers.require(method), layers.transform(X)
    return model, X, response_maps(layers, X)


def _keeps_order(maps: list[ResponseMap]) -> bool:
    return sum(response_map.direction < 0 for response_map in maps) % 2 == 0


# This makes pickles name the public path. `inspect` still finds a function's source afterwards,
# as it would not a class's.
for _function in (
    predict_interval,
    predict_proba_interval,
    predict_quantiles,
    predict_set,
    predict_survival,
    predict_survival_interval,
    sample_predictive,
    log_predictive_density,
    typicality,
):
    _function.__module__ = "ebpredict"
