"""A category as one term, and the noise of gaps, against dense formulas and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr, softmax

from ebpredict._model.categories import _TAUS
from tests.helpers import both_classifiers, both_regressors, coverage, fit


def areas(seed, n, n_levels, size=1.0):
    rng = np.random.default_rng(seed)
    X, area = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("x"), rng.integers(n_levels, size=n)
    mean = X["x0"].to_numpy() + size * rng.normal(size=n_levels)[area]
    return X.assign(area=pd.Categorical(area)), mean, rng.normal(size=n)


def rmse(model, X, mean):
    return np.sqrt(np.mean((model.predict(X) - mean) ** 2))


def test_levels_are_shrunk_as_in_a_mixed_model():
    X, mean, noise = areas(0, 240, 60)
    y, Z, fixed = mean + noise, pd.get_dummies(X["area"]).to_numpy(float), np.c_[X.x0, np.ones(240)]
    contrasts = np.linalg.svd(fixed)[0][:, 2:].T
    fits, predictions = [], []
    for tau in _TAUS:
        inner = contrasts @ (np.eye(240) + tau * Z @ Z.T) @ contrasts.T
        residuals = contrasts.T @ np.linalg.solve(inner, contrasts @ y)
        fits.append(-0.5 * (np.linalg.slogdet(inner)[1] + 238 * np.log(y @ residuals)))
        predictions.append(y - residuals)
    model = fit(X[["x0", "area"]], y, dense_background=False, always_include=["x0"])
    # Unshrunk levels would differ by 0.25, and the sampler may free a few.
    assert rmse(model, X[["x0", "area"]], softmax(fits) @ predictions) < 0.05


@both_regressors
@pytest.mark.filterwarnings("ignore:X has the level")
def test_many_levels_count_together(fit_any):
    X, mean, noise = areas(0, 900, 100)
    y = mean + 0.5 * noise
    model = fit_any(X[:500], y[:500])
    assert model.inclusion_probabilities_[4] > 0.95
    assert ["area"] in [found.names for found in model.credible_sets(X[:500])]
    assert coverage(model, X[500:], y[500:]) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize(
    "options",
    [
        {"robust": True},
        {"groups": np.arange(300) // 2},
        {"sample_weight": 0.7 + 0.6 * (np.arange(300) % 2)},
        {"precision": 1 + np.arange(300) % 2},
        {"fit_intercept": False},
    ],
    ids=lambda options: next(iter(options)),
)
@both_regressors
def test_a_term_with_gaps_and_other_options(fit_any, options):
    X, mean, noise = areas(1, 700, 30)
    gappy = X.mask(np.random.default_rng(0).random(X.shape) < 0.03)
    model = fit_any(gappy[:300], (mean + 0.5 * noise)[:300], **options)
    # Ten rows fix a level to 0.16.
    assert rmse(model, X[300:], mean[300:]) < 0.25


def test_levels_that_do_nothing_are_left_out():
    tables = [areas(seed, 200, 20, size=0.0) for seed in range(8)]
    found = [fit(X, mean + noise).inclusion_probabilities_[4] for X, mean, noise in tables]
    assert np.mean(found) < 0.2


@both_classifiers
def test_levels_predict_a_class(fit_any):
    X, mean, noise = areas(0, 800, 25)
    model = fit_any(X[:400], (mean + noise > 0)[:400])
    assert model.inclusion_probabilities_[4] > 0.95
    # Sixteen rows fix a level's probability to about 0.1, and without the levels the error is 0.25.
    assert np.std(model.predict_proba(X[400:])[:, 1] - ndtr(mean[400:])) < 0.13


@pytest.mark.parametrize(
    ("effects", "ratio"), [(range(10), 0.9), ([3, 9, 0, 6, 1, 8, 4, 2, 7, 5], 1.1)]
)
def test_an_order_helps_where_it_holds_and_does_no_harm(effects, ratio):
    errors = np.zeros(2)
    for seed in range(4):
        X, _, noise = areas(seed, 400, 10)
        mean = 0.4 * np.array(effects)[X["area"].cat.codes]
        for place, table in enumerate([X.assign(area=X["area"].cat.as_ordered()), X]):
            errors[place] += rmse(fit(table[:80], (mean + noise)[:80]), table, mean)
    assert errors[0] < ratio * errors[1]


@both_regressors
def test_a_gap_that_means_not_applicable_adds_no_noise(fit_any):
    X, _, noise = areas(0, 700, 2)
    X["dose"] = np.where(X.pop("area") == 1, 3 + X.pop("x1"), np.nan)
    model = fit_any(X[:200], (X.x0 + 3 * X.dose.fillna(0) + 0.5 * noise)[:200])
    widths = pd.Series(np.diff(model.predict_interval(X[200:]))[:, 0], X.index[200:])
    assert_allclose(widths.groupby(X.dose.isna()).median(), 2 * 1.96 * 0.5, rtol=0.2)


@both_regressors
def test_incomplete_rows_do_the_complete_ones_no_harm(fit_any):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 15))
    mean = X[:, :3] @ [3, 0.5, 0.5]
    y, X[100:500, 0] = rng.normal(mean, 0.3), np.nan
    model, complete = fit_any(X[:500], y[:500]), fit_any(X[:100], y[:100])
    assert rmse(model, X[500:], mean[500:]) < 1.2 * rmse(complete, X[500:], mean[500:])
    widths = [np.diff(each.predict_interval(X[500:])).mean() for each in (model, complete)]
    assert widths[0] < 1.1 * widths[1]


def test_a_category_that_confounds_is_adjusted_for_as_a_whole():
    X, mean, noise = areas(0, 600, 40)
    sites = mean - X["x0"]
    X["dose"] = 0.5 * sites + X.pop("x1")
    y, X = 0.3 * sites + noise, X[["area", "dose"]]
    by_hand = np.c_[X["dose"], pd.get_dummies(X["area"], dtype=float)]
    expected = np.linalg.lstsq(by_hand, y, rcond=None)[0][0]
    assert fit(X, y, always_include=["dose"]).coef_[-1] == pytest.approx(expected, abs=0.002)
