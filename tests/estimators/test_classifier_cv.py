from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    LeaveOneGroupOut,
    RepeatedStratifiedKFold,
    TimeSeriesSplit,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ebpredict
from benchmarks.common import awkward
from ebpredict import EmpiricalBayesClassifierCV
from ebpredict._model import ridge
from tests.helpers import beats_chance, labelled_data
from tests.helpers import fit_classes_cv as fit


# Several checks fit a handful of rows.
@pytest.mark.filterwarnings(
    "ignore:.*(too few rows|no training row|size limit|on duplicates|a table)"
)
@parametrize_with_checks([EmpiricalBayesClassifierCV(cv=2, tol=0.05)])
def test_scikit_learn_checks(estimator, check):
    if sklearn.__version__.startswith("1.6") and "weight_equivalence" in str(check):
        pytest.skip("This release gives the check's two data sets different labels.")
    check(estimator)


def test_each_class_finds_its_own_feature(three, class_ensemble):
    X = three[0]
    assert_array_equal(class_ensemble.class_inclusion_probabilities_.diagonal() > 0.95, True)
    assert class_ensemble.inclusion_probabilities_[3:].max() < 0.5
    for label in range(3):
        assert label in [found.indices[0] for found in class_ensemble.credible_sets(X, label=label)]
    assert sorted(found.indices[0] for found in class_ensemble.credible_sets(X)) == [0, 1, 2]
    with pytest.raises(ValueError, match="label is 'x', but fit saw the labels 0, 1, 2"):
        class_ensemble.credible_sets(X, label="x")


def test_a_wide_gap_between_the_classes_gives_confidence():
    rng, y = np.random.default_rng(0), np.arange(140) % 2
    X = rng.normal(size=(140, 100)) + 8 * np.outer(y, np.arange(100) == 0)
    assert log_loss(y[40:], fit(X[:40], y[:40]).predict_proba(X[40:])) < 0.03


def test_a_few_strong_features_give_the_probit_most_weight():
    X, y, X_new, truth = labelled_data(p=400)
    model = fit(X, y)
    assert model.weights_[-1] > 0.6
    assert np.std(model.predict_proba(X_new)[:, 1] - truth) < 0.13


def test_a_nonlinear_truth_gives_the_probit_little_weight():
    X = np.random.default_rng(0).normal(size=(500, 3))
    y = X[:, 0] * X[:, 1] > 0
    model = fit(X[:200], y[:200])
    assert model.weights_[-1] < 0.1
    assert model.score(X[200:], y[200:]) > 0.88


def test_no_label_reaches_its_own_out_of_fold_probabilities(three):
    """It reaches the other folds' models, and so the calibration, but only a little."""
    X, y = three[0][:, 3:], three[1].copy()
    before = fit(X, y, cv=KFold(5)).cv_probabilities_[:18]
    y[:18] = (y[:18] + 1) % 3
    model = fit(X, y, cv=KFold(5))
    gains = (model.cv_probabilities_[:18] - before)[np.arange(18), y[:18]]
    assert gains.mean() < 0.02
    assert not beats_chance(model)


def test_results_make_a_table_and_a_summary(three):
    X, y = pd.DataFrame(three[0]).add_prefix("gene"), np.array(["a", "b", "c"])[three[1]]
    model = fit(X, y, always_include=["gene9"], prior_weights={"gene2": 0})
    assert_array_equal(pd.DataFrame(model.cv_results_)["weight"], model.weights_)
    assert model.weights_.sum() == pytest.approx(1)
    assert model.diagnostics_["cv_log_loss"] == pytest.approx(log_loss(y, model.cv_probabilities_))
    assert f"log loss is {model.diagnostics_['cv_log_loss']:.3f}" in model.summary()
    assert "No signal" not in model.summary()
    lines = [line.split() for line in model.summary().splitlines() if line.startswith("gene1 ")]
    assert ["1.000", "+", "b"] in [[own[1], own[2][0], own[-1]] for own in lines]
    assert_array_equal(model.class_inclusion_probabilities_[:, [2, 9]], [[0, 1]] * 3)
    assert_array_equal(model.predict_proba(X.assign(gene2=0.0)), model.predict_proba(X))
    with pytest.raises(AttributeError, match="linear=True"):
        _ = model.coef_


@pytest.mark.parametrize(
    ("cv", "n_never_held_out"),
    [
        (RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0), 0),
        (TimeSeriesSplit(2, test_size=20), 50),
        ([(np.arange(60), np.arange(60, 90))], 60),
        (LeaveOneGroupOut(), 0),
    ],
    ids=["repeated", "time", "list", "sites"],
)
def test_any_splitter(three, cv, n_never_held_out):
    groups = np.arange(90) % 2 if isinstance(cv, LeaveOneGroupOut) else None
    model = fit(three[0][:, :10], three[1], cv=cv, groups=groups)
    assert np.isnan(model.cv_probabilities_).any(axis=1).sum() == n_never_held_out
    assert model.diagnostics_["cv_accuracy"] > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("mistyped", [0, 6])
def test_samples_of_a_patient_are_no_evidence(n_classes, mistyped):
    """Some patients may have samples of two classes."""
    case = awkward.patients(1, 0.0, n_classes)
    case.y[: 4 * mistyped : 4] = (case.y[: 4 * mistyped : 4] + 1) % n_classes
    model = fit(case.X, case.y, **case.facts)
    assert log_loss(case.y_new, model.predict_proba(case.X_new)) < np.log(n_classes) + 0.06
    assert model.credible_sets(case.X) == []


@pytest.mark.parametrize("balance", ["none", "class_weight", "sample_weight"])
def test_the_odds_are_those_of_the_weighted_rows_whatever_the_groups(balance):
    """Half of the patients are ill, and those have six samples each."""
    rng, ill = np.random.default_rng(0), np.arange(60) % 2
    groups = np.repeat(np.arange(60), 1 + 5 * ill)
    X, y = rng.normal(rng.normal(size=(60, 10))[groups], 0.3), ill[groups]
    weights = 1 / (1 + 5 * y) if balance == "sample_weight" else None
    class_weight = "balanced" if balance == "class_weight" else None
    with pytest.warns(UserWarning, match="6.0 times") if balance == "none" else nullcontext():
        model = fit(X, y, weights, groups=groups, class_weight=class_weight)
    expected = 6 / 7 if balance == "none" else 0.5
    assert model.predict_proba(rng.normal(size=(500, 10)))[:, 1].mean() == pytest.approx(
        expected, abs=0.06
    )


def test_light_groups_stay_light():
    X, y, X_new, truth = labelled_data(n=140, p=10)
    light, groups = np.arange(140) >= 80, np.arange(280) // 2
    rows = np.random.default_rng(0).normal(X[groups], 0.1)
    model = fit(
        rows, np.where(light, 1 - y, y)[groups], np.where(light, 1e-3, 1)[groups], groups=groups
    )
    assert np.std(model.predict_proba(X_new)[:, 1] - truth) < 0.13


def test_groups_that_are_the_classes_are_refused(three):
    with pytest.raises(ValueError, match="Each group holds one class, which leaves 3"):
        fit(*three[:2], groups=three[1])


@pytest.mark.parametrize("n_controls", [0, 3])
def test_the_mix_of_classes_that_a_fold_holds_out_does_not_move_the_odds(n_controls):
    X, y, X_new, _ = labelled_data(n=100, p=10)
    # With no signal, nothing but the odds is left to get wrong.
    X, X_new = X[:, 2:], X_new[:, 2:]
    test = np.r_[np.flatnonzero(y)[:20], np.flatnonzero(1 - y)[:n_controls]]
    expected = (
        nullcontext() if n_controls else pytest.warns(UserWarning, match="holds out.*label 0")
    )
    with expected:
        model = fit(X, y, cv=[(np.setdiff1d(np.arange(100), test), test)])
    assert model.predict_proba(X_new)[:, 1].mean() == pytest.approx(y.mean(), abs=0.04)


def test_a_signal_among_patients_is_found():
    case = awkward.patients(0, 3.0)
    assert fit(case.X[:, :30], case.y, **case.facts).score(case.X_new[:, :30], case.y_new) > 0.78


@pytest.mark.slow
@pytest.mark.parametrize("grouped", [False, True], ids=["one row", "one group"])
def test_a_class_that_a_fold_lacks_is_named(three, grouped):
    X, y, X_new, y_new, _ = three
    y, rare = np.array(["a", "b", "c", "rare"])[y], slice(3 if grouped else 1)
    y[rare] = "rare"
    with pytest.warns(UserWarning, match="no training row for the label 'rare'"):
        model = fit(X[:, :20], y, groups=np.arange(90) // 3 if grouped else None)
    assert 0.002 < model.predict_proba(X_new[:, :20])[:, 3].mean() < 0.05
    assert model.score(X_new[:, :20], np.array(["a", "b", "c"])[y_new]) > 0.7


def test_a_class_of_two_rows_works_and_one_of_no_weight_is_left_out(three):
    X, y = three[0][:, :20], np.r_[7, 7, 9, three[1][3:]]
    model = fit(X, y, y != 9)
    assert_array_equal(model.classes_, [0, 1, 2, 7])
    assert np.isfinite(model.cv_probabilities_).all()
    assert 0.005 < model.predict_proba(three[2][:, :20])[:, 3].mean() < 0.06


@pytest.mark.filterwarnings("ignore:.*(size limit|no training row)")
@pytest.mark.parametrize("n", [2, 3, 4])
def test_too_few_rows_for_any_fold(three, n):
    with pytest.warns(UserWarning, match="too few rows or groups to cross-validate"):
        model = fit(three[0][:n], np.arange(n) % 3)
    assert model.predict_proba(three[2]).max(axis=1).mean() < 0.75
    assert model.predict_set(three[2]).sum(axis=1).mean() > 1.8
    assert "too few rows" in model.summary()


def test_too_large_for_the_ridge_term(monkeypatch, three):
    monkeypatch.setattr(ridge, "MAX_RANK", 20)
    with pytest.warns(UserWarning, match="too large both ways"):
        assert fit(*three[:2]).score(*three[2:4]) > 0.7


@pytest.mark.slow
def test_jobs_containers_and_labels_do_not_change_the_result(three, class_ensemble, capsys):
    X, y, X_new, *_ = three
    names = pd.Series(pd.Categorical.from_codes(y, ["a", "b", "c"]))
    model = fit(sparse.csr_array(X), names, n_jobs=2, verbose=True)
    assert_allclose(
        model.predict_proba(sparse.csr_array(X_new)), class_ensemble.predict_proba(X_new)
    )
    assert set(model.sample_predictive(X_new, 3).ravel()) == {"a", "b", "c"}
    assert f"folds    [{'#' * 30}] 100%" in capsys.readouterr().err


@pytest.mark.slow
def test_every_answer_reaches_through_wrappers(three, class_ensemble):
    X, y, X_new, *_ = three
    search = GridSearchCV(make_pipeline(StandardScaler(), clone(class_ensemble)), {}, cv=2).fit(
        X, y
    )
    assert_array_equal(
        ebpredict.predict_set(search, X_new, 0.8), class_ensemble.predict_set(X_new, 0.8)
    )
    ends = ebpredict.predict_proba_interval(search, X_new, 0.8)
    assert_allclose(ends, class_ensemble.predict_proba_interval(X_new, 0.8), atol=1e-5)
    assert ebpredict.sample_predictive(search, X_new, 3).shape == (400, 3)
    found, own = (
        ebpredict.credible_sets(search, X, label=1),
        class_ensemble.credible_sets(X, label=1),
    )
    assert [each.names for each in found] == [each.names for each in own]


def test_groups_reach_it_unasked_under_metadata_routing():
    case = awkward.patients(0, 0.0)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(EmpiricalBayesClassifierCV(random_state=0))
        pipeline.fit(case.X[:, :20], case.y, **case.facts)
    assert pipeline[0].diagnostics_["n_observations"] == 40


@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_the_verdict_on_a_signal_does_not_depend_on_class_weights(shift):
    X, y = np.random.default_rng(0).normal(size=(60, 30)), np.arange(60) % 2
    X[:, 0] += shift * y
    model = fit(X, y, class_weight={1: 0.01, 0: 1})
    assert beats_chance(model) == bool(shift)
    assert model.diagnostics_["cv_auc"] == pytest.approx(
        roc_auc_score(y, model.cv_probabilities_[:, 1])
    )


def test_a_chance_duplicate_is_not_called_a_weight_on_its_class():
    rows = np.arange(61) % 60
    X = np.random.default_rng(0).normal(size=(60, 30))
    assert not beats_chance(fit(X[rows], rows % 2))
