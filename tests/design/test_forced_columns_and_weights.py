"""What users can bring: forced columns, prior weights and frequency weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.helpers import (
    LONG_RUN,
    assert_matches_enumeration,
    assert_near,
    assert_same_answers,
    fit,
    small_data,
    wide_data,
)

pytestmark = pytest.mark.usefixtures("unadjusted")


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    "knowledge",
    [{"always_include": [1, 6]}, {"prior_weights": [0.2, 1, 8, 0, 30, 1, 0, 1, 2]}],
    ids=["forced", "weighted"],
)
def test_matches_enumeration(knowledge, fit_intercept):
    X, y, X_new = small_data()
    model = fit(X, y, n_draws=LONG_RUN, fit_intercept=fit_intercept, **knowledge)
    assert_matches_enumeration(model, X, y, X_new)


@pytest.mark.filterwarnings("ignore:.*look like counts")
def test_frequency_weights_match_enumeration_on_repeated_rows():
    X, y, X_new = small_data()
    counts = np.arange(len(y)) % 4
    model = fit(X, y, counts, n_draws=LONG_RUN)
    assert_matches_enumeration(model, X.repeat(counts, axis=0), y.repeat(counts), X_new)


@pytest.mark.parametrize(
    "forced", [["x6", "x1"], np.array([1, -3, 1]), np.isin(range(9), [1, 6])], ids=str
)
@pytest.mark.parametrize(
    "weights", [{"x4": 9, 3: 0}, pd.Series({"x4": 9, "x3": 0})], ids=["dict", "series"]
)
def test_columns_by_name_index_or_mask(forced, weights):
    X, y, _ = small_data()
    expected = fit(X, y, always_include=[1, 6], prior_weights=[1, 1, 1, 0, 9, 1, 1, 1, 1])
    model = fit(pd.DataFrame(X).add_prefix("x"), y, always_include=forced, prior_weights=weights)
    assert_allclose(model.coef_, expected.coef_)
    assert all({1, 6} <= set(members) for members in model.configurations_)


def test_redundant_forced_columns_are_harmless(wide):
    X, y, X_new, _ = wide

    def padded(rows):
        return np.column_stack([rows, rows[:, 5] - rows[:, 7], np.ones(len(rows)), 2 * rows[:, 5]])

    model = fit(padded(X), y, always_include=[5, 7, 120, 121])
    assert_same_answers(model, padded(X_new), fit(X, y, always_include=[5, 7]), X_new)
    assert_array_equal(model.inclusion_probabilities_[120:], [1, 1, 0])


def test_forcing_every_column_is_least_squares():
    X, y, _ = small_data()
    expected = np.linalg.lstsq(X - X.mean(axis=0), y, rcond=None)[0]
    assert_allclose(fit(X, y, always_include=range(9)).coef_, expected)


def test_zero_prior_weight_is_deleting_the_column(wide):
    X, y, X_new, _ = wide
    assert_same_answers(fit(X, y, prior_weights={0: 0}), X_new, fit(X[:, 1:], y), X_new[:, 1:])


@pytest.mark.parametrize("params", [{}, {"dense_background": True, "always_include": [4]}], ids=str)
@pytest.mark.parametrize("p", [12, 120])
@pytest.mark.filterwarnings("ignore:.*look like counts")
def test_integer_weights_are_repeated_rows(p, params):
    X, y, X_new, _ = wide_data(p=p)
    counts = np.arange(len(y)) % 4
    repeated = fit(X.repeat(counts, axis=0), y.repeat(counts), **params)
    assert_same_answers(fit(X, y, counts, **params), X_new, repeated, X_new)


def test_zero_weight_hides_a_row_entirely(wide, wide_model):
    X, y, X_new, _ = wide
    weights = np.r_[np.ones(len(y)), 0]
    model = fit(np.vstack([X, np.full(120, 1e300)]), np.r_[y, 1e300], weights)
    assert_same_answers(model, X_new, wide_model, X_new)


def test_duplicates_of_wide_data_add_no_certainty(wide, wide_model):
    X, y, X_new, _ = wide
    assert_same_answers(fit(np.tile(X, (3, 1)), np.tile(y, 3)), X_new, wide_model, X_new)


@pytest.mark.slow
def test_bootstrap_samples_of_wide_data_keep_their_coverage():
    """The noise is known, so each interval's true coverage is too."""
    covered = []
    for seed in range(60):
        X, y, X_new, _ = wide_data(seed, n=80, p=200, n_new=100)
        rows = np.random.default_rng(seed).integers(80, size=80)
        ends = fit(X[rows], y[rows]).predict_interval(X_new)
        covered.append(np.diff(stats.norm.cdf(ends.T - 1 - X_new[:, :3] @ [3, -2, 2]).T).mean())
    assert stats.sem(covered) < 0.008
    assert_near(covered, 0.95)


@pytest.mark.filterwarnings("ignore:y has only two values")
@pytest.mark.parametrize("groups", [np.eye(2)[:, :1], np.eye(4)], ids=["binary", "one-hot"])
def test_exact_fit_of_a_few_groups_is_believed(groups):
    values = 3.0 * np.arange(len(groups))
    model = fit(np.tile(groups, (100, 1)), np.tile(values, 100))
    assert_allclose(model.predict_interval(groups) - values[:, None], 0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*look like counts")
def test_weights_count_in_full_when_the_noise_is_known(wide):
    assert fit(*wide[:2], np.full(50, 2), sigma2=2.0).diagnostics_["n_observations"] == 100


def test_duplicates_do_not_make_up_for_too_many_forced_columns():
    X, y, *_ = wide_data(n=10)
    with pytest.raises(ValueError, match="take 10 of the 10 distinct"):
        fit(np.tile(X, (2, 1)), np.tile(y, 2), always_include=range(9))
