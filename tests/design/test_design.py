"""Units, degenerate columns and responses, and awkward shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.helpers import (
    assert_finite_and_ordered,
    assert_same_answers,
    fit,
    fit_at_limit,
    fit_sparse,
    wide_data,
)
from tests.oracle import with_one

both_models = pytest.mark.parametrize("ridge_term", [False, True], ids=["sparse", "ridge_term"])
all_treatments = pytest.mark.parametrize("sigma2", ["auto", "plug-in", "inverse-gamma", 1.0])


@both_models
@pytest.mark.parametrize("y_scale", [1e-6, -3.0, 1e6, 1e-140, 1e140])
def test_units_move_the_answers_and_nothing_else(wide, y_scale, ridge_term):
    X, y, X_new, y_new = wide
    rng = np.random.default_rng(0)
    scales = rng.choice([-1, 1], 120) * 10 ** rng.uniform(-6, 6, 120)
    scales[:2] = 1e-160, 1e160
    shifts = 1e3 * rng.normal(size=120)
    base = fit(X, y, dense_background=ridge_term)
    model = fit((X + shifts) * scales, (y + 1e3) * y_scale, dense_background=ridge_term)
    rows = (X_new + shifts) * scales

    assert_array_equal(model.inclusion_probabilities_, base.inclusion_probabilities_)
    assert_allclose(model.coef_ * scales / y_scale, base.coef_, atol=1e-8)
    assert_allclose(model.sigma2_ / y_scale**2, base.sigma2_)
    assert_allclose(model.predict(rows) / y_scale - 1e3, base.predict(X_new), atol=1e-7)
    ends = np.sort(model.predict_interval(rows) / y_scale - 1e3)
    assert_allclose(ends, base.predict_interval(X_new), atol=1e-7)
    coef_ends = np.sort(model.coef_interval() * scales[:, None] / y_scale)
    assert_allclose(coef_ends, base.coef_interval(), atol=1e-7)
    density = model.log_predictive_density(rows, (y_new + 1e3) * y_scale) + np.log(abs(y_scale))
    assert_allclose(density, base.log_predictive_density(X_new, y_new), atol=1e-7)


@both_models
@all_treatments
@pytest.mark.parametrize("constant", [0.0, 0.1, -7e8])
def test_constant_response(wide, constant, sigma2, ridge_term):
    X, _, X_new, _ = wide
    model = fit(X, np.full(len(X), constant), sigma2=sigma2, dense_background=ridge_term)
    assert_allclose(model.predict(X_new), constant, rtol=1e-15)
    assert_finite_and_ordered(model, X_new)


@both_models
@pytest.mark.parametrize("sigma2", ["auto", "plug-in"])
@pytest.mark.parametrize("shape", [(30, 200), (200, 8)])
def test_exact_combination(shape, sigma2, ridge_term):
    X, _, X_new, _ = wide_data(0, *shape)
    coefs = np.zeros(shape[1])
    coefs[[1, 4, 6]] = 2, -1, 0.01
    model = fit(X, 5 + X @ coefs, sigma2=sigma2, dense_background=ridge_term)
    assert model.configurations_[0].tolist() == [1, 4, 6]
    assert_allclose(model.coef_, coefs, atol=1e-9)
    assert_allclose(model.predict_interval(X_new) - 5 - (X_new @ coefs)[:, None], 0, atol=1e-4)
    assert_finite_and_ordered(model, X_new)


@both_models
def test_constant_columns_change_nothing(wide, ridge_term):
    X, y, X_new, _ = wide
    rounded = np.where(np.arange(len(X)) % 2, 0.1 + 0.2, 0.3)
    dead = np.column_stack([np.zeros(len(X)), np.full(len(X), 0.7), rounded, -1e12 * rounded])
    model = fit(np.hstack([dead, X]), y, dense_background=ridge_term)
    assert not model.coef_[:4].any()
    assert not model.inclusion_probabilities_[:4].any()
    reference = fit(X, y, dense_background=ridge_term)
    assert_same_answers(model, np.hstack([X_new[:, :4], X_new]), reference, X_new)


def test_tiny_and_distant_columns_are_kept(wide):
    X, y, *_ = wide
    model = fit(X * np.r_[1e-30, np.ones(119)] + np.r_[0, 1e12, np.zeros(118)], y)
    assert_allclose(model.coef_[:2] * [1e-30, 1], [3, -2], atol=0.5)


def test_column_of_ones_can_stand_in_for_the_intercept(wide):
    X, y, *_ = wide
    assert fit(with_one(X), y + 9, fit_intercept=False).coef_[0] == pytest.approx(10, abs=0.5)


@both_models
def test_no_usable_column(wide, ridge_term):
    _, y, *_ = wide
    model = fit(np.ones((len(y), 3)), y, dense_background=ridge_term)
    width = y.std(ddof=1) * np.sqrt(1 + 1 / (0.995 * len(y)))
    expected = stats.t.interval(0.95, 0.99 * (len(y) - 1), y.mean(), width)
    assert_allclose(model.predict_interval(np.ones((1, 3)))[0], expected)
    assert_finite_and_ordered(model, np.ones((2, 3)))


def test_duplicated_columns_share_their_probability(wide):
    X, y, *_ = wide
    model = fit(np.column_stack([X, X[:, 0], 1 - 3 * X[:, 0]]), y, n_draws=8000)
    duplicates = model.inclusion_probabilities_[[0, 120, 121]]
    assert duplicates.sum() == pytest.approx(1)
    assert_allclose(duplicates, 1 / 3, atol=5 * np.sqrt(2 / 9 / model.diagnostics_["ess"]))


def test_full_set_of_dummies():
    rng = np.random.default_rng(0)
    dummies = np.tile(np.eye(4), (20, 1))
    y = dummies @ [0, 3, 6, 9] + 0.3 * rng.normal(size=80)
    model = fit_sparse(dummies, y)
    assert {len(members) for members in model.configurations_} == {3}
    assert_allclose(model.predict(np.eye(4)), y.reshape(20, 4).mean(axis=0))


@pytest.mark.parametrize(("n", "p"), [(50, 1), (80, 25), (30_000, 6)])
def test_strong_evidence_agrees_with_least_squares(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = 1 + X @ rng.uniform(2, 3, size=p) + 0.5 * rng.normal(size=n)
    coefs, rss, *_ = np.linalg.lstsq(with_one(X), y, rcond=None)
    model = fit_sparse(X, y)
    assert_allclose([model.intercept_, *model.coef_], coefs)
    assert model.sigma2_ == pytest.approx(rss[0] / (n - 1 - p), rel=0.01)


@pytest.mark.slow
@both_models
@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 20])
def test_few_rows_give_no_false_certainty(n, ridge_term):
    """Under pure noise the t interval is exact, and no search among features may spoil it."""
    gaps = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(n + 10, 200)), rng.normal(size=n)
        model = fit_at_limit(X[:n], y, dense_background=ridge_term)
        exact = stats.t.interval(0.95, n - 1, y.mean(), y.std(ddof=1) * np.sqrt(1 + 1 / n))
        covered = np.diff(stats.norm.cdf(model.predict_interval(X[n:]))).mean()
        gaps.append(covered - np.diff(stats.norm.cdf(exact))[0])
    assert_finite_and_ordered(model, X[:3])
    assert np.mean(gaps) > -0.015


def test_one_row_to_predict_keeps_its_axis(wide, wide_model):
    row = wide[2][:1]
    assert [part.shape for part in wide_model.predict(row, return_std=True)] == [(1,), (1,)]
    assert wide_model.predict(row, return_cov=True)[1].shape == (1, 1)
    assert wide_model.predict_interval(row).shape == (1, 2)
    assert wide_model.predict_quantiles(row, 0.5).shape == (1, 1)
    assert wide_model.sample_predictive(row, 1).shape == (1, 1)
    assert wide_model.log_predictive_density(row, [0.0]).shape == (1,)
