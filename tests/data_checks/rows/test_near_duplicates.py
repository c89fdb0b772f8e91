import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from benchmarks.common import awkward
from ebpredict._data.rows.near_duplicates import infer_groups, warn_of_synthetic_rows
from tests.helpers import (
    both_classifiers,
    both_regressors,
    fit,
    fit_classes,
    fit_classes_cv,
    fit_cv,
    training_data,
)


def inferred(X, y, are_classes=True):
    data = training_data(X, y)
    warn_of_synthetic_rows(data, np.unique(X, axis=0, return_index=True)[1])
    return infer_groups(data, are_classes=are_classes)


def same_partition(groups, owner):
    return groups is not None and ((groups[:, None] == groups) == (owner[:, None] == owner)).all()


def scans(seed=0):
    """Thirty specimens, with one to four scans each, in no order."""
    rng = np.random.default_rng(seed)
    owner = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 5, 30)))
    X = rng.normal(size=(30, 60))
    return rng.normal(X[owner], 0.1), rng.normal(2 * X[:, 0])[owner], owner


@both_regressors
def test_scans_of_a_specimen_are_fitted_as_its_group(fit_any):
    X, y, owner = scans()
    firsts = np.unique(owner, return_index=True)[1][owner]
    model, told = fit_any(X, y), fit_any(X, y, groups=firsts)
    assert_allclose(model.predict_interval(X), told.predict_interval(X))
    assert "replicates of 30 specimens" in " ".join(model.summary().split())
    assert "replicates of" not in " ".join(told.summary().split())


def test_the_users_own_choices_win():
    X, y, _ = scans()
    assert fit(X, y).diagnostics_["n_observations"] == 30
    assert fit(X, y, groups=np.arange(len(y))).diagnostics_["n_observations"] == len(y)
    papers = fit(X, y, sigma2="inverse-gamma", c=100)
    assert papers.diagnostics_["n_observations"] == len(y)
    shuffled = KFold(5, shuffle=True, random_state=0)
    with pytest.warns(UserWarning, match="cv trains on the groups, on replicates"):
        leaky = fit_cv(X, y, cv=shuffled)
    assert leaky.diagnostics_["cv_r2"] > fit_cv(X, y).diagnostics_["cv_r2"]


def test_samples_of_a_patient_do_not_make_noise_predictable():
    X, _, owner = scans()
    labels, X_new = owner % 2, scans(1)[0]
    firsts = np.unique(owner, return_index=True)[1][owner]
    found, told = (fit_classes_cv(X, labels, groups=groups) for groups in (None, firsts))
    assert found.diagnostics_["cv_auc"] == told.diagnostics_["cv_auc"] < 0.8
    plain = fit_classes(X, labels)
    assert plain.diagnostics_["n_observations"] == 30
    assert plain.predict_proba(X_new)[:, 1].mean() == pytest.approx(labels.mean(), abs=0.1)


def test_specimens_that_cluster_are_still_told_apart():
    rng, owner = np.random.default_rng(0), np.repeat(np.arange(50), 3)
    specimens = rng.normal(size=(50, 40))
    specimens[:10] = rng.normal(specimens[0], 0.02, (10, 40))
    X, y = rng.normal(specimens[owner], 0.002), owner % 2
    assert same_partition(inferred(X, y), owner)


def test_a_few_specimens_cannot_be_grouped():
    rng, owner = np.random.default_rng(0), np.repeat(np.arange(8), 5)
    with pytest.warns(UserWarning, match="only 8 specimens"):
        assert inferred(rng.normal(rng.normal(size=(8, 50))[owner], 0.1), owner % 2) is None


def test_a_few_doses_with_a_strong_effect_are_not_specimens():
    rng, dose = np.random.default_rng(0), np.arange(60) % 4
    assert inferred(rng.normal(5 * np.outer(dose, rng.normal(size=50))), dose, False) is None


@both_classifiers
def test_interpolated_rows_point_to_class_weight(fit_any):
    case = awkward.filled_in(0)
    with pytest.warns(UserWarning, match="between two others.*class_weight"):
        fit_any(case.X[:, :20].astype(np.float32), case.y)


@pytest.mark.parametrize(("size", "noise"), [(2, 0.1), (4, 1.0), (12, 0.5)])
def test_clusters_of_any_size_and_tightness(size, noise):
    rng, owner = np.random.default_rng(0), np.repeat(np.arange(30), size)
    X = rng.normal(rng.normal(size=(30, 300))[owner], noise)
    assert same_partition(inferred(X, owner % 3), owner)
    assert same_partition(inferred(X, owner, are_classes=False), owner)
    # Batches that hold every class leak no label.
    assert inferred(X, np.arange(len(X)) % 2) is None


def test_clusters_that_are_of_the_common_class_by_chance():
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(30)[rng.integers(30, size=150)], rng.normal(size=(150, 2))])
    assert inferred(X, rng.random(150) < 0.1) is None


@pytest.mark.parametrize("kind", ["far apart", "low rank", "genotypes", "rare markers", "counts"])
@pytest.mark.parametrize("shape", [(24, 300), (200, 8), (200, 300)], ids=str)
def test_independent_rows_get_no_groups(kind, shape):
    rng, y = np.random.default_rng(0), np.arange(shape[0]) % 4
    X = {
        "far apart": rng.normal(10 * rng.normal(size=(4, shape[1]))[y]),
        "low rank": rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])),
        "genotypes": rng.binomial(2, 0.3, shape),
        "rare markers": rng.binomial(1, 0.03, shape),
        "counts": rng.poisson(np.exp(rng.normal(0, 2, shape))),
    }[kind]
    assert inferred(X, y) is None
