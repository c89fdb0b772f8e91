"""Numbers, classes and survival from wide data, with honest uncertainty, for scikit-learn."""

from ebpredict import metrics, plot
from ebpredict._wrappers.explanations import credible_sets, effects, explain
from ebpredict._wrappers.functions import (
    log_predictive_density,
    predict_interval,
    predict_proba_interval,
    predict_quantiles,
    predict_set,
    predict_survival,
    predict_survival_interval,
    sample_predictive,
    typicality,
)
from ebpredict.estimators.classifier import EmpiricalBayesClassifier
from ebpredict.estimators.classifier_cv import EmpiricalBayesClassifierCV
from ebpredict.estimators.regressor import EmpiricalBayesRegressor
from ebpredict.estimators.regressor_cv import EmpiricalBayesRegressorCV
from ebpredict.estimators.results import CredibleSet
from ebpredict.estimators.survival_cv import EmpiricalBayesSurvivalCV

__version__ = "0.4.0"

__all__ = [
    "CredibleSet",
    "EmpiricalBayesClassifier",
    "EmpiricalBayesClassifierCV",
    "EmpiricalBayesRegressor",
    "EmpiricalBayesRegressorCV",
    "EmpiricalBayesSurvivalCV",
    "credible_sets",
    "effects",
    "explain",
    "log_predictive_density",
    "metrics",
    "plot",
    "predict_interval",
    "predict_proba_interval",
    "predict_quantiles",
    "predict_set",
    "predict_survival",
    "predict_survival_interval",
    "sample_predictive",
    "typicality",
]
