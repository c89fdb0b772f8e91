"""The Gaussian processes learn which columns matter, and only from the rows that they train on."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import r2_score

from ebpredict._design.whitening import Whitening
from ebpredict._ensemble import final_fit, relevance
from ebpredict._ensemble.relevance import FixedEffects, Sample
from ebpredict._ensemble.stacking import Stack
from ebpredict._model.ridge import TAU_GRID
from ebpredict._numerics import arrays
from tests.helpers import coverage, fit_classes_cv, fit_cv, fit_survival, training_data, wide_data

PROCESSES = ("curved background", "adaptive Gaussian process")


def curves(seed=0, n=150, p=100):
    """Column 0 acts through its square alone, and column 1 through a wave."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, size=(n + 1000, p))
    mean = 5 * X[:, 0] ** 2 + 2 * np.sin(2.5 * X[:, 1])
    y = rng.normal(mean, 0.5)
    return X[:n], y[:n], X[n:], y[n:], mean[n:]


def of_learners(model, column, names=PROCESSES):
    return model.cv_results_[column][np.isin(model.cv_results_["model"], names)]


def sample_of(X, y):
    points = (X - X.mean(axis=0)) / X.std(axis=0) / np.sqrt(4 * X.shape[1])
    squares, centred = np.sum((points[:, None] - points) ** 2, axis=2), y - y.mean()
    responses = centred[None] / np.linalg.norm(centred)
    fixed = FixedEffects.of(Whitening.of(training_data(X, y).rows), X[:, :0])
    return Sample(points, squares, responses, fixed)


@pytest.fixture(scope="module")
def curved():
    X, y, *new = curves()
    return fit_cv(X, y, response_scale="linear"), *new


def test_two_curves_among_a_hundred_columns_are_found(curved):
    model, X, y, mean = curved
    # The noise has the variance 0.25, and the square alone adds 2.2.
    assert np.mean((model.predict(X) - y) ** 2) < 0.4
    assert 0.91 < coverage(model, X, y) < 0.985
    assert coverage(model, X, mean, kind="mean") > 0.9
    assert model.feature_importances_[:2].sum() > 0.8


def test_the_summary_names_a_column_that_has_no_trend(curved):
    model, text = curved[0], " ".join(curved[0].summary().split())
    assert model.inclusion_probabilities_[0] > 0.9
    assert "a U or an interaction in column 0" in text


def test_a_straight_truth_is_not_called_curved(wide):
    assert "It finds a U" not in fit_cv(*wide[:2]).summary()


def test_curves_are_found_in_survival_and_in_classes():
    X, y, X_new, y_new, mean = curves(n=250, p=30)
    survival = fit_survival(X, np.c_[np.exp(np.minimum(y, 3)), y < 3])
    assert np.corrcoef(survival.predict(X_new), mean)[0, 1] < -0.9
    classes = fit_classes_cv(X, y > 1.7)
    assert classes.score(X_new, y_new > 1.7) > 0.8
    for model in (survival, classes):
        assert "a U or an interaction in column" in " ".join(model.summary().split())


def test_a_line_is_left_to_the_other_learners():
    samples = (sample_of(*wide_data(seed)[:2]) for seed in range(20))
    assert not any(sample.selected_relevance().any() for sample in samples)


def test_for_classes_a_step_alone_selects_nothing():
    X = np.random.default_rng(0).normal(size=(100, 50))
    step, band = (sample_of(X, 1.0 * labels) for labels in (X[:, 3] > 0.8, np.abs(X[:, 3]) > 0.8))
    assert step.selected_relevance().argmax() == 3
    assert not step.selected_relevance(needs_turn=True).any()
    assert band.selected_relevance(needs_turn=True).argmax() == 3


def test_gradients_find_a_product_that_no_column_shows_alone():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 12))
    y = X[:, 0] * X[:, 1] + 0.3 * rng.normal(size=1200)
    model = fit_cv(X[:200], y[:200], response_scale="linear")
    assert r2_score(y[200:], model.predict(X[200:])) > 0.75


def test_a_round_is_the_squared_gradient_of_the_posterior_mean(monkeypatch):
    X, y, *_ = curves(n=40, p=4)
    sample, kernel = sample_of(X, y), Matern(nu=1.5)
    points, centring, response = sample.points, np.eye(40) - 1 / 40, sample.responses[0]
    gram = centring @ kernel(points) @ centring
    systems = [np.eye(40) + tau * 39 / gram.trace() * gram for tau in (0, *TAU_GRID)]
    solutions = np.array([np.linalg.solve(V, response) for V in systems])
    odds = np.r_[12, np.ones(12)] * (solutions @ response) ** -19.5 / np.linalg.det(systems) ** 0.5
    steps = 1e-5 * np.eye(4)
    slopes = [
        (kernel(points + h, points) - kernel(points - h, points)) @ (odds @ solutions)
        for h in steps
    ]
    expected = np.sum(np.square(slopes), axis=1)
    monkeypatch.setattr(relevance, "_ROUNDS", 1)
    monkeypatch.setattr(relevance, "_NEGLIGIBLE", 0.0)
    assert_allclose(sample.gradient_relevance(), expected / expected.mean(), rtol=1e-4)


def test_the_size_of_the_blocks_does_not_change_the_relevance(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 100))
    sample = sample_of(X, X[:, 5] * (2 + X[:, 90]) + 0.3 * rng.normal(size=150))
    whole = sample.gradient_relevance(), sample.selected_relevance()
    assert whole[1][0, 0, 90] > 0
    monkeypatch.setattr(arrays, "BLOCK_SIZE", 1)
    monkeypatch.setattr(relevance, "_BLOCK_COLUMNS", 7)
    assert_allclose(sample.gradient_relevance(), whole[0])
    assert_allclose(sample.selected_relevance(), whole[1])


def test_noise_seldom_selects_a_column():
    rng = np.random.default_rng(0)
    samples = (sample_of(rng.normal(size=(60, 200)), rng.normal(size=60)) for _ in range(100))
    assert sum(sample.selected_relevance().any() for sample in samples) <= 5


def test_a_held_out_response_changes_no_prediction_of_its_fold():
    X, y, *_ = curves(n=100, p=20)
    test, errors = np.arange(70, 100), []
    # A learner's squared error is quadratic in y if its predictions are fixed, so second
    # differences give the mean square of the change, here 9.
    for sign in (-1, 0, 1):
        moved = y + sign * 3 * np.sign(X[:, 5]) * np.isin(np.arange(100), test)
        model = fit_cv(X, moved, cv=[(np.arange(70), test)], response_scale="linear")
        errors.append(of_learners(model, "mean_squared_error"))
    assert_allclose((errors[0] + errors[2]) / 2 - errors[1], 9)


def equal_means(scored, learners):
    return Stack.even(learners)._replace(weights=np.full(len(learners), 1 / len(learners)))


def test_saved_processes_predict_and_explain_as_before(monkeypatch):
    X, y, X_new, *_ = curves()
    monkeypatch.setattr(final_fit, "stack_allowing_sparse_truth", equal_means)
    model = fit_cv(X, y, cv=2, response_scale="linear")
    assert of_learners(model, "weight").all()
    loaded, X_new = pickle.loads(pickle.dumps(model)), X_new[:20]
    assert_allclose(loaded.predict_interval(X_new), model.predict_interval(X_new), atol=1e-6)
    found = loaded.explain(X_new)
    assert_allclose(found.base_values + found.values.sum(axis=1), model.predict(X_new), atol=1e-6)


def test_a_forced_column_does_not_pass_its_effect_to_the_kernel():
    X, y, X_new, *_ = curves(p=20)
    first, second = (
        fit_cv(X, y + slope * X[:, 7], always_include=[7], response_scale="linear")
        for slope in (0, 50)
    )
    assert_allclose(*(of_learners(own, "mean_squared_error") for own in (first, second)), rtol=1e-6)
    assert_allclose(second.predict(X_new) - first.predict(X_new), 50 * X_new[:, 7], atol=0.1)


def test_a_fold_that_holds_no_sampled_row_learns_no_relevance(monkeypatch):
    monkeypatch.setattr(relevance, "_MOST_DISTINCT", 3)
    X, y, *_ = curves(n=60, p=4)
    model = fit_cv(X, y, cv=[(np.arange(1, 25), np.arange(30, 60))], response_scale="linear")
    assert np.isfinite(of_learners(model, "r2")).all()


def test_a_column_that_only_modifies_an_effect_is_found():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(1200, 100)), rng.random(1200) < 0.5]
    y = 3 * X[:, 0] * X[:, 100] + 0.7 * rng.normal(size=1200)
    numbers, classes = fit_cv(X[:200], y[:200]), fit_classes_cv(X[:300], y[:300] > 0)
    # No additive model can explain more than 0.45.
    assert r2_score(y[200:], numbers.predict(X[200:])) > 0.8
    for model in (numbers, classes):
        assert set(np.argsort(model.feature_importances_)[-2:]) == {0, 100}
    assert numbers.inclusion_probabilities_[100] > 0.9


def test_a_line_with_uneven_noise_seldom_selects_a_product():
    rng, found = np.random.default_rng(0), 0
    for _ in range(100):
        X = rng.normal(size=(80, 100))
        y = 2 * X[:, 0] + np.exp(X[:, 0] / 2) * rng.normal(size=80)
        found += sample_of(X, y).selected_relevance()[0, 1:].any()
    # Columns and squares alone give about 5, and a product judged by least squares about 25.
    assert found <= 12


def test_a_rise_has_a_positive_effect_even_if_most_rows_are_at_the_top():
    rng = np.random.default_rng(0)
    ratings = rng.choice(5, 300, p=[0.04, 0.04, 0.12, 0.2, 0.6])
    X, y = np.c_[ratings, rng.normal(size=(300, 50))], rng.normal(4.0 * (ratings >= 3), 0.7)
    effect = fit_cv(X, y, response_scale="linear").effects(X, [0])["effect"].item()
    assert effect > 0.5 * 4 * np.mean(ratings == 2)


@pytest.mark.parametrize("is_class", [False, True], ids=["numbers", "classes"])
def test_a_curved_column_in_other_units_gets_a_warning(is_class):
    X, y, X_new, *_ = curves(n=250, p=30)
    model = fit_classes_cv(X, y > 1.7) if is_class else fit_cv(X, y, response_scale="linear")
    X_new[0, 7] = -8
    model.predict(X_new[:9])
    X_new[0, 0] = -8
    with pytest.warns(UserWarning, match="row 0, above all in column 0"):
        model.predict(X_new[:9])
