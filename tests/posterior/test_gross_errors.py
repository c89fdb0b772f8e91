"""A gross error gives the fit without its row, and real extremes stay in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ebpredict._posterior.gross_errors import find_gross_errors
from tests.helpers import both_regressors, fit, training_data, wide_data


def errors_in(X, y, weights=None):
    return find_gross_errors(training_data(X, y, weights), np.random.SeedSequence(0)).tolist()


@both_regressors
@pytest.mark.parametrize("kind", ["mistyped", "totals"])
def test_the_fit_is_that_without_the_row(fit_any, kind):
    X, y, X_new, _ = wide_data(p=30)
    X[np.random.default_rng(0).random(X.shape) < 0.03] = np.nan
    row, value = (X[0] + 1, 400.0) if kind == "mistyped" else (np.nansum(X, axis=0), y.sum())
    with pytest.warns(UserWarning, match="Left out row 50"):
        model = fit_any(np.vstack([X, row]), np.append(y, value))
    assert_allclose(model.predict_interval(X_new), fit_any(X, y).predict_interval(X_new), atol=1e-6)
    assert_array_equal(model.outlier_probabilities_, np.arange(51) == 50)
    assert "row 50" in model.summary()


@pytest.mark.filterwarnings("ignore:Row 5 is fitted", "ignore:.*skewed")
@pytest.mark.parametrize("params", [{"robust": False}, {"sigma2": "inverse-gamma"}], ids=str)
def test_nothing_is_left_out_if_the_user_chose_so(params):
    X, y, *_ = wide_data(p=10)
    y[5] = 400
    assert not fit(X, y, **params).outlier_probabilities_.any()


def test_several_errors_do_not_hide_each_other():
    X, y, *_ = wide_data(n=100)
    y[[3, 40, 77]], y[9] = -999, 2e4
    assert errors_in(X, y) == [3, 9, 40, 77]
    rows = np.r_[:100, 9, 9]
    assert errors_in(X[rows], y[rows]) == [3, 9, 40, 77, 100, 101]
    assert errors_in(X, y, np.arange(100) != 9) == [3, 40, 77]


def test_a_rating_of_55():
    rng = np.random.default_rng(0)
    assert errors_in(rng.normal(size=(61, 20)), np.append(rng.integers(1, 6, 60), 55)) == [60]


def test_totals_are_found_even_if_the_line_passes_through_them():
    X, y, *_ = wide_data(p=10)
    X, y = (X + 20).round(2), (y - 1 + 60).round(2)
    assert errors_in(np.vstack([X.sum(axis=0).round(), X]), np.append(y.sum().round(), y)) == [0]
    centred = X - X.mean(axis=0), y - y.mean()
    assert errors_in(np.vstack([centred[0], np.zeros(10)]), np.append(centred[1], 0.0)) == []


@pytest.mark.parametrize("rows", [[7], [7, 8, 9]], ids=["far along a trend", "a rare variant"])
def test_an_extreme_that_a_feature_explains_stays(rows):
    X, y, *_ = wide_data(n=100, p=600)
    if len(rows) == 1:
        X[rows, 0] += 60
    else:
        X[:, 500] = np.isin(np.arange(100), rows)
    y[rows] += 180
    assert errors_in(X, y) == []


@pytest.mark.parametrize("kind", ["normal", "log-normal", "rare counts", "mostly zero"])
def test_a_long_tail_is_seldom_taken_for_an_error(kind):
    rng = np.random.default_rng(0)
    draw = {
        "normal": lambda: rng.normal(size=60),
        "log-normal": lambda: rng.lognormal(0, 1.5, 60),
        "rare counts": lambda: rng.negative_binomial(0.5, 0.3, 60),
        "mostly zero": lambda: rng.lognormal(size=60) * (rng.random(60) < 0.3),
    }[kind]
    share = np.mean([bool(errors_in(rng.normal(size=(60, 3)), draw())) for _ in range(200)])
    assert share <= (0 if kind == "normal" else 0.04)
