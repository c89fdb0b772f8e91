"""The ridge term, against enumeration with explicit covariance matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebpredict._design.sample_rows import SampleRows
from tests.helpers import LONG_RUN, assert_matches_enumeration, fit, fit_at_limit, small_data
from tests.oracle import Oracle, with_one

# τ changes in few of the steps, so the same accuracy takes a longer run.
N_DRAWS = 4 * LONG_RUN

pytestmark = pytest.mark.usefixtures("unadjusted")


def dense_data(n=24, seed=0):
    return small_data(seed, n=n, p=7, coefs=(1.5, -0.5, 0.5, -0.5, 0.5, -0.5, 0.4))


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"sigma2": "plug-in"},
        {"sigma2": "inverse-gamma"},
        {"sigma2": 0.9},
        {"fit_intercept": False},
        {"alpha": 0.7, "gamma": 0.1, "c": 0.5},
        {"always_include": [3], "prior_weights": [1, 4, 0, 1, 0.5, 1, 1]},
    ],
    ids=str,
)
def test_matches_enumeration(params):
    X, y, X_new = dense_data()
    model = fit(X, y, dense_background=True, n_draws=N_DRAWS, **params)
    oracle = assert_matches_enumeration(model, X, y, X_new)
    assert 0.05 < oracle.weights @ (oracle.gather("tau") > 0) < 0.999


def test_more_columns_than_rows(monkeypatch):
    """The sampler is exact. A model that keeps no rows has its means, but not its intervals."""
    X, y, X_new = dense_data(n=7)
    compact = fit_at_limit(X, y, dense_background=True, n_draws=N_DRAWS)
    assert_matches_enumeration(compact, X, y, X_new, intervals=False)
    monkeypatch.setattr(SampleRows, "of", lambda *_: None)
    model = fit_at_limit(X, y, dense_background=True, n_draws=N_DRAWS)
    assert_matches_enumeration(model, X, y, X_new)


def test_every_answer_includes_the_ridge_term():
    X, y, X_new = dense_data()
    model = fit(X, y, dense_background=True, always_include=[3], n_draws=N_DRAWS)
    oracle = Oracle(model, X, y)
    rows, units = with_one(X_new), np.eye(8)[1:]
    covariance, cautious = oracle.covariance(rows), oracle.cautious()
    coef_covariance = cautious.covariance(units, noise=False)
    y_new = oracle.mean(X_new) + np.array([-3, -1, 0, 2])

    assert_allclose(model.predict(X_new), X_new @ model.coef_ + model.intercept_)
    assert_allclose(model.predict(X_new, return_std=True)[1], oracle.std(X_new), rtol=0.01)
    assert_allclose(model.predict(X_new, return_cov=True)[1], covariance, atol=0.02)
    assert_allclose(
        model.log_predictive_density(X_new, y_new), oracle.log_density(X_new, y_new), atol=0.02
    )
    mean_ends = cautious.quantiles(rows, [0.05, 0.95], noise=False)
    assert_allclose(model.predict_interval(X_new, 0.9, kind="mean"), mean_ends, atol=0.02)
    coef_ends = cautious.quantiles(units, [0.05, 0.95], noise=False)
    assert_allclose(model.coef_interval(0.9), coef_ends, atol=0.01)

    draws = model.sample_predictive(X_new, 200_000, random_state=0)
    assert_allclose(np.cov(draws), covariance, atol=0.02 * covariance.max())
    coefs = model.sample_coef(200_000, random_state=0)
    assert_allclose(
        coefs.mean(axis=0), cautious.weights @ cautious.gather("mean")[:, 1:], atol=0.005
    )
    assert_allclose(np.cov(coefs.T), coef_covariance, atol=0.02 * coef_covariance.max())


def test_many_weak_signals_are_found_and_reported():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 200))
    y = X @ rng.normal(scale=np.sqrt(3 / 200), size=200) + rng.normal(size=700)
    sparse, dense = (fit(X[:200], y[:200], dense_background=on) for on in (False, True))
    assert dense.score(X[200:], y[200:]) > sparse.score(X[200:], y[200:]) + 0.2
    assert dense.background_share_ == pytest.approx(0.75, abs=0.15)
    assert f"ridge term   {dense.background_share_:.0%}" in dense.summary()
    assert sparse.background_share_ == 0


def test_the_ridge_term_stays_off_for_a_sparse_truth(wide):
    assert fit(*wide[:2], dense_background=True).background_share_ < 0.02


def test_refuses_an_eigendecomposition_that_is_too_large():
    X = np.broadcast_to(np.int8(0), (10_001, 10_001))
    with pytest.raises(ValueError, match=r"dense_background=True.*at most 10,?000 rows"):
        fit(X, np.arange(10_001.0), dense_background=True)
