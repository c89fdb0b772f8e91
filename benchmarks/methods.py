"""The methods under comparison, and their scores on new rows."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from harness import Row
from horseshoe import sample_horseshoe
from scipy import stats
from sklearn.linear_model import ARDRegression, Lasso, LassoCV, RidgeCV
from workloads import Split, simulate

from ebpredict import EmpiricalBayesRegressor

COVERAGE = 0.95
# The paper's prior and its model with no intercept. A fixed length, because this posterior can
# wander among near-saturated sets, where an automatic run would always go to its cap.
PAPER_SETTING = {"sigma2": "inverse-gamma", "fit_intercept": False, "n_draws": 600, "n_burnin": 200}


class Forecast(NamedTuple):
    mean: np.ndarray
    intervals: np.ndarray | None = None
    model: Any = None


def empirical_bayes(data: Split, seed: int, **params: Any) -> Forecast:
    model = EmpiricalBayesRegressor(random_state=seed, **params).fit(data.X, data.y)
    return Forecast(model.predict(data.X_new), model.predict_interval(data.X_new, COVERAGE), model)


def oracle_distribution(data: Split) -> Any:
    """The exact t prediction of least squares on the true columns, with no intercept."""
    X, X_new = data.X[:, data.signals], data.X_new[:, data.signals]
    coefs, rss, *_ = np.linalg.lstsq(X, data.y, rcond=None)
    dof = len(X) - len(coefs)
    leverages = np.sum(X_new @ np.linalg.inv(X.T @ X) * X_new, axis=1)
    return stats.t(dof, X_new @ coefs, np.sqrt(rss[0] / dof * (1 + leverages)))


def oracle(data: Split, seed: int) -> Forecast:
    distribution = oracle_distribution(data)
    return Forecast(distribution.mean(), np.column_stack(distribution.interval(COVERAGE)))


def horseshoe(data: Split, seed: int) -> Forecast:
    """5,000 draws after 1,000 of burn-in, as in the paper."""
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
    """A second cross-validated lasso, on columns weighted by the first one's coefficients."""
    weights = np.abs(LassoCV().fit(data.X, data.y).coef_)
    if not weights.any():
        return training_mean(data, seed)
    X, X_new = ((rows * weights)[:, weights > 0] for rows in (data.X, data.X_new))
    return lasso(data._replace(X=X, X_new=X_new), seed)


def ridge(data: Split, seed: int) -> Forecast:
    # The default grid stops at 10, far too low for thousands of standardised columns.
    return Forecast(RidgeCV(np.logspace(-3, 6, 50)).fit(data.X, data.y).predict(data.X_new))


def ard(data: Split, seed: int) -> Forecast:
    mean, std = ARDRegression().fit(data.X, data.y).predict(data.X_new, return_std=True)
    return Forecast(mean, np.column_stack(stats.norm.interval(COVERAGE, mean, std)))


def conformal_lasso(data: Split, seed: int, penalty: float) -> Forecast:
    """MAPIE's CV+ with five folds, around a lasso with the given penalty."""
    from mapie.regression import CrossConformalRegressor

    model = CrossConformalRegressor(Lasso(penalty), confidence_level=COVERAGE, random_state=seed)
    mean, intervals = model.fit_conformalize(data.X, data.y).predict_interval(data.X_new)
    return Forecast(mean, intervals[:, :, 0])


METHODS: dict[str, Callable[..., Forecast]] = {
    "default": empirical_bayes,
    "background": partial(empirical_bayes, dense_background=True),
    "paper's setting": partial(empirical_bayes, **PAPER_SETTING),
    "oracle": oracle,
    "horseshoe": horseshoe,
    "mean": training_mean,
    "LassoCV": lasso,
    "adaptive lasso": adaptive_lasso,
    "RidgeCV": ridge,
    "ARDRegression": ard,
    "MAPIE": conformal_lasso,
}


def evaluate(method: str, data: Split, seed: int, **params: Any) -> tuple[Row, Any]:
    """The scores, with the seconds taken to fit and predict; and the model, if it is kept."""
    warm_up()
    started = time.perf_counter()
    mean, intervals, model = METHODS[method](data, seed, **params)
    seconds = time.perf_counter() - started
    lower, upper = np.full((2, len(mean)), np.nan) if intervals is None else intervals.T
    misses = np.abs(data.y_new - np.clip(data.y_new, lower, upper))
    scores = {
        "error": np.mean((mean - data.y_new) ** 2),
        "coverage": 1 - np.mean(np.sign(misses)),
        "length": np.mean(upper - lower),
        "interval score": np.mean(upper - lower + 2 / (1 - COVERAGE) * misses),
        "seconds": seconds,
    }
    return {name: float(value) for name, value in scores.items()}, model


@cache
def warm_up() -> None:
    """Load the compiled code, once in each process, before anything is timed."""
    empirical_bayes(simulate(30, 40, [0]), 0)
