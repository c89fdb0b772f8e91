import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ebpredict
from benchmarks.common import awkward
from ebpredict import EmpiricalBayesClassifier
from tests.helpers import fit_classes, labelled_data

both_models = pytest.mark.parametrize("ridge_term", [False, True], ids=["sparse", "ridge_term"])


@pytest.mark.filterwarnings("ignore:The rows form a table")
@parametrize_with_checks([EmpiricalBayesClassifier()])
def test_scikit_learn_checks(estimator, check):
    if sklearn.__version__.startswith("1.6") and "weight_equivalence" in str(check):
        pytest.skip("This release gives the check's two data sets different labels.")
    check(estimator)


def test_a_logistic_truth_is_recovered():
    X, y, X_new, truth = labelled_data(n=600, p=20)
    model = fit_classes(X, y)
    lower, upper = model.predict_proba_interval(X_new).T
    assert np.std(model.predict_proba(X_new)[:, 1] - truth) < 0.04
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    # Three standard errors of logistic regression on the two true features.
    assert_allclose(model.coef_[0], [3, -2.5, *[0] * 18], atol=0.8)
    linear = expit(X_new @ model.coef_[0] + model.intercept_)
    assert_allclose(linear, model.predict_proba(X_new)[:, 1], atol=0.05)


@both_models
def test_draws_agree_with_means_and_intervals(labelled, ridge_term):
    X, y, X_new, _ = labelled
    model, count = (
        fit_classes(X[:, :15], y, dense_background=ridge_term, always_include=[9]),
        40_000,
    )
    rows, error = X_new[:8, :15], 5 / np.sqrt(count)
    shares = model.sample_predictive(rows, count, random_state=0).mean(axis=1)
    assert_allclose(shares, model.predict_proba(rows)[:, 1], atol=0.5 * error)
    coefs, (lower, upper) = model.sample_coef(count, random_state=0), model.coef_interval(0.8).T
    means = coefs.mean(axis=0)
    factor = model.coef_[0, 0] / means[0]
    assert 0.7 < factor < 1
    assert_allclose(factor * means, model.coef_[0], atol=error * coefs.std(axis=0).max())
    # The intervals rest on the model's thousand draws or so.
    assert_allclose(np.mean((lower <= coefs) & (coefs <= upper), axis=0)[[0, 1, 9]], 0.8, atol=0.05)


def test_units_drop_out(labelled):
    X, y, X_new = np.exp(labelled[0]), labelled[1], np.exp(labelled[2])
    rng = np.random.default_rng(0)
    scales, shifts = rng.choice([-1, 1], 60) * 10 ** rng.uniform(-6, 6, 60), rng.normal(size=60)
    base, moved = fit_classes(X, y), fit_classes((X + shifts) * scales, y)
    assert_allclose(
        moved.predict_proba((X_new + shifts) * scales), base.predict_proba(X_new), atol=1e-6
    )
    assert_allclose(moved.coef_ * scales, base.coef_, atol=1e-6)


@pytest.mark.parametrize("names", [["ill", "well"], [False, True], [-2.5, 0.5], [7, 40]], ids=str)
def test_labels_of_any_type(labelled, classifier, names):
    X, y, X_new, _ = labelled
    model = fit_classes(sparse.csr_array(X), pd.Series(np.array(names)[y]))
    assert_array_equal(model.predict(X_new), np.array(names)[classifier.predict(X_new)])
    assert set(model.sample_predictive(X_new, 3).ravel()) == set(names)
    assert f"log odds of {names[1]!r}" in model.summary()


def awkward_case(name):
    X, y, *_ = labelled_data(n=200 if name == "3 cases" else 12 if name == "12 rows" else 60, p=80)
    if name in ("separable", "forced"):
        y = X[:, 0] > 0
    if name == "3 cases":
        y = X[:, 0] >= np.sort(X[:, 0])[-3]
    if name == "counts":
        X = np.round(np.exp(1 + 2 * X))
    return np.hstack([X, X]) if name == "duplicates" else X, y


@both_models
@pytest.mark.parametrize(
    "name", ["separable", "forced", "3 cases", "12 rows", "duplicates", "counts"]
)
@pytest.mark.filterwarnings("ignore:X is unlike")
def test_awkward_data_give_sensible_probabilities(name, ridge_term):
    X, y = awkward_case(name)
    forced = [0] if name == "forced" else None
    model = fit_classes(X, y, dense_background=ridge_term, always_include=forced, linear=False)
    rows = np.vstack([X, X[:2] * 1e9])
    said, (lower, upper) = model.predict_proba(rows), model.predict_proba_interval(rows).T
    assert ((said > 0) & (said < 1)).all()
    assert ((lower > 0) & (lower <= upper) & (upper < 1)).all()
    assert said[:-2, 1].mean() == pytest.approx(y.mean(), abs=0.05)
    assert log_loss(y, said[:-2]) < log_loss(y, np.full(len(y), y.mean()))


def test_noise_gives_the_class_frequency(labelled):
    X, y, X_new, _ = labelled
    model = fit_classes(X[:, 2:], y)
    assert model.inclusion_probabilities_.max() < 0.5
    assert np.sqrt(np.mean((model.predict_proba(X_new[:, 2:])[:, 1] - y.mean()) ** 2)) < 0.1


@pytest.mark.slow
def test_seeds_agree_as_closely_as_reported(labelled):
    X, y, X_new, _ = labelled
    models = [fit_classes(X, y, random_state=seed) for seed in range(8)]
    spread = np.sqrt(np.var([m.predict_proba(X_new) for m in models], axis=0, ddof=1).mean())
    assert spread < 0.015
    assert 0.4 < np.mean([m.diagnostics_["mc_error"] for m in models]) / spread < 2
    assert_array_equal(fit_classes(X, y, n_jobs=2).coef_interval(), models[0].coef_interval())


def test_three_classes_point_to_the_ensemble(labelled):
    with pytest.raises(ValueError, match=r"labels 0, 1, 2: use EmpiricalBayesClassifierCV"):
        fit_classes(labelled[0], np.arange(80) % 3)


def test_the_line_is_no_more_confident_than_the_posterior():
    losses = []
    for seed in range(4):
        case = awkward.patients(seed, 3.0)
        models = [fit_classes(case.X, case.y, linear=linear) for linear in (True, False)]
        losses.append([log_loss(case.y_new, own.predict_proba(case.X_new)) for own in models])
    # The posterior mean of the coefficients has 0.1 more.
    assert np.mean(np.diff(losses)) > -0.04


def test_there_are_coefficients_only_if_they_give_the_predictions(labelled, classifier):
    X, y = np.exp(labelled[0]), labelled[1]
    model = fit_classes(X, y)
    assert_allclose(model.decision_function(X), X @ model.coef_[0] + model.intercept_)
    assert "not linear" not in model.summary()
    model.set_params(linear=False).fit(X, y)
    assert not hasattr(model, "intercept_")
    with pytest.raises(AttributeError, match="linear=True"):
        _ = model.coef_
    assert "not linear" in model.summary()
    assert classifier.diagnostics_["cluster_share"] == 0


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: make_pipeline(StandardScaler(), model),
        lambda model: GridSearchCV(model, {"c": [2.0]}, scoring="neg_log_loss", cv=2),
        lambda model: TunedThresholdClassifierCV(model, cv=2),
    ],
    ids=["pipeline", "search", "threshold"],
)
def test_intervals_reach_through_wrappers(labelled, classifier, wrap):
    X, y, X_new, _ = labelled
    ends = ebpredict.predict_proba_interval(wrap(clone(classifier)).fit(X, y), X_new, 0.8)
    assert_allclose(ends, classifier.predict_proba_interval(X_new, 0.8), atol=1e-6)


@pytest.mark.slow
def test_within_other_classifiers(labelled, classifier):
    X, y, X_new, truth = labelled
    calibrated = CalibratedClassifierCV(clone(classifier), cv=2).fit(X, y)
    assert calibrated.score(X_new, truth > 0.5) > 0.85
    three = OneVsRestClassifier(clone(classifier)).fit(X[:, :10], X[:, :3].argmax(axis=1))
    assert three.score(X_new[:, :10], X_new[:, :3].argmax(axis=1)) > 0.8
