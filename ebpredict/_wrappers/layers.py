"""Find one of our estimators inside scikit-learn's meta-estimators."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ebpredict._data.cells import refuse_masked
from ebpredict._data.columns.features import fitted_labels
from ebpredict._data.messages import shown
from ebpredict.estimators.classifier import EmpiricalBayesClassifier
from ebpredict.estimators.classifier_cv import EmpiricalBayesClassifierCV
from ebpredict.estimators.regressor import EmpiricalBayesRegressor
from ebpredict.estimators.regressor_cv import EmpiricalBayesRegressorCV
from ebpredict.estimators.survival_cv import EmpiricalBayesSurvivalCV

_OURS = (
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesClassifier,
    EmpiricalBayesClassifierCV,
    EmpiricalBayesSurvivalCV,
)
_SEVERAL = (MultiOutputRegressor, MultiOutputClassifier)


class Layers(NamedTuple):
    """A model, with the transformers of X and of y around it, each from the outside in."""

    model: Any
    steps: list[Any]
    target_transformers: list[Any]

    def transform(self, X: Any) -> Any:
        """Return X after all the pipeline steps that come before the model."""
        # A step would drop the mask before the model could refuse it.
        refuse_masked("X", X)
        for step in self.steps:
            X = step.transform(X)
        return X

    def input_names(self) -> Any:
        """Return the labels of the model's columns, if it or the steps before it know them."""
        names = None
        for step in self.steps if not hasattr(self.model, "feature_names_in_") else ():
            try:
                names = step.get_feature_names_out(getattr(step, "feature_names_in_", names))
            except AttributeError:
                # The step, or a transformer inside it, does not name its columns.
                return fitted_labels(self.model)
        return fitted_labels(self.model) if names is None else names

    def forced(self) -> list[int]:
        """Return the positions of the columns of `always_include`, if the model recorded them."""
        return list(self.model._encoder.forced)

    def widths(self) -> np.ndarray:
        """Return the number of rows that `effects` has for each column."""
        return self.model._encoder.table.layout.widths

    def set_label(self, label: Any) -> Any:
        """Return the `label` to ask for credible sets with. Two classes share theirs."""
        return label if len(getattr(self.model, "classes_", ())) > 2 else None

    def score_name(self, label: Any) -> str:
        """Return what the model's score is, for the axis of a plot."""
        if (classes := getattr(self.model, "classes_", None)) is None:
            return (
                "the risk" if isinstance(self.model, EmpiricalBayesSurvivalCV) else "the prediction"
            )
        kind = "log odds" if len(classes) == 2 else "score"
        return f"the {kind} of {shown(classes[-1] if label is None else label)}"

    def require(self, method: str) -> Any:
        """Return the model, or raise TypeError if it has no method or attribute of this name."""
        if not hasattr(self.model, method):
            raise TypeError(
                f"{type(self.model).__name__} has no {method}. Regressors have predict_interval, "
                "classifiers have predict_proba_interval, and EmpiricalBayesClassifierCV also has "
                "predict_set and cv_probabilities_. EmpiricalBayesSurvivalCV has predict_survival."
            )
        return self.model


def unwrap(estimator: BaseEstimator) -> Layers:
    """Return the fitted ebpredict model inside `estimator`, with the transformers around it."""
    layers = _peel(estimator)
    if isinstance(layers.model, _SEVERAL):
        raise TypeError(
            f"This takes a model of one response, but {type(layers.model).__name__} has several. "
            "Pass one of its estimators_."
        )
    return layers


def split_responses(estimator: BaseEstimator) -> list[Layers] | None:
    """Return the layers of each response's model, or None if there is no multi-output wrapper."""
    several, steps, target_transformers = _peel(estimator)
    if not isinstance(several, _SEVERAL):
        return None
    if target_transformers:
        raise TypeError(
            "A transform of several responses at once may mix them. Put TransformedTargetRegressor "
            "inside MultiOutputRegressor, so that each response has its own."
        )
    return [own._replace(steps=steps + own.steps) for own in map(unwrap, several.estimators_)]


def _peel(estimator: Any) -> Layers:
    if isinstance(estimator, Layers):
        return estimator
    steps, target_transformers = [], []
    while not isinstance(estimator, _OURS + _SEVERAL):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
            estimator = estimator.steps[-1][1]
        elif isinstance(estimator, TransformedTargetRegressor):
            check_is_fitted(estimator)
            target_transformers.append(estimator.transformer_)
            estimator = estimator.regressor_
        elif isinstance(estimator, FixedThresholdClassifier | TunedThresholdClassifierCV):
            check_is_fitted(estimator)
            estimator = getattr(estimator, "estimator_", estimator.estimator)
        elif type(estimator).__module__ == "sksurv.metrics":
            check_is_fitted(estimator, "estimator_")
            estimator = estimator.estimator_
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
                f"Cannot reach an ebpredict estimator through {type(estimator).__name__}. "
                "Supported wrappers are Pipeline, the *SearchCV classes, "
                "TransformedTargetRegressor, FrozenEstimator, the two threshold classifiers, the "
                "two multi-output wrappers and scikit-survival's scoring wrappers."
            )
    check_is_fitted(estimator)
    return Layers(estimator, steps, target_transformers)
