"""Given the sampled weights, every answer is exact; so the oracle borrows them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.helpers import fit_sparse, small_data
from tests.oracle import Oracle, with_one

SETTINGS = [
    {},
    {"sigma2": 0.8},
    {"fit_intercept": False, "c": 30},
    {"always_include": [1, 5], "sigma2": "inverse-gamma"},
]


@pytest.fixture(scope="module", params=SETTINGS, ids=str)
def case(request):
    X, y, X_new = small_data(n=20, p=7)
    model = fit_sparse(X, y, **request.param)
    return model, Oracle(model, X, y).reweighted_as(model), X_new


def test_mean_std_and_covariance(case):
    model, oracle, X = case
    assert_allclose(model.predict(X), oracle.mean(X))
    assert_allclose(model.predict(X, return_std=True)[1], oracle.std(X))
    assert_allclose(
        model.predict(X, return_cov=True)[1], oracle.covariance(with_one(X)), atol=1e-12
    )
    assert_allclose(
        [model.intercept_, *model.coef_], oracle.weights @ oracle.gather("mean"), atol=1e-12
    )
    assert_allclose(model.inclusion_probabilities_, oracle.inclusion())


def test_quantiles_into_the_far_tails(case):
    model, oracle, X = case
    levels = [0.5, 1e-100, 1e-14, 1e-6, 0.01, 0.3, 0.9, 1 - 1e-6, 1 - 1e-14]
    expected = oracle.quantiles(with_one(X), levels)
    assert_allclose(model.predict_quantiles(X, levels), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["observation", "mean"])
def test_intervals(case, kind):
    model, oracle, X = case
    expected = oracle.quantiles(with_one(X), [0.1, 0.9], noise=kind == "observation")
    assert_allclose(model.predict_interval(X, 0.8, kind), expected, atol=1e-6)


@pytest.mark.parametrize("distance", [0.3, 40.0, -1e6])
def test_log_density(case, distance):
    model, oracle, X = case
    y = oracle.mean(X) + distance
    assert_allclose(model.log_predictive_density(X, y), oracle.log_density(X, y), rtol=1e-9)


def test_coef_interval_honours_the_point_mass(case):
    model, oracle, _ = case
    expected = oracle.quantiles(np.eye(8)[1:], [0.05, 0.95], noise=False)
    ends = model.coef_interval(0.9)
    assert_allclose(ends, expected, atol=1e-6)
    assert_array_equal(ends == 0, np.abs(expected) < 1e-9)
    assert (ends == 0).any()


@pytest.mark.filterwarnings("ignore:X has values far beyond")
@pytest.mark.filterwarnings("ignore:Most rows of X lie far")
@pytest.mark.filterwarnings("ignore:X is unlike")
def test_predictive_draws_are_joint(case):
    model, oracle, X = case
    count = 200_000
    draws = model.sample_predictive(3 * X, count, random_state=0)
    covariance = oracle.covariance(with_one(3 * X))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_allclose(np.cov(draws) / scale, covariance / scale, atol=5 * np.sqrt(4 / count))
    levels = np.array([0.01, 0.5, 0.9])
    shares = np.mean(draws[:, None] < oracle.quantiles(with_one(3 * X), levels)[..., None], axis=2)
    assert (np.abs(shares - levels) < 5 * np.sqrt(levels * (1 - levels) / count)).all()


def test_coefficient_draws(case):
    model, oracle, _ = case
    count = 200_000
    draws = model.sample_coef(count, random_state=0)
    covariance = oracle.covariance(np.eye(8)[1:], noise=False)
    assert_allclose(np.mean(draws != 0, axis=0), oracle.inclusion(), atol=2.5 / np.sqrt(count))
    assert_allclose(draws.mean(axis=0), model.coef_, atol=5 * np.sqrt(covariance.max() / count))
    assert_allclose(np.cov(draws.T), covariance, atol=0.03 * covariance.max())


def test_rows_of_a_draw_share_one_noise_variance():
    X, y, X_new = small_data(n=12)
    model = fit_sparse(X, y, max_size=0)
    variances = model.sample_predictive(X_new[[0] * 4000], 1000, random_state=0).var(axis=0)
    posterior = stats.invgamma(0.99 * 11 / 2, scale=0.99 * np.sum((y - y.mean()) ** 2) / 2)
    assert stats.kstest(variances, posterior.cdf).pvalue > 1e-3
