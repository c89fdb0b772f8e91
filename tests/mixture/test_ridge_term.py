"""The compact ridge term of wide data, against dense matrices and the exact form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebpredict._design.sample_rows import SampleRows
from ebpredict._mixture.ridge_term import RidgeTerm
from ebpredict._numerics.axes import Axes
from tests.helpers import fit, fit_classes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_it_acts_as_the_matrix_that_it_stands_for():
    rng, ridge, share = np.random.default_rng(0), 0.7, 0.4
    axes = Axes.spanning(rng.normal(size=(9, 3)), np.arange(9), np.arange(1, 9), np.ones(8))
    unit, eigenvalues, forms = axes.matrix(8), np.array([5.0, 2.0, 0.1]), rng.normal(size=(4, 8))
    term = RidgeTerm(axes.mixed(np.diag(eigenvalues**0.5)), eigenvalues, rng.normal(size=8))
    M = unit / (1 + ridge * eigenvalues) @ unit.T + share * (np.eye(8) - unit @ unit.T)
    root = term.times(np.eye(8), ridge, share, 0.5)
    assert_allclose(root @ root, M)
    assert_allclose(term.times(forms.T, ridge, share), M @ forms.T)
    found = term.variances(term.project(forms), ridge, share)
    assert_allclose(found, ridge * np.diag(forms @ M @ forms.T))


def dense_truth(n_factors, n, p):
    """The first column has a clear effect, and all the others small ones."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 200, n_factors)) @ rng.normal(size=(n_factors, p))
    X += rng.normal(size=X.shape)
    y = rng.normal(3 * X[:, 0] / X[:, 0].std() + X @ rng.normal(size=p) * 3 / np.sqrt(p))
    return X[:n], y[:n], X[n:]


def both_forms(monkeypatch, fit_any, *args, **options):
    """The same seed gives the same draws, so the two differ only in what they keep."""
    compact = fit_any(*args, dense_background=True, n_draws=2000, **options)
    monkeypatch.setattr(SampleRows, "of", lambda *_, **__: None)
    return compact, fit_any(*args, dense_background=True, n_draws=2000, **options)


def mean_ratio(ends):
    return np.diff(ends[0]).mean() / np.diff(ends[1]).mean()


SHAPES = [(0, 60, 300), (4, 60, 300), (4, 90, 120)]
OPTIONS = {
    "plain": {},
    "forced": {"always_include": [0, 5]},
    "groups": {"groups": np.arange(90) // 3},
    "precisions": {"precision": 1.0 + np.arange(90) % 4},
    "no intercept": {"fit_intercept": False},
}


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.usefixtures("unadjusted")
def test_a_regressor_keeps_its_mean_and_nearly_its_widths(monkeypatch, shape, name):
    X, y, X_new = dense_truth(*shape)
    options = {k: v[: len(y)] if np.size(v) == 90 else v for k, v in OPTIONS[name].items()}
    models = both_forms(monkeypatch, fit, X, y, **options)
    assert models[0].background_share_ > 0.05
    middles = [model.predict_quantiles(X_new, [0.5])[:, 0] for model in models]
    assert np.sqrt(np.mean(np.diff(middles, axis=0) ** 2)) < 0.05 * np.std(middles[1])
    # A leave-one-out variance from 60 rows, and so its width, is known to about 5%.
    for kind in ("observation", "mean"):
        ends = [model.predict_interval(X_new, kind=kind) for model in models]
        assert mean_ratio(ends) == pytest.approx(1, abs=0.1)
    ends = [model.coef_interval() for model in models]
    assert mean_ratio(ends) == pytest.approx(1, abs=0.03)
    assert mean_ratio([each[:1] for each in ends]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_classifier_keeps_its_coefficients_and_nearly_its_probabilities(monkeypatch, shape):
    X, y, X_new = dense_truth(*shape)
    models = both_forms(monkeypatch, fit_classes, X, y > 0, linear=False)
    assert_allclose(*(model._draws.mean_coefs()[0] for model in models), atol=1e-6)
    assert_allclose(*(model.predict_proba(X_new) for model in models), atol=0.03)
    ends = [model.predict_proba_interval(X_new) for model in models]
    assert mean_ratio(ends) == pytest.approx(1, abs=0.05)
    assert mean_ratio([model.coef_interval() for model in models]) == pytest.approx(1, abs=0.05)


def test_draws_covariance_and_intervals_describe_one_distribution():
    X, y, X_new = dense_truth(4, 90, 120)
    model, rows, count = fit(X, y, dense_background=True, always_include=[5]), X_new[:5], 40_000
    mean, covariance = model.predict(rows, return_cov=True)
    sds, draws = covariance.diagonal() ** 0.5, model.sample_predictive(rows, count, 0)
    assert_allclose(model.predict(rows, return_std=True)[1], sds)
    assert_allclose((draws.mean(axis=1) - mean) / sds, 0, atol=4 / count**0.5)
    assert_allclose((np.cov(draws) - covariance) / np.outer(sds, sds), 0, atol=6 / count**0.5)
    coefs, (lower, upper) = model.sample_coef(count, 0), model.coef_interval(0.8).T
    assert_allclose(np.mean((lower < coefs) & (coefs < upper), axis=0), 0.8, atol=2 / count**0.5)


@pytest.mark.parametrize("p", [70, 120])
def test_outliers_tell_nothing_of_the_ridge_coefficients(p):
    """The reference is a fit without those rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(280, 4)) @ rng.normal(size=(4, p)) + rng.normal(size=(280, p))
    y = rng.normal(X[:80] @ rng.normal(size=p) * 3 / np.sqrt(p)) + 200 * (np.arange(80) < 6)
    robust = fit(X[:80], y, dense_background=True, robust=True, max_size=0)
    clean = fit(X[6:80], y[6:], dense_background=True, max_size=0)
    assert robust.outlier_probabilities_[:6].min() > 0.99
    ends = [model.predict_interval(X[80:], kind="mean") for model in (robust, clean)]
    assert mean_ratio(ends) == pytest.approx(1, abs=0.08)
