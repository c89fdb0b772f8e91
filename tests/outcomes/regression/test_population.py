"""The CV regressor predicts for the population that the weights describe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import assert_near, coverage, fit_cv


def sampled_by_response(seed, effect):
    """Rows with a positive y are three times as likely to be sampled as the others."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2300, 40))
    y = rng.normal(effect * X[:, 0])
    weights = np.where(y[:300] > 0, 1.0, 3.0)
    kept = np.flatnonzero(rng.random(300) < 1 / weights)
    return (X[kept], y[kept], weights[kept]), X[300:], y[300:]


def test_with_no_signal_the_mean_is_the_weighted_one():
    (X, y, weights), X_new, _ = sampled_by_response(0, 0.0)
    assert y.mean() - np.average(y, weights=weights) > 0.3
    assert fit_cv(X, y, weights).predict(X_new).mean() == pytest.approx(
        np.average(y, weights=weights), abs=0.03
    )


def test_predictions_and_out_of_fold_figures_are_the_populations():
    found = []
    for seed in range(8):
        training, X_new, y_new = sampled_by_response(seed, 1.0)
        model = fit_cv(*training)
        errors = model.cv_predictions_ - training[1]
        found.append(
            [
                np.mean(model.predict(X_new) - X_new[:, 0]),
                np.average(errors, weights=training[2]),
                coverage(model, X_new, y_new) - 0.95,
                model.diagnostics_["cv_r2"] - model.score(X_new, y_new),
            ]
        )
    for gaps in np.transpose(found):
        assert_near(gaps, 0.0, tolerance=0.01)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_linear_model_is_still_its_line(fit_intercept):
    training, X_new, _ = sampled_by_response(0, 1.0)
    model = fit_cv(*training, linear=True, fit_intercept=fit_intercept)
    assert_allclose(
        model.predict_interval(X_new).mean(axis=1),
        X_new @ model.coef_ + model.intercept_,
        atol=1e-9,
    )
    assert (model.intercept_ != 0) == fit_intercept


def test_one_heavy_row_neither_moves_the_mean_nor_hides_its_uncertainty():
    errors, covered = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 10))
        model = fit_cv(X[:200], rng.normal(X[:200, 0]), np.r_[200, np.ones(199)])
        errors.append(np.mean(model.predict(X[200:]) - X[200:, 0]))
        covered.append(coverage(model, X[200:], X[200:, 0], kind="mean"))
    # The weighted mean itself errs by half a standard deviation.
    assert np.sqrt(np.mean(np.square(errors))) < 0.25
    assert np.mean(covered) > 0.9
