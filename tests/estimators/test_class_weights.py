"""Weights, duplicates and `class_weight`, for both classifiers, compared with the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit
from sklearn.ensemble import BaggingClassifier
from sklearn.metrics import log_loss
from sklearn.utils.class_weight import compute_sample_weight

from benchmarks.common import awkward
from ebpredict import EmpiricalBayesClassifier
from ebpredict._data.rows import counts as counting
from tests.helpers import both_classifiers, fit_classes, fit_classes_cv, labelled_data

# For tests that fit many times, which takes the stacked ensemble several seconds.
both_with_cv_slow = pytest.mark.parametrize(
    "fit_any",
    [fit_classes, pytest.param(fit_classes_cv, marks=pytest.mark.slow)],
    ids=["plain", "CV"],
)


def distance(model, X, truth):
    return np.sqrt(np.mean((model.predict_proba(X)[:, 1] - truth) ** 2))


@both_classifiers
def test_weights_are_repeated_rows(labelled, fit_any):
    X, y, X_new, truth = labelled
    counts = 1 + np.arange(80) % 3
    weighted, repeated = fit_any(X, y, counts), fit_any(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(weighted.predict_proba(X_new), repeated.predict_proba(X_new), atol=1e-6)
    assert distance(weighted, X_new, truth) < 0.15


@both_with_cv_slow
def test_the_scale_of_the_weights_does_not_matter(labelled, fit_any):
    X, y, X_new, _ = labelled
    usual = fit_any(X, y)
    for weight in (1e-4, 0.6, 300):
        model = fit_any(X, y, np.full(80, weight))
        assert_allclose(model.predict_proba(X_new), usual.predict_proba(X_new), atol=1e-6)
        assert model.diagnostics_["n_observations"] == pytest.approx(80)


@both_with_cv_slow
def test_a_weight_by_class_moves_the_odds_and_nothing_else(fit_any):
    case = awkward.two_causes(0, 120, -3.0)
    usual, ratio = fit_any(case.X, case.y), np.sum(case.y == 0) / np.sum(case.y == 1)
    for model in (
        fit_any(case.X, case.y, compute_sample_weight("balanced", case.y)),
        fit_any(case.X, case.y, class_weight="balanced"),
        fit_any(case.X, case.y, class_weight={1: ratio}),
        fit_any(case.X, case.y, 1.0 + 4 * case.y, class_weight="balanced"),
    ):
        rows = case.X_new[:50] / 2
        moved = model.decision_function(rows) - usual.decision_function(rows)
        assert_allclose(moved, np.log(ratio), atol=1e-6)
        ends = [logit(own.predict_proba_interval(rows, 0.5)) for own in (model, usual)]
        assert_allclose(ends[0] - ends[1], np.log(ratio), atol=1e-3)


@both_classifiers
def test_case_control_weights_give_the_population_its_probabilities(fit_any):
    case = awkward.case_control(0)
    said = fit_any(case.X, case.y, **case.facts).predict_proba(case.X_new)[:, 1]
    assert said.mean() == pytest.approx(case.y_new.mean(), abs=0.04)
    assert log_loss(case.y_new, said) < 0.3


@both_classifiers
@pytest.mark.parametrize("light", [1e-9, 0.05])
def test_the_heavier_of_two_populations_decides(fit_any, light):
    X, y, X_new, truth = labelled_data(n=160, p=30)
    is_light = np.arange(160) >= 100
    model = fit_any(X, np.where(is_light, 1 - y, y), np.where(is_light, light, 1.0))
    assert distance(model, X_new, truth) < 0.17
    assert model.diagnostics_["n_observations"] > 99


@both_classifiers
def test_a_table_counts_in_full(fit_any):
    X = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    truth = expit(X @ [1.0, -0.8] - 0.4)
    weights = np.round(500 * np.r_[1 - truth, truth])
    model = fit_any(np.vstack([X, X]), np.repeat([0, 1], 4), weights)
    assert model.diagnostics_["n_observations"] == pytest.approx(2000)
    assert_allclose(model.predict_proba(X)[:, 1], truth, atol=0.015)
    # Three parameters for four cells leave three quarters of a cell's binomial variance.
    expected = 2 * 1.96 * np.sqrt(0.75 * truth * (1 - truth) / 500)
    assert_allclose(np.diff(model.predict_proba_interval(X))[:, 0], expected, rtol=0.3)


def test_a_table_with_no_exception_counts_in_full_too():
    model = fit_classes([[0], [1]], ["well", "ill"], [90, 10])
    assert model.diagnostics_["n_observations"] == 100
    assert model.predict_proba([[0], [1]]).max(axis=1).min() > 0.85


def test_one_disagreement_does_not_make_wide_data_a_table(labelled):
    X, y = np.vstack([labelled[0], labelled[0][0]]), np.append(labelled[1], 1 - labelled[1][0])
    assert fit_classes(X, y, np.full(81, 10)).diagnostics_["n_observations"] < 95


def test_a_few_very_heavy_rows_count_once_and_say_so(labelled):
    X, y, X_new, truth = labelled
    heavy = np.isin(np.arange(80), [np.flatnonzero(y == label)[:3] for label in (0, 1)])
    fit_classes(X, y, np.where(heavy, 4, 1))
    with pytest.warns(UserWarning, match="few rows hold much of the weight"):
        model = fit_classes(X, y, np.where(heavy, 30, 1))
    assert distance(model, X_new, truth) < 0.15


@pytest.mark.parametrize("kind", ["rare markers", "survey"])
def test_duplicates_by_chance_do_not_make_weights_counts(kind):
    rng = np.random.default_rng(0)
    X = rng.random((200, 100)) < 0.015 if kind == "rare markers" else rng.random((200, 8)) < 0.5
    weights = np.full(200, 100) if kind == "rare markers" else rng.uniform(50, 150, 200)
    model = fit_classes(X, rng.random(200) < 0.5, weights)
    assert 100 < model.diagnostics_["n_observations"] < 220
    assert model.credible_sets(X) == []


def test_sampling_weights_on_a_table_are_not_counted_in_silence():
    rng = np.random.default_rng(0)
    X, y, weights = rng.random((200, 2)) < 0.5, rng.random(200) < 0.5, rng.uniform(2, 4, 200)
    fit_classes(X, y, weights / 3)
    with pytest.warns(UserWarning, match="read as counts"):
        fit_classes(X, y, weights)


def test_sampling_weights_that_depend_on_a_feature_are_honoured_in_narrow_data():
    """Only one in ten of the controls with a high third feature is sampled."""
    X, y, X_new, truth = labelled_data(n=900, p=4)
    thinned = (y == 0) & (X[:, 2] > 0)
    kept = ~thinned | (np.arange(900) % 10 == 0)
    model = fit_classes(X[kept], y[kept], np.where(thinned, 10, 1)[kept])
    lower, upper = model.coef_interval()[2]
    assert lower <= 0 <= upper
    assert distance(model, X_new, truth) < 0.08


def test_a_huge_table_is_scaled_down_with_a_warning(monkeypatch):
    monkeypatch.setattr(counting, "MOST_OBSERVATIONS", 1000)
    with pytest.warns(UserWarning, match="scaled down"):
        model = fit_classes([[0], [0], [1], [1]], [0, 1, 0, 1], [8e8, 2e8, 4e8, 6e8])
    assert_allclose(model.predict_proba([[0], [1]])[:, 1], [0.2, 0.6], atol=0.01)


def test_bagging(labelled):
    X, y, X_new, truth = labelled
    bag = BaggingClassifier(EmpiricalBayesClassifier(), 3, random_state=0).fit(X, y)
    assert distance(bag, X_new, truth) < 0.17


@both_classifiers
def test_a_line_is_exact_on_skewed_columns(labelled, fit_any):
    X, y, X_new = np.exp(labelled[0]), labelled[1], np.exp(labelled[2] / 2)
    model = fit_any(X, y, linear=True, class_weight={0: 3})
    line = X_new @ model.coef_[0] + model.intercept_
    assert_array_equal(model.decision_function(X_new), line)
    assert_allclose(model.predict_proba(X_new)[:, 1], expit(line))
    assert model.coef_[0, 0] > 0.3 > -0.3 > model.coef_[0, 1]
    shares = model.sample_predictive(X_new[:10], 20_000, 0).mean(axis=1)
    assert_allclose(shares, expit(line[:10]), atol=5 * 0.5 / np.sqrt(20_000))
    with pytest.warns(UserWarning, match="unlike the training rows"):
        model.predict(1e4 * X_new)


@both_classifiers
@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["ill"] * 80, {}, "only one class, 'ill'"),
        (np.linspace(0, 1, 80), {}, "continuous.*EmpiricalBayesRegressorCV"),
        (np.arange(80), {}, "continuous, with 80 distinct values"),
        (["a", "b", None, "a"] * 20, {}, "missing label in row 2"),
        (["a", "b", "a", np.nan] * 20, {}, "missing label in row 3"),
        (["a", 1] * 40, {}, "mixes types"),
        (["a", "b"] * 40, {"class_weight": {0: 2}}, "key 0, but y has the labels 'a', 'b'"),
        (["a", "b"] * 40, {"class_weight": {"b": 0}}, "'b' has 0"),
        (["a", "b"] * 40, {"class_weight": "auto"}, "class_weight must be None"),
    ],
)
def test_bad_labels_are_named(labelled, fit_any, labels, options, message):
    with pytest.raises(ValueError, match=message):
        fit_any(labelled[0], labels, **options)
