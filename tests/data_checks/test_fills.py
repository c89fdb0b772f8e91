"""The regressions that fill gaps, against slow and obvious ones, and the reasons for gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from ebpredict._data.columns import (
    column_regressions,
    detection_limits,
    gap_indicators,
    principal_components,
)
from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._data.rows.metadata import Rows
from tests.helpers import coverage, fit


@pytest.mark.parametrize("shape", [(12, 30), (30, 5)])
def test_errors_are_those_of_regressions_without_the_row(shape):
    Z, penalty = np.random.default_rng(0).normal(size=shape), 2.5
    Z -= Z.mean(axis=0)
    axes, eigenvalues = column_regressions._Scaled(Z, np.ones(shape[1]), 0 * Z).row_axes()
    found = column_regressions._left_out_errors(axes.T @ Z, axes, eigenvalues, penalty)
    for i, j in [(0, 0), (7, 3)]:
        centred = Z - np.delete(Z, i, axis=0).mean(axis=0)
        others, own = np.delete(centred, j, axis=1), centred[:, j]
        A, b = np.delete(others, i, axis=0), np.delete(own, i)
        coefs = np.linalg.solve(A.T @ A + penalty * np.eye(A.shape[1]), A.T @ b)
        assert found[i, j] == pytest.approx(own[i] - others[i] @ coefs)


def factor_data(n, p, rate, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + rng.normal(size=(n, p))
    return X, np.where(rng.random(X.shape) < rate, np.nan, X)


def learn(X):
    return FactorModel.by_regressions(X, np.arange(X.shape[1]), Rows(*np.ones((2, len(X)))))


def test_a_new_row_gets_its_normal_conditional_mean():
    X, gappy = factor_data(41, 12, 0.3)
    imputer = learn(X[:40])[0]
    scores, gaps = imputer.margins.scores(gappy[40:]), np.isnan(gappy[40])
    S = imputer.loadings @ imputer.loadings.T + np.diag(imputer.noises)
    shifts = S[gaps][:, ~gaps] @ np.linalg.solve(
        S[~gaps][:, ~gaps], (scores[0] - imputer.centres)[~gaps]
    )
    imputer.fill(scores)
    assert gaps.sum() > 1
    assert_allclose(scores[0, gaps], imputer.gains[gaps] * (imputer.centres[gaps] + shifts))


@pytest.mark.parametrize(("n", "p", "rate"), [(60, 200, 0.1), (300, 20, 0.2), (150, 100, 0.6)])
def test_fills_beat_the_mean_and_are_not_overconfident(n, p, rate):
    X, gappy = factor_data(n + 300, p, rate)
    imputer = learn(gappy[:n])[0]
    scores, gaps = imputer.margins.scores(gappy[n:]), np.isnan(gappy[n:])
    imputer.fill(scores)
    squares = (scores - imputer.margins.scores(X[n:]))[gaps] ** 2
    claimed = imputer.variances(sparse.csr_array(1.0 * gaps), np.eye(p))[gaps]
    # The best possible error is about 0.35, and the mean's is 1.
    assert squares.mean() < 0.55
    assert np.mean(squares < 1.96**2 * claimed) > 0.93
    assert claimed.mean() < 2 * squares.mean()


@pytest.mark.parametrize(("n", "p", "rate"), [(60, 200, 0), (300, 20, 0.2), (150, 100, 0.5)])
def test_the_kept_models_fills_beat_the_mean_and_are_not_overconfident(n, p, rate):
    X, gappy = factor_data(n + 300, p, rate)
    model = fit(gappy[:n], X[:n, 0] + np.sin(np.arange(n)))._encoder.table.factor_model
    gaps = np.random.default_rng(1).random((300, p)) < 0.2
    scores = model.margins.scores(np.where(gaps, np.nan, X[n:]))
    model.fill(scores)
    squares = (scores - model.margins.scores(X[n:]))[gaps] ** 2
    claimed = model.variances(sparse.csr_array(1.0 * gaps), np.eye(p))[gaps]
    assert squares.mean() < 0.45
    assert np.mean(squares < 1.96**2 * claimed) > 0.93
    assert claimed.mean() < 1.5 * squares.mean()


def test_a_cells_error_is_that_of_its_normal_conditional_mean():
    rng = np.random.default_rng(0)
    loadings, noises, rows = (
        rng.normal(size=(7, 2)),
        rng.uniform(0.1, 1, 7),
        rng.normal(size=(3, 7)),
    )
    precision = np.linalg.inv(loadings @ loadings.T + np.diag(noises))
    found = principal_components._fill_errors(rows, loadings, noises)
    assert_allclose(found, rows @ precision / precision.diagonal())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_few_gaps_in_a_new_spectrum_cost_a_plain_model_little():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 300)
    amounts = rng.normal(size=(460, 8))
    peaks = np.exp(-(((grid - rng.random((8, 1))) / 0.15) ** 2))
    X, y = rng.normal(amounts @ peaks, 0.003), rng.normal(amounts[:, 0], 0.2)
    model, gappy = fit(X[:60], y[:60]), np.where(rng.random(X.shape) < 0.05, np.nan, X)[60:]
    assert (
        np.diff(model.predict_interval(gappy)).mean()
        < 1.1 * np.diff(model.predict_interval(X[60:])).mean()
    )
    assert coverage(model, gappy, y[60:]) > coverage(model, X[60:], y[60:]) - 0.02


def test_unrelated_columns_get_their_means():
    X = np.random.default_rng(0).normal(size=(60, 100))
    assert not learn(np.where(np.roll(X, 1, axis=0) > 1, np.nan, X))[2][
        np.roll(X, 1, axis=0) > 1
    ].any()


def test_moments_below_a_limit():
    mean, variance = detection_limits._below_limit(
        np.array([1.0]), np.array([4.0]), np.array([-2.0])
    )
    assert_allclose([mean[0], variance[0]], stats.truncnorm.stats(-np.inf, -1.5, 1, 2))


@pytest.mark.parametrize("copies", [1, 3])
def test_gaps_seldom_pass_their_test_by_chance(copies):
    """The class is rare and so are the gaps, and each row may have copies in its unit."""
    passed = []
    for seed in range(100):
        rng, units = np.random.default_rng(seed), np.repeat(np.arange(100), copies)
        gaps = sparse.csc_array(1.0 * (rng.random((100, 200)) < 0.1)[units])
        y = 1.0 * (np.arange(100) < 15)[units, None]
        passed.append(gap_indicators.log_ratios(gaps, y, units).max() > np.log(200 / 0.05))
    assert np.mean(passed) <= 0.06


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_missing_block_is_not_filled_from_unrelated_columns():
    held = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(np.repeat(rng.normal(size=(580, 4)), 250, axis=1), 0.5)
        y = rng.normal(2 * X[:, 0], 0.7)
        model, X[80:, :250] = fit(X[:80], y[:80]), np.nan
        held.append(coverage(model, X[80:], y[80:]))
    assert np.mean(held) > 0.92


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_wholly_missing_row_of_skewed_columns_gets_about_the_mean():
    rng = np.random.default_rng(0)
    X = np.exp(1.2 * rng.normal(rng.normal(size=(100, 1)), 0.5, (100, 30)))
    y = rng.normal(X[:, 0])
    found = fit(X, y).predict(np.full((1, 30), np.nan)).item()
    assert found == pytest.approx(y.mean(), abs=y.std() / 10)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gaps_in_near_copies_that_share_an_effect_add_up():
    held = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(np.repeat(rng.normal(size=(600, 200)), 5, axis=1), 0.05)
        y = rng.normal(2 * X[:, 0])
        model, X[100:, :5] = fit(X[:100], y[:100]), np.nan
        held.append(coverage(model, X[100:], y[100:]))
    assert np.mean(held) > 0.93
