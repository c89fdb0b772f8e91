"""The classifiers under comparison. Each peer gives the new rows' probabilities of every class."""

from collections.abc import Callable
from functools import partial

import numpy as np
import sklearn
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegressionCV

from ebpredict import EmpiricalBayesClassifier, EmpiricalBayesClassifierCV

from . import glmnet
from .workloads import Split

OURS = {"CV": EmpiricalBayesClassifierCV, "plain": EmpiricalBayesClassifier}
# scikit-learn 1.8 took the kind of penalty from `l1_ratios`, and deprecated `penalty`.
_NEW_STYLE = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)


def logistic_cv(data: Split, seed: int, mixing: float) -> np.ndarray:
    """Return the probabilities of a penalised logistic regression, tuned on the log loss.

    `mixing` is the L1 ratio. The grids leave out penalties too weak to win, which take longest.
    """
    penalty, solver = {
        0: ("l2", "lbfgs"),
        1: ("l1", "liblinear" if data.y.max() == 1 else "saga"),
    }.get(mixing, ("elasticnet", "saga"))
    style = {"l1_ratios": [mixing], "use_legacy_attributes": False}
    if not _NEW_STYLE:
        style = {"penalty": penalty, "l1_ratios": [mixing] if 0 < mixing < 1 else None}
    grid = np.logspace(-4, 4, 17) if mixing == 0 else np.geomspace(0.02, 2, 7)
    model = LogisticRegressionCV(
        Cs=grid, solver=solver, scoring="neg_log_loss", tol=1e-3, random_state=seed, **style
    )
    return model.fit(data.X, data.y).predict_proba(data.X_new)


def penalised(data: Split, seed: int, mixing: float) -> np.ndarray:
    """Return the probabilities of `cv.glmnet`, or of scikit-learn where R is missing."""
    if not glmnet.is_installed():
        return logistic_cv(data, seed, mixing)
    predicted = glmnet.cross_validate(data, seed, mixing, family_of(data)).predictions
    return (
        np.column_stack([1 - predicted, predicted])
        if data.y.max() == 1
        else predicted.reshape(-1, len(data.X_new)).T
    )


def family_of(data: Split) -> str:
    return "binomial" if data.y.max() == 1 else "multinomial"


def forest(data: Split, seed: int) -> np.ndarray:
    """Return a random forest's probabilities. Half an extra vote keeps the log loss finite."""
    model = RandomForestClassifier(500, random_state=seed).fit(data.X, data.y)
    votes = 500 * model.predict_proba(data.X_new) + 0.5
    return votes / votes.sum(axis=1, keepdims=True)


PEERS: dict[str, Callable[[Split, int], np.ndarray]] = {
    "lasso": partial(penalised, mixing=1.0),
    "elastic net": partial(penalised, mixing=0.5),
    "ridge": partial(logistic_cv, mixing=0.0),
    "forest": forest,
    "L1 LogisticRegressionCV": partial(logistic_cv, mixing=1.0),
    "elastic-net LogisticRegressionCV": partial(logistic_cv, mixing=0.5),
}


def log_losses(truth: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return each row's log loss. `truth` has the rows' class numbers or true probabilities."""
    shares = np.eye(probabilities.shape[-1])[truth] if truth.ndim == 1 else truth
    return -np.sum(shares * np.log(np.maximum(probabilities, 1e-15)), axis=1)
