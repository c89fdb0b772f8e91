"""Skewed responses, counts and lower bounds: every answer describes one distribution."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.metrics import r2_score

from benchmarks.common import awkward
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._outcomes.regression.scale import End, ResponseScale
from ebpredict._outcomes.regression.scale_choice import scales_to_try
from ebpredict.metrics import log_density_scorer
from tests.helpers import assert_same_answers, both_regressors, coverage, fit, fit_cv

KINDS = {"log-normal": "log", "count": "count", "limit": "log"}
every_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def fitted(kind, seed=0):
    case = awkward.positive(seed, kind, 150)
    case = awkward.Case(case.features[:, :20], case.response, 150, case.facts)
    return case, fit_cv(case.X, case.y)


@every_kind
def test_the_scale_is_chosen_and_told(kind):
    case, model = fitted(kind)
    assert model.response_scale_ == KINDS[kind]
    assert f"The response scale is {KINDS[kind]!r}" in model.summary()
    assert model.predict_quantiles(case.X_new, [1e-9]).min() >= 0
    lower, upper = model.cv_interval().T
    assert model.diagnostics_["cv_coverage"] == np.mean((lower <= case.y) & (case.y <= upper))
    assert model.diagnostics_["cv_r2"] == pytest.approx(r2_score(case.y, model.cv_predictions_))
    assert lower.min() >= 0
    assert np.isfinite(log_density_scorer(model, case.X_new, case.y_new))


@pytest.mark.slow
@every_kind
def test_draws_have_the_moments_and_the_quantiles(kind):
    (case, model), count = fitted(kind), 100_000
    rows = 2 * case.X_new[np.argsort(case.facts["level"])[[200, 700, 700, 850]]]
    draws, levels = model.sample_predictive(rows, count, 0), np.array([0.02, 0.5, 0.97])
    (mean, std), covariance = model.predict(rows, True), model.predict(rows, return_cov=True)[1]
    assert (np.abs(draws.mean(axis=1) - mean) < 5 * std / np.sqrt(count) + 1e-3 * mean).all()
    centred = draws - mean[:, None]
    products = centred[:, None] * centred
    errors = 5 * stats.sem(products, axis=2) + 0.01 * np.outer(std, std)
    assert (np.abs(products.mean(axis=2) - covariance) < errors).all()
    assert_allclose(covariance.diagonal(), std**2)
    assert covariance[1, 2] > 2 * errors[1, 2]
    ends, tolerance = model.predict_quantiles(rows, levels)[..., None], 5 * 0.5 / np.sqrt(count)
    assert (np.mean(draws[:, None] < ends, axis=2) < levels + tolerance).all()
    assert (np.mean(draws[:, None] <= ends, axis=2) > levels - tolerance).all()


@pytest.mark.parametrize("kind", ["log-normal", "limit"])
def test_the_density_gives_the_quantiles(kind):
    case, model = fitted(kind)
    row, levels = case.X_new[[np.argsort(case.facts["level"])[750]]], [0.6, 0.8, 0.99]
    start = 1.3 if kind == "limit" else -200.0
    grid = 1.3 + np.sinh(np.linspace(np.arcsinh(start - 1.3) + 1e-9, 6, 8001))
    density = np.exp(model.log_predictive_density(row[[0] * len(grid)], grid))
    masses = integrate.cumulative_simpson(density, x=grid, initial=0)
    masses += np.exp(model.log_predictive_density(row, [1.3])) * (kind == "limit")
    assert_allclose(
        np.interp(model.predict_quantiles(row, levels)[0], grid, masses), levels, atol=1e-3
    )
    assert masses[-1] == pytest.approx(1, abs=1e-3)


def test_counts_have_probabilities():
    case, model = fitted("count")
    row, values = case.X_new[:1], np.arange(3000)
    masses = np.exp(model.log_predictive_density(row[[0] * 3000], values))
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    assert masses @ values == pytest.approx(model.predict(row)[0], rel=2e-3)
    levels = [0.1, 0.6, 0.99]
    assert_array_equal(
        model.predict_quantiles(row, levels)[0], np.searchsorted(masses.cumsum(), levels)
    )
    assert_array_equal(model.log_predictive_density(row[[0, 0]], [-1, 0.5]), -np.inf)


def test_moments_are_those_of_a_log_normal_distribution():
    scale = ResponseScale(End(1e-6, 1e-6, 0.0, 0.0), End(-1e9), 0.0)
    centres, spreads = scale.encode(np.array([1.0, 30.0])), np.array([0.3, 1.0])
    truth = stats.lognorm(spreads, scale=[1, 30])
    assert_allclose(scale.moments(centres, spreads, 1e9), [truth.mean(), truth.std()], rtol=2e-3)
    assert_allclose(
        scale.log_density(np.full(2, 2.0), centres, spreads, 1e9), truth.logpdf(2), 1e-6
    )


def test_the_density_holds_beyond_the_training_range():
    scale, y = (
        ResponseScale(End(1.0, 0.5, -9.0, -9.0), End(-5.0), 0.0),
        np.array([0.5, 3.0, 7.0, 40.0]),
    )
    assert_allclose(scale.decode(scale.encode(y)), y)
    below, above = (stats.t.cdf(scale.encode(y + step), 5, 2, 1.5) for step in (-1e-5, 1e-5))
    found = scale.log_density(y, np.full(4, 2.0), np.full(4, 1.5), 5.0)
    assert_allclose(np.exp(found), (above - below) / 2e-5, rtol=1e-4)


@pytest.mark.slow
def test_high_rows_and_their_means_are_covered():
    high, means = [], []
    for seed in range(5):
        case, model = fitted("log-normal", seed)
        top = case.facts["level"] > np.quantile(case.facts["level"], 0.9)
        high.append(coverage(model, case.X_new[top], case.y_new[top]))
        means.append(coverage(model, case.X_new, np.exp(case.facts["level"] + 0.08), kind="mean"))
    assert np.mean(high) > 0.92
    assert np.mean(means) > 0.85


def test_a_steep_log_linear_truth_gets_a_steep_logarithm():
    case, _ = fitted("log-normal")
    model, top = fit_cv(case.X, case.y**2), np.argsort(case.facts["level"])[-100:]
    assert coverage(model, case.X_new[top], case.y_new[top] ** 2) > 0.88
    assert model._link.scales[0].scale.lower.shift < np.quantile(case.y**2, 0.25) / 3


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_gap_above_the_lower_bound_stays_empty_and_the_bound_keeps_its_mass(is_whole):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 10))
    y = (X[:, 0] + rng.normal(size=400) > 0) * rng.normal(50, 5, 400)
    model = fit_cv(X, y.round() if is_whole else y)
    draws = model.sample_predictive(X, 200, 0)
    assert not np.any((draws > 0) & (draws < 25))
    # Two standard errors of the share in the training rows.
    assert np.mean(draws == 0) == pytest.approx(np.mean(y == 0), abs=0.05)
    said = np.exp(model.log_predictive_density(X, np.zeros(400)))
    assert np.mean(draws == 0) == pytest.approx(said.mean(), abs=0.01)
    assert draws.mean() == pytest.approx(model.predict(X).mean(), rel=0.03)


@pytest.mark.parametrize("name", ["auto", "linear"])
def test_a_fold_that_sees_only_zeros_sets_no_scale(wide, name):
    y = np.append([2, 5, 3, 1, 4], np.zeros(45))
    model = fit_cv(wide[0][:, :10], y, groups=np.arange(50) // 5, response_scale=name)
    assert np.abs(model.predict_interval(wide[2][:, :10])).max() < 2 * y.max()
    assert 0 < model.predict(wide[2][:, :10]).mean() < 1


@both_regressors
@pytest.mark.filterwarnings("ignore:The residuals are skewed")
def test_robust_tells_a_typing_error_from_what_lies_above_a_lower_bound(fit_any):
    case, _ = fitted("log-normal")
    y = np.maximum(np.log(case.y) - np.quantile(np.log(case.y), 0.8), 0)
    y[7] = 1000
    flagged = fit_any(case.X, y, robust=True).outlier_probabilities_ > 0.5
    assert_array_equal(np.flatnonzero(flagged), [7])


def test_a_low_typing_error_does_not_set_the_scale():
    case, _ = fitted("log-normal")
    model = fit_cv(case.X, np.where(np.arange(150) == 7, -999, case.y), robust=True)
    assert_array_equal(np.flatnonzero(model.outlier_probabilities_ > 0.5), [7])
    assert model.predict_interval(case.X_new).min() >= 0


@pytest.mark.parametrize("how", ["weights", "duplicates", "replicates"])
def test_one_lowest_replicate_set_is_no_lower_bound(wide, how):
    X, y, rows = wide[0][:, :5], wide[1], np.repeat(np.arange(50), 4)
    if how == "weights":
        model = fit_cv(X, y, np.full(50, 4))
    else:
        noise = 0.01 * wide[0][:, 5:25].reshape(200, 5) * (how == "replicates")
        model = fit_cv(X[rows] + noise, y[rows], groups=rows if noise.any() else None)
    assert model.response_scale_ == "linear"


def test_a_limit_in_single_precision_is_the_same_limit():
    case, model = fitted("limit")
    said = model.log_predictive_density(case.X_new[[0, 0]], [1.3, float(np.float32(1.3))])
    assert said[0] == said[1]


def test_a_detection_limit_has_its_mass():
    case, model = fitted("limit")
    said = np.exp(model.log_predictive_density(case.X_new, np.full(1000, 1.3)))
    truth = stats.norm.cdf(np.log(1.3), case.facts["level"], 0.4)
    # The share at the limit has a standard error of 0.04 in the training rows.
    assert said.mean() == pytest.approx(truth.mean(), abs=2.5 * 0.04)
    assert np.abs(said - truth).mean() < 0.08
    assert model.predict_interval(case.X_new).min() == 1.3
    assert np.isfinite(model.log_predictive_density(case.X_new[:1], [1.2]))


@pytest.mark.parametrize("kind", ["log-normal", "limit"])
def test_units_drop_out(kind):
    case, model = fitted(kind)
    # A y that is never negative has 0 as its bound, so only a limit with ties can be shifted.
    shift = 40 * (kind == "limit")
    moved, rows = fit_cv(case.X, 1e-7 * (case.y - shift)), case.X_new[:50]
    assert_allclose(moved.predict(rows) * 1e7 + shift, model.predict(rows), atol=1e-5)
    assert_allclose(
        moved.predict_interval(rows) * 1e7 + shift, model.predict_interval(rows), atol=1e-5
    )


def test_a_skewed_response_that_is_linear_in_skewed_features_stays_linear(wide):
    X = np.exp(wide[0][:, :20])
    y = X[:, 0] + X[:, 1] + 0.1 * wide[0][:, 30]
    model = fit_cv(X, y)
    assert model.response_scale_ == "linear"
    assert "for a logarithm" in " ".join(model.summary().split())
    # In the folds the scales share the adaptive process's kernel, which moves the weights a little.
    assert_same_answers(model, X, fit_cv(X, y, response_scale="linear"), X, atol=1e-4)


def test_options_that_keep_the_linear_scale_can_be_overruled():
    case, _ = fitted("log-normal")
    for options in ({"linear": True}, {"precision": 2.0}, {"fit_intercept": False}):
        assert fit_cv(case.X, case.y, **options).response_scale_ == "linear"
    with pytest.raises(ValueError, match="needs fit_intercept=True"):
        fit_cv(case.X, case.y, response_scale="log", fit_intercept=False)
    model = fit_cv(case.X, case.y, response_scale="log", linear=True, precision=2.0)
    assert model.coef_[0] / model.coef_[1] == pytest.approx(0.7 / 0.5, rel=0.2)
    usual, rough = (model.predict(case.X_new, precision=value) for value in (2.0, 0.5))
    # The scale is convex only within the training range.
    assert (rough > usual)[usual < case.y.max() / 2].all()
    assert r2_score(case.y_new, usual) > 0.6


def test_robust_takes_a_long_tail_for_no_error_and_still_finds_one():
    case, _ = fitted("log-normal")
    y = case.y * np.where(np.arange(150) == 7, 1000, 1)
    model = fit_cv(case.X, y, robust=True)
    assert model.response_scale_ == "log"
    assert_array_equal(np.flatnonzero(model.outlier_probabilities_ > 0.5), [7])
    assert model.score(case.X_new, case.y_new) > 0.6


def test_groups_share_their_noise_on_the_chosen_scale():
    case = awkward.repeated_records(0, 0.5, 0.5)
    model = fit_cv(case.X[:, :20], np.exp(case.y / 3), response_scale="log", **case.facts)
    y = np.exp(case.y / 3) - np.exp(case.y / 3).min()
    by_hand = np.log1p(y / np.quantile(y[y > 0], 0.25))
    expected = fit_cv(case.X[:, :20], by_hand, response_scale="linear", **case.facts).group_share_
    assert model.group_share_ == pytest.approx(expected, abs=0.05)
    assert expected > 0.15


@pytest.mark.slow
def test_new_groups_are_covered_on_the_chosen_scale():
    covered = []
    for case in (awkward.repeated_records(seed, 0.5, 0.5) for seed in range(4)):
        model = fit_cv(case.X[:, :20], np.exp(case.y / 3), **case.facts)
        covered.append(coverage(model, case.X_new[:, :20], np.exp(case.y_new / 3)))
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("log", -0.25, "must not be negative, but row 3 has -0.25"),
        ("count", -2.0, "must not be negative, but row 3 has -2.0"),
        ("count", 1.5, "whole numbers, but row 3 has 1.5"),
        ("poisson", 1.0, "response_scale must be one of"),
    ],
)
def test_bad_values_are_shown(wide, name, value, message):
    with pytest.raises(ValueError, match=message):
        fit_cv(wide[0], np.where(np.arange(50) == 3, value, np.arange(50)), response_scale=name)


NORMAL = stats.norm.ppf(np.linspace(0, 1, 1002)[1:-1])


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (np.exp(0.12 * NORMAL), [None]),
        (np.exp(0.15 * NORMAL), [None, "bound", "log"]),
        (np.exp(0.4 * NORMAL), [None, "bound", "log"]),
        (np.exp(1.0 * NORMAL), [None, "bound", "log", "log"]),
        (np.maximum(NORMAL, NORMAL[1]), [None]),
        (np.maximum(NORMAL, NORMAL[3]), [None, "bound", "log"]),
        (np.round(1000 * (NORMAL + 3.7)), [None]),
        (np.round(1000 * (NORMAL + 3.3)), ["bound", "count"]),
    ],
    ids=[
        "nearly even",
        "skewed",
        "one shift",
        "two shifts",
        "two ties",
        "four ties",
        "far from 0",
        "near 0",
    ],
)
def test_what_makes_a_scale_worth_trying(y, expected):
    data = TrainingData.from_options(NORMAL[:, None], y, Rows(np.ones(1000), np.ones(1000)), None)
    scales = scales_to_try("auto", data, np.ones(1000), keep_linear=False)
    assert [s and ("bound" if s.is_straight else s.name) for s in scales] == expected


def test_the_plain_regressor_points_here_only_for_plain_skew():
    case, _ = fitted("log-normal", 1)
    with pytest.warns(UserWarning, match="residuals are skewed.*EmpiricalBayesRegressorCV"):
        fit(case.X, case.y)
    fit(case.X, case.y**0.3)
    fit(np.exp(case.X), np.exp(case.X[:, 0]) + 0.1 * case.X_new[:150, 0])
