"""The predictive distribution, reached through scikit-learn's meta-estimators."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ebpredict._inputs.data import check_response
from ebpredict._inputs.parameters import Seed, check_fractions
from ebpredict._numerics.arrays import Floats
from ebpredict.estimators._response_transform import ResponseMap
from ebpredict.estimators.regressor import EmpiricalBayesRegressor


class Layers(NamedTuple):
    """A model, with the transformers of X and of y around it, each from the outside in."""

    model: EmpiricalBayesRegressor
    steps: list[Any]
    target_transformers: list[Any]


def unwrap(estimator: BaseEstimator) -> Layers:
    steps, target_transformers = [], []
    while not isinstance(estimator, EmpiricalBayesRegressor):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
            estimator = estimator.steps[-1][1]
        elif isinstance(estimator, TransformedTargetRegressor):
            check_is_fitted(estimator)
            target_transformers.append(estimator.transformer_)
            estimator = estimator.regressor_
        # The searches share no public base class.
        elif hasattr(estimator, "refit") and hasattr(estimator, "cv"):
            if not estimator.refit:
                raise ValueError(
                    f"This {type(estimator).__name__} has refit=False, so it keeps no fitted "
                    "model. Fit it with refit=True."
                )
            check_is_fitted(estimator)
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                f"Cannot reach an EmpiricalBayesRegressor through {type(estimator).__name__}. "
                "Supported wrappers are Pipeline, the *SearchCV classes, "
                "TransformedTargetRegressor and FrozenEstimator."
            )
    check_is_fitted(estimator)
    return Layers(estimator, steps, target_transformers)


def predict_interval(
    estimator: BaseEstimator,
    X: ArrayLike,
    coverage: float = 0.95,
    kind: Literal["observation", "mean"] = "observation",
) -> Floats:
    """Equal-tailed intervals from a wrapped model, in the units of the original y.

    Parameters
    ----------
    estimator : fitted estimator
        An `EmpiricalBayesRegressor` within any nesting of `Pipeline`, the `*SearchCV` classes,
        `TransformedTargetRegressor` and `FrozenEstimator`.
    X : array-like of shape (n_rows, n_features)
        As for the outermost estimator's `predict`.
    coverage : float, default=0.95
    kind : {"observation", "mean"}, default="observation"
        Under a non-linear target transform, "mean" covers the median response.

    Returns
    -------
    ndarray of shape (n_rows, 2)
    """
    model, rows, maps = _reach(estimator, X)
    ends = _to_original(maps, model.predict_interval(rows, coverage, kind))
    return ends if _keeps_order(maps) else ends[:, ::-1]


def predict_quantiles(estimator: BaseEstimator, X: ArrayLike, quantiles: ArrayLike) -> Floats:
    """Predictive quantiles from a wrapped model, of shape (n_rows, n_quantiles).

    See `predict_interval` for the wrappers, and the estimator's method for the arguments.
    """
    model, rows, maps = _reach(estimator, X)
    levels = check_fractions("quantiles", quantiles)
    mirrored = levels if _keeps_order(maps) else 1 - levels
    return _to_original(maps, model.predict_quantiles(rows, mirrored))


def sample_predictive(
    estimator: BaseEstimator, X: ArrayLike, n_samples: int = 1000, random_state: Seed = None
) -> Floats:
    """Joint draws of new observations from a wrapped model, of shape (n_rows, n_samples).

    See `predict_interval` for the wrappers, and the estimator's method for the arguments.
    """
    model, rows, maps = _reach(estimator, X)
    return _to_original(maps, model.sample_predictive(rows, n_samples, random_state))


def log_predictive_density(estimator: BaseEstimator, X: ArrayLike, y: ArrayLike) -> Floats:
    """The log density of each original y under a wrapped model, of shape (n_rows,).

    The Jacobian of a target transform is included. A transform that is not smooth and strictly
    monotonic, such as `QuantileTransformer`, is refused.
    """
    model, rows, maps = _reach(estimator, X)
    values = check_response(y, rows)
    log_jacobian = np.zeros(len(values))
    for response_map in reversed(maps):
        values, log_slopes = response_map.forward(values, np.isfinite(log_jacobian))
        log_jacobian += log_slopes
    return model.log_predictive_density(rows, values) + log_jacobian


def _reach(
    estimator: BaseEstimator, X: ArrayLike
) -> tuple[EmpiricalBayesRegressor, Any, list[ResponseMap]]:
    """The model, X as it sees it, and the maps back to the original y from the inside out."""
    model, steps, target_transformers = unwrap(estimator)
    for step in steps:
        X = step.transform(X)
    maps: list[ResponseMap] = []
    for transformer in reversed(target_transformers):
        maps.append(ResponseMap(transformer, _to_original(maps, np.asarray(model.predict(X)))))
    return model, X, maps


def _to_original(maps: list[ResponseMap], values: Floats) -> Floats:
    for response_map in maps:
        values = response_map.backward(values)
    return values


def _keeps_order(maps: list[ResponseMap]) -> bool:
    return sum(response_map.direction < 0 for response_map in maps) % 2 == 0
