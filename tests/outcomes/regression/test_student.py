"""An ensemble's answers describe one distribution."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from benchmarks.common import awkward
from ebpredict._ensemble.process_predictors import ProcessPredictor
from ebpredict._ensemble.stacking import stack_by_least_squares
from ebpredict._ensemble.task import Task
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive
from ebpredict._outcomes.regression.student import StudentCalibration
from tests.ensemble.test_stacking import out_of_fold
from tests.helpers import fit_cv, folds_of, wide_data


@pytest.mark.parametrize("precision", [None, 0.2])
def test_density_quantiles_and_moments_agree(wide, ensemble, precision):
    row, options = wide[2][:1], {"precision": precision}
    assert np.count_nonzero(ensemble.weights_) >= 4
    (mean,), (std,) = ensemble.predict(row, return_std=True, **options)
    grid = mean + std * np.sinh(np.linspace(-7, 7, 2001))
    density = np.exp(ensemble.log_predictive_density(row[[0] * 2001], grid, **options))
    levels = [0.025, 0.4, 0.975]
    quantiles = ensemble.predict_quantiles(row, levels, **options)[0]
    masses = integrate.cumulative_simpson(density, x=grid, initial=0)
    assert_allclose(np.interp(quantiles, grid, masses), levels, atol=1e-4)
    assert_allclose(ensemble.predict_interval(row, **options)[0], quantiles[::2])
    assert integrate.simpson(density * (grid - mean) ** 2, x=grid) == pytest.approx(std**2, 1e-3)


@pytest.mark.slow
def test_draws_have_the_quantiles_and_the_covariance(wide, ensemble):
    rows, count = wide[2][[0, 0, 1, 2]], 30_000
    draws = ensemble.sample_predictive(rows, count, random_state=0)
    levels = np.array([0.01, 0.3, 0.9])
    shares = np.mean(draws[:, None] < ensemble.predict_quantiles(rows, levels)[..., None], axis=2)
    assert (np.abs(shares - levels) < 5 * np.sqrt(levels * (1 - levels) / count)).all()
    covariance, std = ensemble.predict(rows, return_cov=True)[1], ensemble.predict(rows, True)[1]
    assert_allclose(np.sqrt(covariance.diagonal()), std)
    assert_allclose(np.corrcoef(draws), covariance / np.outer(std, std), atol=8 / np.sqrt(count))
    assert covariance[0, 1] > 0.1 * covariance[0, 0]


@pytest.fixture(scope="module")
def surface():
    case = awkward.smooth_surface(0)
    return case, fit_cv(case.X, case.y)


@pytest.mark.slow
def test_one_setting_many_times_shares_all_but_the_noise(surface):
    """The reference is the interval for the mean, and the truth: neither uses the covariance."""
    case, model = surface
    assert model.weights_[-2:].sum() > 0.9
    (whole,), alone = model._components.ensembles, copy(model)
    spreads = np.array([[isinstance(own, ProcessPredictor)] for own in whole.predictors], float)
    alone._components = replace(
        model._components, ensembles=[replace(whole, spread_weights=spreads)]
    )

    def shared_over_uncertainty(own, row):
        widths = [np.ptp(own.predict_interval([row], kind=k)) for k in ("mean", "observation")]
        covariance = own.predict([row] * 2, return_cov=True)[1]
        return np.sqrt(covariance[0, 1] / covariance[0, 0]) * widths[1] / widths[0]

    ends = []
    # The doubt about a value beyond the training range is not shared between rows.
    for row in case.X_new.clip(case.X.min(axis=0), case.X.max(axis=0)):
        means = model.sample_predictive([row] * 50, 400, random_state=0).mean(axis=0)
        ends.append(np.quantile(means, [0.025, 0.975]))
        assert shared_over_uncertainty(alone, row) == pytest.approx(1, rel=1e-3)
        # An ensemble's interval averages standard deviations, and its covariance their squares.
        assert shared_over_uncertainty(model, row) > 0.999
    lower, upper = np.transpose(ends)
    assert np.mean((lower < case.facts["mean"]) & (case.facts["mean"] < upper)) > 0.85


@pytest.mark.slow
def test_draws_of_a_gaussian_process_at_close_rows_move_together(surface):
    case, model = surface
    rows, count = case.X_new[[0, 0, 1, 1]] + [[0], [0.02], [0], [0.02]], 20_000
    draws = model.sample_predictive(rows, count, random_state=0)
    covariance, std = model.predict(rows, return_cov=True)[1], model.predict(rows, True)[1]
    assert_allclose(np.corrcoef(draws), covariance / np.outer(std, std), atol=8 / np.sqrt(count))
    assert np.corrcoef(draws)[0, 1] > 0.7


@pytest.mark.parametrize(("n", "is_capped"), [(30, True), (80, False)])
def test_one_wild_miss_does_not_set_the_width(n, is_capped):
    errors = np.append(np.linspace(0.01, 2, n - 1), 1e6)[:, None]
    shape = StudentCalibration.learn(
        held_out := out_of_fold(errors), stack_by_least_squares(held_out)
    )
    observed = 3 * 1.96 if is_capped else errors[int(np.ceil(0.95 * (n + 1))) - 1, 0]
    half = shape.scale * stats.t.ppf(0.975, shape.dof)
    assert half == pytest.approx((196 + n * observed) / (100 + n), rel=1e-3)


def test_many_rows_overrule_a_wrong_spread():
    truth = stats.t(4, scale=2.5)
    held_out = out_of_fold(truth.ppf(np.linspace(0, 1, 20_001)[1:-1, None]))
    shape = StudentCalibration.learn(held_out, stack_by_least_squares(held_out))
    assert shape.dof == 4
    assert shape.scale == pytest.approx(2.5, rel=0.01)


def test_a_fold_has_no_influence_on_its_own_weights():
    rng, own = np.random.default_rng(0), np.arange(60) % 5 == 0
    y = rng.normal(size=60)
    predictions = rng.normal(y[:, None], [0.5, 1, 2])

    task = Task.of(folds_of(predictions, y), {}, linear=True)[0]

    def held_out(y):
        return OutOfFoldPredictive.of(replace(out_of_fold(predictions), observed=y), task)

    before, after = held_out(y), held_out(np.where(own, predictions[:, 2], y))
    assert_allclose(after.means[own], before.means[own])
    assert_allclose(after.scales[own], before.scales[own])
    assert np.abs(after.means - before.means)[~own].max() > 0.1


def test_equal_rows_share_the_curve_that_passed_for_noise():
    X, y, X_new, _ = wide_data()
    (ensemble,) = fit_cv(X, y / 10 + X.sum(axis=1) / 5)._components.ensembles
    (process,) = (own for own in ensemble.predictors if isinstance(own, ProcessPredictor))
    rows, count = X_new[[0, 0, 1]], 20_000
    Z, covariance = process.features(rows), process.covariance(rows, None)
    assert process.private > 0.2
    assert_allclose(process.std(Z, None), replace(process, private=0.0).std(Z, None))
    assert covariance[0, 1] == pytest.approx(process.std(Z, None, noise=False)[0] ** 2)
    draws = np.hstack(
        [v for _, v in process.draw_errors(rows, count, np.random.default_rng(0), None)]
    )
    assert_allclose(np.cov(draws), covariance, atol=6 * covariance.max() / np.sqrt(count))
