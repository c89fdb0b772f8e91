"""Unequal noise, bounds that were only guessed, and sets for a rare class."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.helpers import both_regressors, coverage, fit, fit_classes_cv, fit_cv


def unequal(seed, n=300, slope=0.7):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 600, 20))
    X[:, -1] = rng.uniform(-1.7, 1.7, len(X))
    sds = np.exp(slope * X[:, -1])
    return X, rng.normal(2 * X[:, 0], sds), sds


@both_regressors
@pytest.mark.parametrize(
    "options",
    [{}, {"groups": np.arange(300) // 2}, {"precision": np.full(300, 7.0)}, {"robust": True}],
    ids=["alone", "groups", "precision", "robust"],
)
def test_each_row_gets_its_own_noise(fit_any, options):
    X, y, sds = unequal(0)
    model = fit_any(X[:300], y[:300], **options)
    said = model.predict(X[300:], return_std=True)[1]
    # The slope of a log standard deviation has a standard error of 0.05, over a range of ± 1.7.
    assert np.abs(np.log(said / sds[300:])).mean() < 0.2
    assert "with column 19" in " ".join(model.summary().split())
    draws = model.sample_predictive(X[300:305], 20_000, 0)
    assert_allclose(draws.std(axis=1), said[:5], rtol=0.05)
    assert_allclose(model.predict(X[300:305], return_cov=True)[1].diagonal(), said[:5] ** 2)


def test_noise_can_follow_the_mean():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1400, 30))
    mean = X[:, :10].sum(axis=1) / 3
    y = rng.normal(3 * mean, np.exp(0.6 * mean))
    model, is_high = fit(X[:400], y[:400]), mean[400:] > 1
    assert coverage(model, X[400:][is_high], y[400:][is_high]) > 0.89


def test_equal_noise_and_the_papers_noise_have_one_variance():
    for seed in range(10):
        X, y, _ = unequal(seed, slope=0.0)
        assert "The noise" not in fit(X[:100], y[:100]).summary()
    X, y, _ = unequal(0)
    said = fit(X[:300], y[:300], sigma2=2.0).predict(X[300:], return_std=True)[1]
    assert said.max() < 1.05 * said.min()


@pytest.mark.filterwarnings("ignore:X is unlike")
@pytest.mark.parametrize("seed", range(3))
def test_ties_that_rounding_explains_are_no_ceiling(seed):
    rng = np.random.default_rng(seed)
    years = np.r_[rng.integers(2000, 2016, 150), np.full(50, 2020)]
    X = rng.normal(size=(200, 8)) + (years[:, None] - 2008) / 3
    model = fit_cv(X[:150], years[:150])
    assert model.response_scale_ == "linear"
    assert model.predict(X[150:]).min() > 2015


def test_a_doubtful_bound_is_one_component():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 5))
    y = rng.normal(X[:, 0], 0.5)
    y = np.minimum(y, top := np.sort(y)[-4])
    model = fit_cv(X, y, bounds=None)
    row = np.eye(5)[:1] * 2.5
    assert model.response_scale_ == "bounded"
    draws = model.sample_predictive(row, 100_000, 0)[0]
    assert 0.01 < np.mean(draws > top) < 0.5
    levels = [0.05, 0.7, 0.99]
    assert_allclose(model.predict_quantiles(row, levels)[0], np.quantile(draws, levels), atol=0.05)
    assert model.predict(row) == pytest.approx(draws.mean(), abs=0.01)
    assert fit_cv(X, y, bounds=(None, top)).sample_predictive(row, 10_000, 0).max() == top


def test_quantiles_are_a_ratings_own_values():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 5))
    y = (np.digitize(rng.normal(X[:, 0], 0.5), [-1, -0.3, 0.3, 1]) - 2.123) / 1.37
    assert np.isin(fit_cv(X, y).predict_interval(X), y).all()


def test_sets_cover_a_rare_class():
    held = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(2300, 10))
        y = rng.random(2300) < expit(X[:, 0] + X[:, 1] - 3.5)
        held.append(fit_classes_cv(X[:300], y[:300]).predict_set(X[300:])[y[300:], 1].mean())
    assert np.mean(held) > 0.88


@both_regressors
def test_a_category_is_one_term_and_a_blank_gets_the_mean_noise(fit_any):
    rng = np.random.default_rng(0)
    X, sites = pd.DataFrame(rng.normal(size=(1400, 5))).add_prefix("x"), rng.integers(8, size=1400)
    X["site"], sds = pd.Categorical(sites), np.where(sites % 2, 4.0, 1.0)
    model = fit_any(X[:600], rng.normal(X["x0"], sds)[:600])
    said = model.predict(X[600:], return_std=True)[1]
    # A level's log standard deviation has a standard error of 0.09.
    assert np.abs(np.log(said / sds[600:])).max() < 0.4
    blank = model.predict(X[:5].assign(site=None), return_std=True)[1]
    assert_allclose(blank, np.sqrt(np.mean(sds**2)), rtol=0.15)


@both_regressors
def test_an_effect_in_a_noisy_arm_has_a_wider_interval(fit_any):
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(400) % 8 == 0, rng.normal(size=(400, 5))]
    model = fit_any(X, rng.normal(X[:, 0] + X[:, 1], 1 + 3 * X[:, 0]), always_include=[0])
    found, error = model.effects(X, [0]), np.sqrt(16 / 50 + 1 / 350)
    assert found["upper"] - found["lower"] == pytest.approx(2 * 1.96 * error, rel=0.3)
