"""Clustered, weighted and contaminated data: groups, precisions and outliers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import ebpredict
from benchmarks.common import awkward
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.rows.replicates import find_replicates
from ebpredict._data.training import TrainingData
from ebpredict._model.evidence import has_clear_signal
from tests.helpers import (
    LONG_RUN,
    assert_matches_enumeration,
    assert_near,
    assert_same_answers,
    both_regressors,
    coverage,
    fit,
    fit_at_limit,
    small_data,
)
from tests.oracle import with_one

with_others = pytest.mark.parametrize(
    "params", [{}, {"dense_background": True, "always_include": [3]}], ids=["sparse", "ridge_term"]
)

pytestmark = pytest.mark.usefixtures("unadjusted")


def relative_variances(precision):
    return np.diag(1 / precision) / np.mean(1 / precision)


@with_others
def test_precision_matches_enumeration(params):
    X, y, X_new = small_data(p=6)
    precision = 7.0 * (1 + np.arange(30) % 5) ** 2
    model = fit(X, y, precision=precision, n_draws=3 * LONG_RUN, **params)
    oracle = assert_matches_enumeration(model, X, y, X_new, relative_variances(precision))
    ends = oracle.quantiles(with_one(X_new), [0.025, 0.975], noise=0.5 / np.mean(1 / precision))
    assert_allclose(model.predict_interval(X_new, precision=2.0), ends, rtol=0.02)


@with_others
def test_groups_match_enumeration(params):
    X, y, X_new = small_data(p=6)
    groups, precision = np.repeat(np.arange(12), [1, 2, 3, 4] * 3), 1.0 + np.arange(30) % 2
    y = y + 1.5 * np.random.default_rng(0).normal(size=12)[groups]
    model = fit(X, y, groups=groups, precision=precision, n_draws=3 * LONG_RUN, **params)
    icc, same = model.group_share_, groups[:, None] == groups
    noise = (1 - icc) * relative_variances(precision) + icc * same
    oracle = assert_matches_enumeration(model, X, y, X_new, noise, intervals=False)
    assert 0.3 < icc < 0.9
    # Twelve groups say less about the noise than thirty rows, so the tails are heavier.
    ratios = model.predict(X_new, return_std=True)[1] / oracle.std(X_new)
    assert ((ratios > 1.01) & (ratios < 1.1)).all()


@pytest.mark.parametrize("params", [{}, {"dense_background": True}], ids=["sparse", "ridge_term"])
def test_robust_matches_enumeration(params):
    X, y, X_new = small_data(n=11, p=3, coefs=(2.0, -1.0))
    y[2] += 7
    model = fit_at_limit(X, y, robust=True, n_draws=4 * LONG_RUN, **params)
    oracle = assert_matches_enumeration(model, X, y, X_new, intervals=False)
    assert_allclose(model.outlier_probabilities_, oracle.inclusion(of_rows=True), atol=0.018)
    # The outliers that are set aside still widen the noise of new rows.
    inflation = 1 + (4.5**2 - 1) * model.outlier_probabilities_.mean()
    ends = oracle.quantiles(with_one(X_new), [0.1, 0.9], noise=inflation)
    assert_allclose(np.diff(model.predict_interval(X_new, 0.8)), np.diff(ends), rtol=0.02)
    assert 0.1 < oracle.inclusion(of_rows=True)[2] < 0.95


@both_regressors
def test_only_the_ratios_of_precisions_matter(wide, fit_any):
    X, y, X_new, _ = wide
    precision = 1.0 + np.arange(50) % 4
    first, second = (fit_any(X, y, precision=unit * precision) for unit in (1e-6, 1e4))
    ends = first.predict_interval(X_new, precision=1e-6 * precision[:20])
    assert_allclose(second.predict_interval(X_new, precision=1e4 * precision[:20]), ends)
    assert_same_answers(fit_any(X, y, precision=np.full(50, 9.0)), X_new, fit_any(X, y), X_new)


@both_regressors
def test_replicates_are_as_good_as_their_means(fit_any):
    case = awkward.replicates(0)
    model = fit_any(case.X, case.y, **case.facts)
    by_hand = fit_any(case.X.reshape(40, 3, -1).mean(axis=1), case.y[::3])
    assert model.group_share_ == 1
    assert_allclose(*(m.predict_interval(case.X_new) for m in (model, by_hand)), atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("icc", "within"), [(0.0, 0.5), (0.6, 0.5), (0.6, 0.0)])
def test_repeated_records_find_their_icc_and_cover_new_groups(icc, within):
    iccs, covered = [], []
    for seed in range(12):
        case = awkward.repeated_records(seed, icc, within)
        # If X is the same within groups, the ridge term can explain their variance as well.
        model = fit(case.X, case.y, dense_background=within > 0, **case.facts)
        iccs.append(model.group_share_)
        covered.append(coverage(model, case.X_new, case.y_new))
    # An intraclass correlation cannot be estimated below 0.
    assert_near(iccs, icc, tolerance=0.02)
    assert_near(covered, 0.95)


@both_regressors
def test_a_typing_error_is_as_good_as_deleted(fit_any):
    case = awkward.typing_error(1)
    model, without = fit_any(case.X, case.y, robust=True), fit_any(case.X[1:], case.y[1:])
    errors = [np.std(m.predict(case.X_new) - case.y_new) for m in (model, without)]
    assert errors[0] < 1.15 * errors[1]
    assert model.outlier_probabilities_[0] > 0.95
    assert "outliers     row 0\n" in model.summary() + "\n"


@both_regressors
def test_all_three_at_once(fit_any):
    case = awkward.repeated_records(0, 0.5, 0.5)
    case.y[5] += 40
    precision = 1.0 + np.arange(case.n) % 2
    model = fit_any(
        case.X[:, :40], case.y, precision=precision, robust=True, always_include=[9], **case.facts
    )
    assert_array_equal(np.flatnonzero(model.outlier_probabilities_ > 0.9), [5])
    assert 0.2 < model.group_share_ < 0.8
    assert model.score(case.X_new[:, :40], case.y_new) > 0.85


@both_regressors
@pytest.mark.parametrize("rename", [str, lambda g: (g % 2, -g), lambda g: g if g % 2 else f"s{g}"])
def test_group_labels_of_any_type(wide, fit_any, rename):
    X, y, groups = wide[0][:, :10], wide[1], np.arange(50) % 17
    named = fit_any(X, y, groups=[rename(group) for group in groups.tolist()])
    assert_same_answers(named, X, fit_any(X, y, groups=groups), X)


@both_regressors
@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"groups": range(49)}, "groups needs one label for each row"),
        ({"groups": ["a"] * 49 + [None]}, r"missing label \(None\) in row 49"),
        ({"groups": np.full(50, np.nan)}, "missing label"),
        ({"groups": [[1], [2, 3]] * 25}, "hashable"),
        ({"precision": np.ones(49)}, "precision needs one value for each row"),
        ({"precision": -np.ones(50)}, "precision must not be negative"),
        ({"precision": np.full(50, np.inf)}, "precision contains NaN or infinity"),
    ],
)
def test_bad_row_information_is_named(wide, fit_any, facts, message):
    with pytest.raises(ValueError, match=message):
        fit_any(*wide[:2], **facts)


@pytest.mark.slow
@both_regressors
@pytest.mark.parametrize("routing", [False, True])
def test_through_a_search_of_pipelines(wide, fit_any, routing):
    X, y = wide[0][:, :10], wide[1]
    facts = {"groups": np.arange(50) // 2, "precision": 1.0 + np.arange(50) % 3}
    bare = fit_any(X, y, **facts)
    pipeline = Pipeline([("scale", StandardScaler()), ("model", bare)])
    scorer = ebpredict.metrics.log_density_scorer
    search = GridSearchCV(pipeline, {}, cv=GroupKFold(2), scoring=scorer, error_score="raise")
    by_step = {f"model__{name}": value for name, value in facts.items()}
    with config_context(enable_metadata_routing=routing):
        search.fit(X, y, **(facts if routing else by_step | {"groups": facts["groups"]}))
        ends = ebpredict.predict_interval(search, X, precision=facts["precision"])
    assert_allclose(ends, bare.predict_interval(X, precision=facts["precision"]), atol=1e-7)


@both_regressors
def test_light_replicates_stay_light(fit_any):
    case = awkward.replicates(0)
    light = case.facts["groups"] >= 30
    y, weights = np.where(light, -case.y, case.y), np.where(light, 1e-6, 4 / 3)
    model = fit_any(case.X[:, :20], y, weights / weights.mean(), **case.facts)
    assert model.score(case.X_new[:, :20], case.y_new) > 0.8


@pytest.mark.parametrize("offset", [3, 25, 1e6])
def test_batch_effects_of_any_size_hide_no_signal(offset):
    case = awkward.batches(0, offset)
    assert fit(case.X, case.y, **case.facts).inclusion_probabilities_[:3].min() > 0.9


def test_offsets_beyond_the_arithmetic_are_reported():
    case = awkward.batches(0, 1e10)
    with pytest.warns(UserWarning, match="offsets are too large"):
        fit(case.X, case.y, **case.facts)


@pytest.mark.parametrize("dense", [False, True])
def test_groups_are_averaged_only_if_the_features_do_not_move_y_within_them(dense):
    case = awkward.batches(0, 50, dense)

    def is_averaged(X):
        rows = Rows(np.ones(200), np.ones(200), case.facts["groups"])
        data = TrainingData.from_options(X, case.y, rows, None)
        return find_replicates(data, has_clear_signal) is not None

    assert not is_averaged(case.X)
    assert is_averaged(case.X[::-1])


@pytest.mark.parametrize(("spread", "is_averaged"), [(0.12, True), (0.17, False)])
def test_y_is_as_good_as_constant_below_a_fiftieth_of_its_variance(spread, is_averaged):
    groups, ones = np.arange(600) // 3, np.ones(600)
    X, y = np.random.default_rng(0).normal(size=(600, 5)), (-1.0) ** groups
    y += spread * np.tile([-1, 0, 1], 200)
    data = TrainingData.from_options(X, y, Rows(ones, ones, groups), None)
    assert (find_replicates(data, has_clear_signal) is not None) == is_averaged


@both_regressors
def test_rows_that_are_switched_off_stay_off(wide, fit_any):
    X, bad = wide[0][:, :10], np.arange(50) < 5
    y, groups = wide[1] + 30 * bad, np.arange(50)
    first, second = (fit_any(X, y, np.where(bad, 1e-6, w), groups=groups) for w in (1, 1.01))
    assert_same_answers(first, X, second, X, atol=1e-3)
    assert first.group_share_ == second.group_share_ == 0
    assert first.predict(X, return_std=True)[1].max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("icc", [0.0, 0.8])
def test_a_ridge_term_does_not_hold_the_icc_at_its_start(icc):
    iccs, held = [], 0
    for seed in range(4):
        case = awkward.dense_in_groups(seed, icc)
        model = fit(case.X, case.y, dense_background=True, **case.facts)
        low, high = model.diagnostics_["group_share_interval"]
        iccs.append(model.group_share_)
        held += low <= icc <= high < low + 0.45
    assert held >= 3
    assert_near(iccs, icc, tolerance=0.05)
    assert np.abs(np.subtract(iccs, icc)).max() < 0.25


def test_an_icc_that_the_data_cannot_tell_is_reported():
    case = awkward.dense_in_groups(0, 0.0, p=400)
    X = case.X[case.facts["groups"] * 4]
    y = X.sum(axis=1) / 8 + np.random.default_rng(0).normal(size=200)
    with pytest.warns(UserWarning, match="cannot tell the groups' share"):
        model = fit(X, y, dense_background=True, **case.facts)
    assert "95% interval" in model.summary()


@both_regressors
@pytest.mark.parametrize("n_groups", [2, 4])
def test_few_groups_cannot_fix_their_icc(wide, fit_any, n_groups):
    with pytest.warns(UserWarning) as caught:
        fit_any(wide[0][:, :10], wide[1], groups=np.arange(50) % n_groups)
    assert any(f"only {n_groups} groups" in str(warning.message) for warning in caught)
    assert {warning.category for warning in caught} == {UserWarning}


def test_five_groups_are_enough(wide):
    groups = np.arange(50) % 5
    assert fit(wide[0][:, :10], wide[1] + 5 * groups, groups=groups).group_share_ > 0.9


def test_wrong_responses_do_not_make_batches_pass_for_replicates():
    case = awkward.batches(0, 100)
    case.y[[5, 55, 105]] += 60
    assert fit(case.X, case.y, robust=True, **case.facts).inclusion_probabilities_[:3].min() > 0.9
