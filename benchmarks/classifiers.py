"""The classifiers under comparison. Each gives the probabilities of class 1 for the new rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import glmnet
import numpy as np
import sklearn
from sklearn.linear_model import LogisticRegressionCV
from workloads import Split

from ebpredict import EmpiricalBayesClassifier

# scikit-learn 1.8 took the kind of penalty from `l1_ratios`, and deprecated `penalty`.
_NEW_STYLE = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)


def ours(data: Split, seed: int, **params: Any) -> EmpiricalBayesClassifier:
    return EmpiricalBayesClassifier(random_state=seed, **params).fit(data.X, data.y)


def logistic_cv(data: Split, seed: int, mixing: float) -> np.ndarray:
    """Tuned on the log loss. The grids leave out penalties too weak to win, which take longest."""
    penalty, solver = {0: ("l2", "lbfgs"), 1: ("l1", "liblinear")}.get(
        mixing, ("elasticnet", "saga")
    )
    style = {"l1_ratios": [mixing], "use_legacy_attributes": False}
    if not _NEW_STYLE:
        style = {"penalty": penalty, "l1_ratios": [mixing] if 0 < mixing < 1 else None}
    grid = np.logspace(-4, 4, 17) if mixing == 0 else np.geomspace(0.02, 2, 7)
    model = LogisticRegressionCV(
        Cs=grid, solver=solver, scoring="neg_log_loss", tol=1e-3, random_state=seed, **style
    )
    return model.fit(data.X, data.y).predict_proba(data.X_new)[:, 1]


def penalised(data: Split, seed: int, mixing: float) -> np.ndarray:
    """By `cv.glmnet`, or by scikit-learn where R is missing."""
    if glmnet.is_installed():
        return glmnet.cross_validate(data, seed, mixing, "binomial").predictions
    return logistic_cv(data, seed, mixing)


PEERS: dict[str, Callable[[Split, int], np.ndarray]] = {
    "lasso": partial(penalised, mixing=1.0),
    "elastic net": partial(penalised, mixing=0.5),
    "ridge": partial(logistic_cv, mixing=0.0),
    "L1 LogisticRegressionCV": partial(logistic_cv, mixing=1.0),
    "elastic-net LogisticRegressionCV": partial(logistic_cv, mixing=0.5),
}


def log_losses(truth: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """For each row. `truth` is its class, or its true probability."""
    clipped = np.clip(probabilities, 1e-15, 1 - 1e-15)
    return -truth * np.log(clipped) - (1 - truth) * np.log1p(-clipped)
