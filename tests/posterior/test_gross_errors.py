"""A gross error gives the fit without its row, and real extremes stay in."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ebpredict._posterior.gross_errors import find_gross_errors
from tests.helpers import both_regressors, fit, training_data, wide_data


def errors_in(X, y, weights=None, may_take_logs=False):
    data = training_data(X, y, weights)
    return find_gross_errors(data, may_take_logs=may_take_logs)[0].tolist()


def left_out(X, y, **params):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = np.flatnonzero(fit(X, y, **params).outlier_probabilities_).tolist()
    return rows, " ".join(str(warning.message) for warning in caught)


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


@pytest.mark.parametrize("params", [{"robust": False}, {"sigma2": "inverse-gamma"}], ids=str)
def test_nothing_is_left_out_if_the_user_chose_so(params):
    X, y, *_ = wide_data(p=10)
    y[5] = 400
    rows, text = left_out(X, y, **params)
    assert rows == []
    assert ("Check row 5" in text) == ("sigma2" in params)


@pytest.mark.parametrize(("value", "count"), [(-999, 12), (-800, 0)])
def test_many_isolated_rows_are_errors_only_if_they_hold_a_code(value, count):
    X, y, *_ = wide_data(n=80)
    y[:12] = value
    rows, text = left_out(X, y)
    assert rows == list(range(count))
    assert ("Check rows 0, 1" in text) == (not count)


def test_a_total_beside_much_text_does_not_hide_a_typing_error():
    X, y, *_ = wide_data(n=80, p=5)
    rng, y = np.random.default_rng(0), y + 50
    table = pd.DataFrame(X + 20).assign(**{k: rng.choice(list("abcd"), 80) for k in "uvwxyz"})
    table, y[3] = table.rename(columns=str), 20 * y[3]
    table.loc[80] = table.sum(numeric_only=True)
    assert left_out(table, np.append(y, y.sum()))[0] == [3, 80]


def test_an_extreme_that_a_logarithm_explains_stays_for_the_ensemble():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 20))
    X[7, 0] = 7
    y = np.exp(rng.normal(X[:, 0], 0.2))
    assert errors_in(X, y) == [7]
    assert errors_in(X, y, may_take_logs=True) == []
    y[7], y[8] = 1.0, 1e4
    assert errors_in(X, y, may_take_logs=True) == [8]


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
    assert left_out(np.vstack([X.sum(axis=0).round(), X]), np.append(y.sum().round(), y))[0] == [0]
    centred = X - X.mean(axis=0), y - y.mean()
    assert left_out(np.vstack([centred[0], np.zeros(10)]), np.append(centred[1], 0.0))[0] == []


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
