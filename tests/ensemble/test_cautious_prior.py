"""Intervals for a true mean allow for signals that are too faint to find."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from ebpredict._model.ridge import TAU_GRID
from tests.helpers import coverage, fit_classes_cv, fit_cv, fit_survival


def faint(seed, n=80):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 200, 80))
    return rng, X[:n], X[n:], *np.split(X[:, :20].sum(axis=1) / np.sqrt(20), [n])


@pytest.mark.parametrize(("n", "tolerance"), [(90, 1e-3), (30, 0.02)], ids=["tall", "wide"])
def test_the_share_of_the_spread_is_that_of_exact_ridge_regression(n, tolerance):
    """The oracle averages the closed forms for each τ, at alpha = 1 and gamma → 0.

    A wide model keeps no rows, so it cannot know how near a new one lies to them.
    """
    rng, X, X_new, signal, _ = faint(0, n=n)
    y, grid = (
        rng.normal(signal),
        {"dense_background": [True], "max_size": [0], "alpha": [1.0], "gamma": [1e-9]},
    )
    model = fit_cv(X, y, linear=True, param_grid=grid)
    Z, rows = ((own - X.mean(axis=0)) / X.std(axis=0) for own in (X, X_new[:5]))
    taus, centred = np.append(0, TAU_GRID), y - y.mean()
    h = taus / (1 + taus)
    weights = 0.95 * np.diff(np.r_[0, (h[1:] + h[:-1]) / 2, 1] ** 2) + 0.05 * (h == 0)
    means, variances, noises = np.empty((3, 13, 5))
    for k, ridge in enumerate(taus / 80):
        inverse = np.linalg.inv(np.eye(n) + ridge * Z @ Z.T)
        rss, cross = centred @ inverse @ centred, ridge * rows @ Z.T
        weights[k] *= np.sqrt(np.linalg.det(inverse)) * rss ** (-(n - 1) / 2)
        means[k], noises[k] = cross @ inverse @ centred, rss / (n - 3)
        left = ridge * np.sum(rows**2, axis=1) - np.sum(cross @ inverse * cross, axis=1)
        variances[k] = noises[k] * (1 / n + left)
    weights /= weights.sum()
    of_mean = weights @ (variances + (means - weights @ means) ** 2)
    widths = [
        np.diff(model.predict_interval(X_new[:5], kind=kind))[:, 0]
        for kind in ("mean", "observation")
    ]
    assert_allclose(
        widths[0] / widths[1], np.sqrt(of_mean / (of_mean + weights @ noises)), rtol=tolerance
    )


def test_predictions_and_their_spread_keep_the_default_prior():
    rng, X, X_new, signal, _ = faint(0)
    model = fit_cv(X, rng.normal(0.5 * signal))
    before = (
        model.predict(X_new),
        model.predict_interval(X_new),
        model.predict_interval(X_new, kind="mean"),
    )
    predictors = model._components.ensembles[0].predictors
    predictors[:] = [
        replace(p, prior_ratios=np.ones(1)) if hasattr(p, "mixture") else p for p in predictors
    ]
    assert_allclose(model.predict(X_new), before[0])
    assert_allclose(model.predict_interval(X_new), before[1])
    assert (np.diff(model.predict_interval(X_new, kind="mean")) < np.diff(before[2])).all()


def covers_a_mean(rng, X, X_new, signal, truth):
    return coverage(fit_cv(X, rng.normal(0.6 * signal)), X_new, 0.6 * truth, kind="mean")


def covers_a_probability(rng, X, X_new, signal, truth):
    model = fit_classes_cv(X, rng.logistic(signal) > 0)
    lower, upper = model.predict_proba_interval(X_new).T
    return np.mean((lower <= expit(truth)) & (expit(truth) <= upper))


def covers_a_survival(rng, X, X_new, signal, truth):
    due = rng.exponential(np.exp(-0.7 * signal))
    model = fit_survival(X, np.column_stack([np.minimum(due, 1), due < 1]))
    lower, upper = model.predict_survival_interval(X_new, [0.5])[:, 0].T
    survival = np.exp(-0.5 * np.exp(0.7 * truth))
    return np.mean((lower <= survival) & (survival <= upper))


@pytest.mark.slow
@pytest.mark.parametrize("covers", [covers_a_mean, covers_a_probability, covers_a_survival])
def test_faint_signals_are_covered(covers):
    assert np.mean([covers(*faint(seed, n=100)) for seed in range(20)]) > 0.9
