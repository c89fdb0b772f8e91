"""The calibration for survival, and that every answer describes one curve."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks.common import awkward
from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.targets.times import FollowUp
from ebpredict._outcomes.survival.calibration import SurvivalCalibration
from tests.helpers import beats_chance, fit_survival


def learnt(noise, seed, n):
    """Given the true risks, where the censoring depends on them, so that Kaplan-Meier is wrong."""
    rng = np.random.default_rng(seed)
    risks = rng.normal(size=n)
    due, leaves = noise.rvs(size=n, random_state=rng) - risks, rng.normal(0.5 - risks)
    follow_up = FollowUp(np.minimum(due, leaves), due <= leaves)
    curve = KaplanMeier.of(follow_up, np.ones(n))
    return SurvivalCalibration.learn(
        np.array(curve.bounds(follow_up)), risks / 1.5, np.empty((n, 0)), np.ones(n)
    ), curve


@pytest.mark.parametrize("noise", [stats.norm, stats.gumbel_l], ids=["log-normal", "Weibull"])
def test_the_calibration_finds_either_distribution_to_within_its_own_errors(noise):
    times, risks, misses = np.array([-1.5, -0.5, 0.5]), np.array([[-1.0], [0.0], [1.0]]), []
    for seed in range(20):
        calibration, curve = learnt(noise, seed, 1000)
        probits, slopes = calibration.slopes(
            curve.scores[curve.steps(times)], risks / 1.5, np.empty(0)
        )
        errors = np.sqrt(np.sum(slopes @ calibration.covariance * slopes, axis=-1))
        # The Kaplan-Meier scores that it is given have an error of their own.
        ends = curve.score_quantiles(times, list(stats.norm.cdf([-1, 1])))
        errors = np.hypot(errors, np.diff(ends)[:, 0] / 2)
        misses.append((probits - stats.norm.ppf(noise.cdf(times + risks))) / errors)
        assert (calibration.terms[-1] > 0) == (noise is stats.gumbel_l)
    # About 60 independent misses give their spread to within a tenth.
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(1, abs=0.3)


def test_the_slopes_are_those_of_the_probits():
    calibration, points = (
        learnt(stats.gumbel_l, 0, 100)[0],
        np.random.default_rng(0).normal(size=(2, 30)),
    )
    moved = [
        [replace(calibration, terms=calibration.terms + s * d)(*points) for s in (-1e-6, 1e-6)]
        for d in np.eye(7)
    ]
    assert_allclose(
        calibration.slopes(*points, np.empty(0))[1],
        np.diff(moved, axis=1)[:, 0].T / 2e-6,
        atol=1e-6,
    )


def test_curves_quantiles_functions_and_draws_agree(lifetimes, survival):
    rows, times, count = lifetimes.X_new[:6], survival.unique_times_, 20_000
    said, levels = survival.predict_survival(rows, times), np.array([0.9, 0.1, 0.5])
    assert (np.diff(said) <= 0).all()
    assert_array_equal(np.argsort(-said[:, 40]), np.argsort(survival.predict(rows)))
    assert_array_equal([f(times) for f in survival.predict_survival_function(rows)], said)
    firsts = np.sum(1 - said[:, :, None] < levels, axis=1)
    assert_array_equal(survival.predict_quantiles(rows, levels), np.append(times, np.inf)[firsts])
    draws = survival.sample_predictive(rows, count, 0)
    assert np.isinf(draws).any()
    assert_allclose(np.mean(draws[..., None] > times, axis=1), said, atol=5 * 0.5 / np.sqrt(count))


def test_draws_of_equal_rows_share_the_uncertainty_of_their_interval(lifetimes, survival):
    row, time = lifetimes.X_new[np.abs(lifetimes.truth[:, 4] - 0.5).argmin()], lifetimes.times[4]
    shares = np.mean(survival.sample_predictive([row] * 1000, 1000, 0) > time, axis=0)
    width = np.ptp(survival.predict_survival_interval([row], [time]))
    # The draws leave out the uncertainty about the calibration.
    assert 0.6 * width < np.ptp(np.quantile(shares, [0.025, 0.975])) < 1.1 * width


def test_intervals_are_nested_and_hold_the_curve(lifetimes, survival):
    rows, times = lifetimes.X_new, np.append(0, survival.unique_times_)
    inner, outer = (survival.predict_survival_interval(rows, times, c) for c in (0.8, 0.99))
    said = survival.predict_survival(rows, times)
    assert (
        np.diff([outer[..., 0], inner[..., 0], said, inner[..., 1], outer[..., 1]], axis=0) >= 0
    ).all()
    assert (said[:, 0] == 1).all()
    assert 0.9 < np.median(outer[:, 0, 0]) < 1


@pytest.mark.parametrize("law", ["Weibull", "log-normal"])
def test_intervals_cover_and_the_censoring_is_no_finding(law):
    covered = []
    for seed in range(4):
        case = awkward.lifetimes(seed, law, p=60, effect=1.0, driven=2.0)
        model = fit_survival(case.X, case.y)
        lower, upper = np.moveaxis(model.predict_survival_interval(case.X_new, case.times), 2, 0)
        covered.append(np.mean((lower <= case.truth) & (case.truth <= upper)))
        assert np.mean(upper - lower) < 0.3
        assert sorted(found.indices[0] for found in model.credible_sets(case.X)) == [10, 20, 30]
    assert np.mean(covered) > 0.9


def test_noise_gives_the_kaplan_meier_curve_and_says_so():
    case = awkward.lifetimes(0, p=100, effect=0, driven=1.0)
    model = fit_survival(case.X, case.y)
    curve = stats.ecdf(stats.CensoredData.right_censored(case.y[:, 0], case.y[:, 1] == 0)).sf
    said = model.predict_survival(case.X_new, case.times)
    # Its own standard error is up to 0.05.
    assert np.sqrt(np.mean((said - curve.evaluate(case.times)) ** 2)) < 0.04
    assert not beats_chance(model)
