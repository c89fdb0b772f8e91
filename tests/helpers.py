"""Data sets, and the comparison with enumeration that many tests share."""

import re
import warnings
from copy import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax
from sklearn.exceptions import ConvergenceWarning

from ebpredict import (
    EmpiricalBayesClassifier,
    EmpiricalBayesClassifierCV,
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesSurvivalCV,
)
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.folds import make_folds
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._model.evidence import has_clear_signal
from tests.oracle import Oracle, with_one

LONG_RUN = 60_000


def small_data(seed=0, n=30, p=9, coefs=(1.0, -0.6, 0.4)):
    """Correlated columns on uneven scales, with signals weak enough that many subsets matter."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n + 4, p)) + 0.6 * rng.normal(size=(n + 4, 1))
    y = 0.5 + Z[:, : len(coefs)] @ np.array(coefs) + rng.normal(size=n + 4)
    X = Z * rng.uniform(0.5, 3, size=p) + rng.normal(size=p)
    return X[:n], y[:n], X[n:]


def wide_data(seed=0, n=50, p=120, n_new=20):
    """Clear signals in columns 0, 1 and 2."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + n_new, p))
    y = 1 + X[:, :3] @ [3.0, -2.0, 2.0] + rng.normal(size=n + n_new)
    return X[:n], y[:n], X[n:], y[n:]


def labelled_data(seed=0, n=80, p=60, n_new=200):
    """Two classes, from logistic signals in columns 0 and 1. New rows have true probabilities."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + n_new, p))
    truth = expit(X[:, :2] @ [3.0, -2.5])
    return X[:n], (rng.random(n) < truth[:n]).astype(int), X[n:], truth[n:]


def three_classes(seed=0, n=90, p=30, n_new=400):
    """Column k marks class k. New rows have labels and true probabilities."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + n_new, p))
    y = rng.gumbel(3 * X[:, :3]).argmax(axis=1)
    return X[:n], y[:n], X[n:], y[n:], softmax(3 * X[n:, :3], axis=1)


def fit(X, y, sample_weight=None, random_state=0, *, groups=None, precision=None, **params):
    model = EmpiricalBayesRegressor(random_state=random_state, **params)
    return model.fit(X, y, sample_weight, groups=groups, precision=precision)


def fit_sparse(*args, **params):
    return fit(*args, dense_background=False, **params)


def fit_cv(X, y, sample_weight=None, random_state=0, *, groups=None, precision=None, **params):
    model = EmpiricalBayesRegressorCV(random_state=random_state, **params)
    return model.fit(X, y, sample_weight, groups=groups, precision=precision)


def fit_classes(X, y, sample_weight=None, random_state=0, **params):
    return EmpiricalBayesClassifier(random_state=random_state, **params).fit(X, y, sample_weight)


def fit_classes_cv(X, y, sample_weight=None, random_state=0, *, groups=None, **params):
    # The default tolerance takes twice as long, and the examples cover it.
    model = EmpiricalBayesClassifierCV(random_state=random_state, **{"tol": 0.025} | params)
    return model.fit(X, y, sample_weight, groups=groups)


def fit_survival(X, y, sample_weight=None, random_state=0, *, groups=None, **params):
    model = EmpiricalBayesSurvivalCV(random_state=random_state, **params)
    return model.fit(X, y, sample_weight, groups=groups)


both_classifiers = pytest.mark.parametrize(
    "fit_any", [fit_classes, fit_classes_cv], ids=["plain", "CV"]
)
both_regressors = pytest.mark.parametrize("fit_any", [fit, fit_cv], ids=["plain", "CV"])


def coverage(model, X, y, **options):
    lower, upper = model.predict_interval(X, **options).T
    return np.mean((lower <= y) & (y <= upper))


def figure(model, pattern):
    """The number that the pattern's group finds in the summary."""
    return float(re.search(pattern, " ".join(model.summary().split()))[1])


def beats_chance(model):
    chance = figure(model, r"exceeds ([\d.]+) once in 40")
    return figure(model, r"the (?:AUC|concordance) is ([\d.]+)") > chance


def assert_near(values, target, tolerance=0.0):
    """The mean of independent repeats is within three standard errors, plus `tolerance`."""
    assert np.mean(values) == pytest.approx(target, abs=3 * stats.sem(values) + tolerance)


def fit_at_limit(X, y, sample_weight=None, **params):
    """For fits that may rightly warn of the size limit, and of nothing else."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*size limit", ConvergenceWarning)
        return fit(X, y, sample_weight, **params)


def assert_matches_enumeration(model, X, y, X_new, noise=None, *, intervals=True):
    """Five standard errors for a run of LONG_RUN draws, a third of them independent.

    A probability has a standard deviation of at most 0.5 in one draw.
    """
    oracle = Oracle(model, X, y, noise)
    tolerance = 5 * 0.5 / np.sqrt(LONG_RUN / 3)
    assert tolerance < 0.02
    judge = oracle
    if model.dense_background is True and not isinstance(model.sigma2, str):
        judge = Oracle(copy(model).set_params(sigma2="auto", dense_background=False), X, y, noise)
    assert_allclose(model.inclusion_probabilities_, judge.inclusion(), atol=tolerance, rtol=0)
    std = oracle.std(X_new)
    assert_allclose((model.predict(X_new) - oracle.mean(X_new)) / std, 0, atol=tolerance)
    if intervals:
        ends = oracle.quantiles(with_one(X_new), [0.025, 0.975])
        assert_allclose((model.predict_interval(X_new) - ends) / std[:, None], 0, atol=tolerance)
    return oracle


def assert_same_answers(model, X_new, reference, X_reference, atol=1e-7):
    assert_allclose(model.predict(X_new), reference.predict(X_reference), atol=atol)
    assert_allclose(
        model.predict_interval(X_new), reference.predict_interval(X_reference), atol=atol
    )


def assert_finite_and_ordered(model, X):
    mean, std = model.predict(X, return_std=True)
    ends = model.predict_interval(X)
    assert np.isfinite([mean, std, *ends.T]).all()
    assert (ends[:, 0] <= ends[:, 1]).all()
    assert np.isfinite([model.sigma2_, model.sigma2_pilot_]).all()
    assert np.isfinite(model.coef_interval()).all()
    assert np.isfinite(model.sample_predictive(X, 20, random_state=0)).all()
    assert np.isfinite(model.log_predictive_density(X, mean)).all()


def training_data(X, y, weights=None, groups=None, **options):
    ones = np.ones(len(y))
    rows = Rows(ones if weights is None else 1.0 * weights, ones, groups)
    return TrainingData.from_options(X, 1.0 * y, rows, None, **options)


def account_of(*arrays, **options):
    return RowAccount.of_numbers(training_data(*arrays, **options), has_clear_signal)


def folds_of(X, y, cv=5, weights=None, groups=None, **options):
    data = training_data(X, y, weights, groups, **options)
    account = RowAccount.of_numbers(data, has_clear_signal)
    return make_folds(cv, data, account, (X, y, groups), np.random.default_rng(0))
