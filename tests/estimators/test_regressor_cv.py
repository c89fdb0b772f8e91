import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, KFold, RepeatedKFold, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.common import awkward
from ebpredict import EmpiricalBayesRegressorCV
from ebpredict._model import ridge
from ebpredict._outcomes.regression import outcome
from tests.helpers import assert_same_answers, coverage, figure, fit, fit_cv, wide_data


# Several checks fit a handful of rows, or a response of two values.
@pytest.mark.filterwarnings(
    "ignore:.*(too few rows|size limit|two values|like counts|on duplicates|a table)"
)
@parametrize_with_checks([EmpiricalBayesRegressorCV()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_a_sparse_truth_is_fitted_as_one(wide, wide_model, wide_cv_model):
    model = wide_cv_model
    assert_same_answers(model, wide[2], wide_model, wide[2], atol=1.0)
    assert_array_equal(np.flatnonzero(model.inclusion_probabilities_ > 0.5), [0, 1, 2])
    assert figure(model, r"About (\d+)% of its weight") > 60


def test_a_dense_truth_is_fitted_as_one():
    case = awkward.weak_signals(0)
    model = fit_cv(case.X, case.y)
    assert coverage(model, case.X_new, case.facts["mean"], kind="mean") > 0.9
    assert figure(model, r"About (\d+)% of its weight") < 40


@pytest.mark.filterwarnings("ignore:X is unlike")
def test_counts_get_the_asinh_and_are_clipped():
    case = awkward.long_tailed_counts(0)
    model = fit_cv(case.X, case.y)
    assert model.score(case.X_new, case.y_new) > 0.2
    assert figure(model, r"long tails, the squared error is ([\d.]+)") < 0.97
    assert np.abs(model.predict(np.eye(600) * 1e12) - case.y.mean()).max() < 5 * np.ptp(case.y)


@pytest.mark.filterwarnings("ignore:X is unlike")
def test_forced_columns_stay_linear(wide):
    model = fit_cv(*wide[:2], always_include=[0])
    steps = np.diff(model.predict(np.outer([0, 10, 20, 1020], np.eye(120)[0])))
    assert_allclose(steps / [10, 10, 1000], steps[0] / 10)
    assert steps[0] / 10 == pytest.approx(3, abs=0.5)


def test_units_drop_out_of_every_transform(wide):
    X, X_new = np.exp(wide[0][:, :30]), np.exp(wide[2][:, :30])
    rng = np.random.default_rng(0)
    scales, shifts = rng.choice([-1, 1], 30) * 10 ** rng.uniform(-6, 6, 30), rng.normal(size=30)
    base, moved = fit_cv(X, wide[1]), fit_cv((X + shifts) * scales, 1e-5 * (wide[1] + 100))
    ends = moved.predict_interval((X_new + shifts) * scales) / 1e-5 - 100
    assert_allclose(ends, base.predict_interval(X_new), atol=1e-6)


def test_no_response_reaches_any_learner_of_its_own_fold(wide, monkeypatch):
    X, y, found = np.exp(wide[0][:, :30] / 2), wide[1].copy(), []
    cross_validate = outcome.cross_validate

    def watched(*args):
        found.extend(held_out := cross_validate(*args))
        return held_out

    monkeypatch.setattr(outcome, "cross_validate", watched)
    fit_cv(X, y, cv=KFold(5))
    fit_cv(X, y + 2 * (np.arange(50) < 10), cv=KFold(5))
    before, after = found[0].predictions, found[1].predictions
    assert before.shape == (50, 7)
    assert_allclose(after[:10], before[:10], rtol=0, atol=1e-12)
    assert_array_equal(found[1].stds[:10], found[0].stds[:10])
    assert (after[10:] != before[10:]).all()


def test_a_mild_curve_is_not_taken_for_a_sparse_truth():
    cases = [awkward.mild_curve(seed) for seed in range(3)]
    covered = [coverage(fit_cv(c.X, c.y), c.X_new, c.facts["mean"], kind="mean") for c in cases]
    assert np.mean(covered) > 0.88


def test_doubling_every_row_of_wide_data_changes_nothing(wide):
    X, y, X_new, _ = wide
    y = y + X.sum(axis=1) / 3
    assert_same_answers(fit_cv(X, y, np.full(50, 2)), X_new, fit_cv(X, y), X_new)


def test_duplicates_count_alike_in_the_folds_and_on_all_rows():
    """These columns are as many as a fold's rows, and fewer than all the rows."""
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(350, 42)), rng.normal(size=350)
    model = fit_cv(X[:50], y[:50], np.full(50, 5))
    assert model.diagnostics_["cv_r2"] < 0.1
    assert model.score(X[50:], y[50:]) > -0.2
    assert coverage(model, X[50:], y[50:]) > 0.88


def test_robust_scores_describe_all_rows(wide):
    X, y = wide[0][:, :20], wide[1] + 25 * (np.arange(50) < 3)
    model = fit_cv(X, y, robust=True)
    lower, upper = model.cv_interval().T
    for suffix, rows in (("", slice(None)), ("_unflagged", slice(3, None))):
        r2 = r2_score(y[rows], model.cv_predictions_[rows])
        assert model.diagnostics_[f"cv_r2{suffix}"] == pytest.approx(r2)
        covered = ((lower <= y) & (y <= upper))[rows].mean()
        assert model.diagnostics_[f"cv_coverage{suffix}"] == pytest.approx(covered)
        assert f"{r2:.3f}" in model.summary()


def test_pure_noise_is_not_predicted():
    gains = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(40, 150)), rng.normal(size=40)
        model = fit_cv(X, y)
        gains.append(1 - np.mean((model.cv_predictions_ - y) ** 2) / y.var())
        assert model.diagnostics_["cv_r2"] == pytest.approx(gains[-1])
    assert np.mean(gains) < 0


def test_results_make_a_table_and_a_summary(wide):
    X, y, *_ = wide
    model = fit_cv(pd.DataFrame(X).add_prefix("gene"), y)
    table, (lower, upper) = pd.DataFrame(model.cv_results_), model.cv_interval().T
    assert_array_equal(table["weight"], model.weights_)
    assert model.weights_.sum() == pytest.approx(1)
    assert model.diagnostics_["cv_coverage"] == np.mean((lower <= y) & (y <= upper))
    assert f"R² is {model.diagnostics_['cv_r2']:.3f}" in model.summary()
    assert "gene0 " in model.summary()


def test_coefficients_exist_only_for_a_linear_model(wide, ensemble):
    X, y, X_new, _ = wide
    model = fit_cv(X, y + X.sum(axis=1) / 3, linear=True)
    assert_array_equal(model.predict(X_new), X_new @ model.coef_ + model.intercept_)
    assert_allclose(model.predict_quantiles(X_new, 0.5)[:, 0], model.predict(X_new))
    with pytest.raises(AttributeError, match="linear=True"):
        _ = ensemble.coef_


def test_a_grid_replaces_the_learners(wide):
    X, y, X_new, _ = wide
    model = fit_cv(X, y, param_grid={"a": [0.05, 30], "gamma": [0.01]}, linear=True)
    assert model.cv_results_["params"] == [{"a": a, "gamma": 0.01} for a in (0.05, 30)]
    assert model.weights_[0] > 0.95
    assert_allclose(model.predict(X_new), fit(X, y, gamma=0.01).predict(X_new), atol=0.1)
    with pytest.raises(ValueError, match=r"param_grid has \['lambda'\]"):
        fit_cv(X, y, param_grid={"lambda": [1]})
    with pytest.raises(ValueError, match="alpha must be"):
        fit_cv(X, y, param_grid={"alpha": [2]})


@pytest.mark.parametrize(
    ("cv", "n_never_held_out"),
    [
        (3, 0),
        (RepeatedKFold(n_splits=3, n_repeats=2, random_state=0), 0),
        (TimeSeriesSplit(3, test_size=10), 20),
        ([(np.arange(35), np.arange(35, 50))], 35),
    ],
    ids=["count", "repeated", "time", "list"],
)
def test_any_splitter(wide, cv, n_never_held_out):
    model = fit_cv(wide[0][:, :20], wide[1], cv=cv)
    assert np.isnan(model.cv_interval()).any(axis=1).sum() == n_never_held_out
    assert model.diagnostics_["cv_r2"] > 0.8


@pytest.mark.parametrize("cv", [5, KFold(5, shuffle=True, random_state=0), GroupKFold(4)], ids=str)
def test_folds_keep_a_group_together(cv):
    """Each group's features identify it, and say nothing else."""
    rng = np.random.default_rng(0)
    groups = np.arange(90) % 30
    X, y = rng.normal(size=(30, 40))[groups], rng.normal(rng.normal(size=30)[groups], 0.3)
    assert fit_cv(X, y, groups=groups, cv=cv).diagnostics_["cv_r2"] < 0.2


@pytest.mark.filterwarnings("ignore:.*size limit")
@pytest.mark.parametrize("n", [2, 3, 4])
def test_too_few_rows_for_any_fold(n):
    X, y, X_new, _ = wide_data(n=n, p=20)
    with pytest.warns(UserWarning, match="too few rows or groups to cross-validate"):
        model = fit_cv(X, y)
    assert np.isfinite(model.predict_interval(X_new)).all()
    assert "too few rows" in model.summary()


def test_too_large_for_the_ridge_term(monkeypatch, wide):
    monkeypatch.setattr(ridge, "MAX_RANK", 30)
    with pytest.warns(UserWarning, match="too large both ways"):
        model = fit_cv(*wide[:2])
    assert model.score(*wide[2:]) > 0.85
    assert "too large both ways" in model.summary()


@pytest.mark.parametrize("params", [{}, {"robust": True}, {"fit_intercept": False}], ids=str)
def test_degenerate_data(wide, params):
    X, y = wide[0][:, :15], wide[1]
    assert_allclose(fit_cv(X, np.full(50, 0.3), **params | {"fit_intercept": True}).predict(X), 0.3)
    assert_allclose(fit_cv(X, 2 * X[:, 1], **params).predict(X), 2 * X[:, 1], atol=1e-5)
    assert coverage(fit_cv(np.zeros((50, 3)), y, **params), np.ones((50, 3)), y) > 0.85


def test_jobs_and_containers_do_not_change_the_result(wide, capsys):
    X, y = np.maximum(wide[0][:, :30], 0), wide[1]
    other = fit_cv(sparse.csr_array(X), y, n_jobs=2, verbose=True)
    assert_same_answers(other, sparse.csr_array(X), fit_cv(X, y), X)
    assert f"folds    [{'#' * 30}] 100%" in capsys.readouterr().err
