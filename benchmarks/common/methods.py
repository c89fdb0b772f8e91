"""The regression methods under comparison, and their scores on new rows."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import ElasticNetCV, Lasso, LassoCV, RidgeCV
from sklearn.model_selection import KFold

from ebpredict import EmpiricalBayesRegressor, EmpiricalBayesRegressorCV

from . import glmnet
from .harness import Row
from .horseshoe import sample_horseshoe
from .workloads import Split, simulate

COVERAGE = 0.95
PAPER_SETTING = {
    "sigma2": "inverse-gamma",
    "fit_intercept": False,
    "n_draws": 5000,
    "n_burnin": 1000,
}


class Forecast(NamedTuple):
    mean: np.ndarray
    intervals: np.ndarray | None = None
    model: Any = None


def empirical_bayes(
    data: Split, seed: int, kind: Any = EmpiricalBayesRegressor, **params: Any
) -> Forecast:
    model = kind(random_state=seed, **params).fit(data.X, data.y)
    return Forecast(model.predict(data.X_new), model.predict_interval(data.X_new, COVERAGE), model)


def oracle_distribution(data: Split) -> Any:
    """Return the predictive Student t of least squares on the true columns, with no intercept."""
    X, X_new = data.X[:, data.signals], data.X_new[:, data.signals]
    coefs, rss, *_ = np.linalg.lstsq(X, data.y, rcond=None)
    dof = len(X) - len(coefs)
    leverages = np.sum(X_new @ np.linalg.inv(X.T @ X) * X_new, axis=1)
    return stats.t(dof, X_new @ coefs, np.sqrt(rss[0] / dof * (1 + leverages)))


def oracle(data: Split, seed: int) -> Forecast:
    distribution = oracle_distribution(data)
    return Forecast(distribution.mean(), np.column_stack(distribution.interval(COVERAGE)))


def horseshoe(data: Split, seed: int) -> Forecast:
    """Predict by the horseshoe, with 5,000 draws after 1,000 of burn-in, as in the paper."""
    rng = np.random.default_rng(seed)
    coefs, variances = sample_horseshoe(data.X, data.y, rng, 5000, 1000)
    means = data.X_new @ coefs.T
    draws = means + np.sqrt(variances) * rng.standard_normal(means.shape)
    ends = np.quantile(draws, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2], axis=1)
    return Forecast(means.mean(axis=1), ends.T)


def training_mean(data: Split, seed: int) -> Forecast:
    return Forecast(np.full(len(data.X_new), data.y.mean()))


def lasso(data: Split, seed: int) -> Forecast:
    model = LassoCV().fit(data.X, data.y)
    return Forecast(model.predict(data.X_new), model=model)


def adaptive_lasso(data: Split, seed: int) -> Forecast:
    """Predict by a second cross-validated lasso, on columns weighted by a first's coefficients."""
    weights = np.abs(LassoCV().fit(data.X, data.y).coef_)
    if not weights.any():
        return training_mean(data, seed)
    X, X_new = ((rows * weights)[:, weights > 0] for rows in (data.X, data.X_new))
    return lasso(data._replace(X=X, X_new=X_new), seed)


def ridge(data: Split, seed: int) -> Forecast:
    # The default grid stops at 10, far too low for thousands of standardised columns.
    return Forecast(RidgeCV(np.logspace(-3, 6, 50)).fit(data.X, data.y).predict(data.X_new))


def penalised(data: Split, seed: int, mixing: float) -> Forecast:
    """Predict by the lasso or elastic net of `cv.glmnet`, or of scikit-learn if R is missing."""
    if glmnet.is_installed():
        fit = glmnet.cross_validate(data, seed, mixing)
        return Forecast(fit.predictions, model=fit.penalty)
    model = ElasticNetCV(l1_ratio=mixing).fit(data.X, data.y)
    return Forecast(model.predict(data.X_new), model=model.alpha_)


def pls(data: Split, seed: int) -> Forecast:
    """Predict by partial least squares, with up to 20 components chosen by ten-fold CV."""
    most = min(20, data.X.shape[1], int(0.9 * len(data.y)) - 2)

    def by_components(X: np.ndarray, y: np.ndarray, X_new: np.ndarray) -> np.ndarray:
        model = PLSRegression(most, scale=False).fit(X, y)
        return y.mean() + np.cumsum(model.transform(X_new) * model.y_loadings_[0], axis=1)

    X, y, errors = data.X, data.y, np.zeros(most)
    for train, test in KFold(10, shuffle=True, random_state=seed).split(X):
        errors += np.sum((by_components(X[train], y[train], X[test]) - y[test, None]) ** 2, axis=0)
    return Forecast(by_components(X, y, data.X_new)[:, errors.argmin()])


def conformal_lasso(data: Split, seed: int) -> Forecast:
    """Predict by MAPIE's five-fold CV+, around a lasso whose penalty is cross-validated first."""
    from mapie.regression import CrossConformalRegressor

    inner = Lasso(penalised(data, seed, 1.0).model, max_iter=10_000)
    model = CrossConformalRegressor(inner, confidence_level=COVERAGE, random_state=seed)
    mean, intervals = model.fit_conformalize(data.X, data.y).predict_interval(data.X_new)
    return Forecast(mean, intervals[:, :, 0])


OURS: dict[str, Callable[..., Forecast]] = {
    "default": empirical_bayes,
    "sparse": partial(empirical_bayes, dense_background=False),
    "paper's setting": partial(empirical_bayes, **PAPER_SETTING),
    "CV": partial(empirical_bayes, kind=EmpiricalBayesRegressorCV),
}
PEERS: dict[str, Callable[..., Forecast]] = {
    "oracle": oracle,
    "horseshoe": horseshoe,
    "mean": training_mean,
    "LassoCV": lasso,
    "adaptive lasso": adaptive_lasso,
    "lasso": partial(penalised, mixing=1.0),
    "elastic net": partial(penalised, mixing=0.5),
    "ridge": ridge,
    "PLS": pls,
    "MAPIE": conformal_lasso,
}


def evaluate(method: str, data: Split, seed: int, **params: Any) -> tuple[Row, Any]:
    """Return the scores, with the seconds taken to fit and predict, and the model if it is kept."""
    warm_up()
    started = time.perf_counter()
    mean, intervals, model = (OURS | PEERS)[method](data, seed, **params)
    seconds = time.perf_counter() - started
    return score(data.y_new, mean, intervals) | {"seconds": seconds}, model


def score(y: np.ndarray, mean: np.ndarray, intervals: np.ndarray | None) -> Row:
    lower, upper = np.full((2, len(mean)), np.nan) if intervals is None else intervals.T
    misses = np.abs(y - np.clip(y, lower, upper))
    scores = {
        "error": np.mean((mean - y) ** 2),
        "coverage": 1 - np.mean(np.sign(misses)),
        "length": np.mean(upper - lower),
        "interval score": np.mean(upper - lower + 2 / (1 - COVERAGE) * misses),
    }
    return {name: float(value) for name, value in scores.items()}


@cache
def warm_up() -> None:
    """Load the compiled code, once in each process, before anything is timed."""
    empirical_bayes(simulate(30, 40, [0]), 0)
