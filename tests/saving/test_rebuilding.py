"""A large ensemble saves its training rows once, and gives the same answers from them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from ebpredict._ensemble import final_fit
from ebpredict._numerics.arrays import narrowest_copy
from tests.helpers import fit_classes_cv, fit_cv
from tests.saving.test_saved_models import answers

N = 48
GROUPS = np.arange(N) // 3


def dense_truth(n=N, p=90):
    """Long-tailed columns that share a factor, so that every transform has weight."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(n, 1))
    X = np.exp(0.7 * rng.normal(size=(n, p)) + 0.4 * factor)
    return X, 2 * factor[:, 0] + X[:, 0] + rng.normal(size=n)


def with_rows(X, y):
    shared = np.random.default_rng(1).normal(size=N)[GROUPS]
    rows = {"groups": GROUPS, "precision": 1 + GROUPS % 3, "always_include": [3, 4]}
    return fit_cv(X, y + 2 * shared, np.arange(N) % 5 / 2, **rows)


FITS = {
    "weights, groups and forced columns": with_rows,
    "replicates": lambda X, y: fit_cv(X[3 * GROUPS] + 0.1 * X, y[3 * GROUPS], groups=GROUPS),
    "an outlier": lambda X, y: fit_cv(X, y + 40 * (np.arange(N) == 5), robust=True),
    "no transform": lambda X, y: fit_cv(X, y, linear=True, fit_intercept=False),
    "sparse": lambda X, y: fit_cv(sparse.csc_array(X * (X > 1)), y),
    "classes": lambda X, y: fit_classes_cv(X, y.argsort().argsort() // 16, np.arange(N) % 4),
}


@pytest.fixture
def always_rebuilt(monkeypatch):
    monkeypatch.setattr(final_fit, "MOST_CELLS_SAVED_WHOLE", 0)


def ensemble_in(state):
    part = state["_predictive"] if "_predictive" in state else state["_model"]
    return part.get("encoded", part)["ensemble"]


@pytest.mark.parametrize("name", FITS)
def test_rebuilt_ensembles_give_the_same_answers(always_rebuilt, name):
    X, y = dense_truth()
    model, X_new = FITS[name](X, y), (X[:6] + X[6:12]) / 2
    expected, draws = answers(model, X_new), model.sample_predictive(X_new, 5, 0)
    assert ensemble_in(model.__getstate__())["X"] is not None
    X[:] = 0.0
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model))))
    for key, value in answers(loaded, X_new).items():
        assert_allclose(value, expected[key], rtol=1e-9, atol=1e-9)
    assert_allclose(loaded.sample_predictive(X_new, 5, 0), draws, atol=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("is_labelled", [False, True])
def test_a_row_of_weight_0_is_not_saved(always_rebuilt, form, is_labelled):
    X, y = dense_truth()
    weights = 1.0 * (np.arange(N) != 7)
    model = fit_classes_cv(form(X), y > 1, weights) if is_labelled else fit_cv(form(X), y, weights)
    saved = pickle.dumps(model)
    assert X[8].tobytes() in saved
    assert not any(value.tobytes() in saved for value in [*X[7], y[7]])


def test_a_wide_ensemble_is_little_larger_than_its_rows():
    X, y = dense_truth(150, 4000)
    assert len(pickle.dumps(fit_cv(X, y, cv=2))) < 1.2 * X.nbytes


def test_rows_that_do_not_give_the_learners_are_refused(always_rebuilt):
    model = fit_cv(*dense_truth())
    state = pickle.loads(pickle.dumps(model.__getstate__()))
    ensemble_in(state)["X"][0] *= 2
    with pytest.raises(ValueError, match="saved model is damaged"):
        type(model)().__setstate__(state)


@pytest.mark.parametrize(
    ("value", "dtype"),
    [(2.0, np.int8), (300, np.int16), (0.5, np.float32), (0.1, np.float64), (1e300, np.float64)],
)
def test_rows_are_kept_in_the_smallest_exact_type(value, dtype):
    X = np.array([[1, value], [0, -1]])
    kept = narrowest_copy(X, blank=np.zeros(2, dtype=bool))
    assert kept.dtype == dtype
    assert_array_equal(kept, X)
    assert not np.shares_memory(kept, X)


def assert_round_trip(model, X):
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.predict_interval(X), model.predict_interval(X), atol=1e-8)


def test_learners_with_other_columns_of_equal_moments_are_told_apart(always_rebuilt):
    rng = np.random.default_rng(0)
    X = rng.permuted(np.resize([1.0, -1.0], (200, 64)), axis=1).T
    halves = np.kron(np.eye(2), np.ones(100))
    grid = {"dense_background": [True], "max_size": [0], "prior_weights": list(halves)}
    model = fit_cv(X, rng.normal(X.sum(axis=1) / 5), linear=True, param_grid=grid)
    assert model.weights_.all()
    assert_round_trip(model, rng.choice([-1.0, 1.0], (9, 200)))


def test_a_learner_that_keeps_the_outliers_is_clipped_with_them(always_rebuilt):
    X, y = dense_truth(80, 200)
    y[5:7] += [60, -50]
    X[:, :20] = np.isin(np.arange(80), [5, 6])[:, None]
    grid = {"dense_background": [True], "max_size": [0, None]}
    assert_round_trip(fit_cv(X, y, cv=3, robust=True, param_grid=grid), X[:9])
