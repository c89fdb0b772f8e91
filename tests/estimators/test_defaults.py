"""The default regressor on dense truths, which the paper's posterior takes for noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes

from benchmarks.common.awkward import long_tailed_counts, small_effects
from ebpredict._model import ridge
from ebpredict._model.evidence import has_long_tails
from ebpredict._posterior import regression
from tests.helpers import (
    assert_near,
    coverage,
    fit,
    fit_classes,
    fit_classes_cv,
    fit_cv,
    fit_sparse,
    training_data,
    wide_data,
)
from tests.oracle import with_one


@pytest.mark.parametrize("shape", [(200, 50), (100, 500)], ids=str)
def test_many_small_effects_are_covered(shape):
    means, coefs = [], []
    for seed in range(6):
        X, y, X_new, _, coef = small_effects(seed, *shape)
        model = fit(X, y)
        means.append(coverage(model, X_new, X_new @ coef, kind="mean"))
        lower, upper = model.coef_interval().T
        coefs.append(np.mean((lower < coef) & (coef < upper)))
    assert_near(means, 0.95, 0.02)
    assert_near(coefs, 0.95, 0.02)


def test_almost_no_noise():
    X, y, X_new, y_new, _ = small_effects(1, 120, 100, noise=0.001)
    exact = with_one(X_new) @ np.linalg.lstsq(with_one(X), y, rcond=None)[0]
    model = fit(X, y)
    assert np.std(model.predict(X_new) - y_new) < 1.1 * np.std(exact - y_new)
    assert coverage(model, X_new, y_new) > 0.8


def test_an_ensemble_allows_for_learners_that_miss_an_exact_fit():
    # The folds have fewer rows than columns, so the lasso keeps a little weight.
    rng = np.random.default_rng(1)
    X, noise = rng.normal(size=(420, 100)), rng.normal(size=420)
    y = X @ rng.normal(size=100) + 0.01 * noise
    model = fit_cv(X[:120], y[:120])
    assert 0 < model.weights_[2:].sum() < 0.1
    assert coverage(model, X[120:], y[120:]) > 0.9


@pytest.mark.parametrize("fit_any", [fit, fit_cv, fit_classes, fit_classes_cv])
def test_the_ridge_term_does_not_hide_clear_signals(fit_any):
    X, y = load_diabetes(return_X_y=True)
    model = fit_any(X, y if fit_any in (fit, fit_cv) else y > 140)
    assert model.inclusion_probabilities_[[2, 3, 8]].min() > 0.95


def test_the_features_are_those_of_the_sparse_model(wide, wide_model):
    assert wide_model.background_share_ > 0
    sparse = fit_sparse(*wide[:2])
    assert_array_equal(wide_model.inclusion_probabilities_, sparse.inclusion_probabilities_)


@pytest.mark.parametrize("sigma2", [1.0, "plug-in", "inverse-gamma"])
def test_nothing_is_added_to_the_papers_models(wide, sigma2):
    assert fit(*wide[:2], sigma2=sigma2).background_share_ == 0
    assert fit(*wide[:2], sigma2=sigma2, dense_background=True).background_share_ > 0


@pytest.mark.parametrize("grouped", [False, True])
def test_a_costly_ridge_term_is_added_only_if_it_is_needed(monkeypatch, grouped):
    monkeypatch.setattr(regression, "_MOST_WORK_ON_TRUST", 0)
    groups = np.arange(200) // 2 if grouped else None
    shares = [
        fit(*wide_data(seed, 200, 300)[:2], groups=groups).background_share_ for seed in range(5)
    ]
    assert np.count_nonzero(shares) <= 1
    assert fit(*small_effects(0, 200, 300, noise=0.5)[:2], groups=groups).background_share_ > 0.4


@pytest.mark.filterwarnings("ignore:The fit has probably missed")
def test_long_tailed_columns_get_the_ridge_term_only_if_it_is_needed():
    for seed in range(3):
        case = long_tailed_counts(seed)
        assert fit(case.X, case.y).background_share_ == 0
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(100, 1))
    X = np.hstack([rng.lognormal(0, 4, (100, 100)), rng.normal(factor, 2, (100, 200))])
    assert has_long_tails(training_data(X, factor[:, 0]))
    assert fit(X, rng.normal(factor[:, 0])).background_share_ > 0.1


def test_no_size_is_refused_for_a_ridge_term_that_nobody_asked_for(monkeypatch, wide):
    monkeypatch.setattr(ridge, "MAX_RANK", 10)
    assert fit(*wide[:2]).background_share_ == 0
    assert fit_cv(*wide[:2], param_grid={"c": [1, 2]}).diagnostics_["cv_r2"] > 0.8
    with pytest.raises(ValueError, match="dense_background=True needs"):
        fit(*wide[:2], dense_background=True)


def test_gaps_in_columns_that_hardly_matter_get_their_means():
    X, y, X_new, _ = wide_data(p=3000)
    X, X_new = X + 100, X_new + 100
    model, gappy = fit(X, y), X_new.copy()
    gappy[:, 3:][:, model.inclusion_probabilities_[3:] == 0] = np.nan
    filled = np.where(np.isnan(gappy), X.mean(axis=0), gappy)
    assert_allclose(model.predict(gappy), model.predict(filled), atol=0.02)


@pytest.mark.parametrize("name", ["dense_background", "robust"])
def test_other_words_are_refused(wide, name):
    with pytest.raises(ValueError, match=f"{name} must be 'auto', True or False"):
        fit(*wide[:2], **{name: "yes"})
