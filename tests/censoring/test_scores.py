"""Kaplan-Meier, the concordance and the Brier score, against scikit-survival and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ebpredict._censoring.brier import integrated_brier
from ebpredict._censoring.concordance import concordance, pair_sums
from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.targets.times import FollowUp

RNG = np.random.default_rng(0)
TIED = FollowUp(RNG.integers(12, size=80).astype(float), RNG.random(80) < 0.6)
COUNTS, RISKS = RNG.integers(4, size=80), RNG.integers(6, size=80) - TIED.times
DUPLICATES = np.repeat(np.arange(80), COUNTS)


def test_both_curves_are_those_of_repeated_rows():
    theirs = pytest.importorskip("sksurv.nonparametric").kaplan_meier_estimator
    curve, (times, events, _) = KaplanMeier.of(TIED, COUNTS * 1.0), TIED.take(DUPLICATES)
    assert_allclose(np.exp(curve.log_survival(spare=0))[1:], theirs(events, times)[1])
    assert_allclose(curve.uncensored()[1:], theirs(events, times, reverse=True)[1])


def test_a_score_is_the_mean_of_a_normal_variate_within_its_bounds():
    curve = KaplanMeier.of(TIED, np.ones(80))
    scores = curve.encode(TIED)
    assert_allclose(scores, -stats.truncnorm.mean(*curve.bounds(TIED)))
    # The scores are martingale residuals, so they sum to 0 with that of the spare half row.
    assert scores.sum() == pytest.approx(0.5 * stats.truncnorm.mean(curve.scores[-1], np.inf))


def test_with_no_censoring_the_interval_is_a_binomial_one():
    curve = KaplanMeier.of(FollowUp(np.arange(200.0), np.ones(200, dtype=bool)), np.ones(200))
    dead = np.array([0, 1, 20, 100, 190])
    ends = stats.norm.cdf(curve.score_quantiles(dead - 0.5, [0.025, 0.975]))
    expected = stats.beta.ppf([[0.025, 0.975]], dead[:, None] + 0.5, 200.5 - dead[:, None])
    assert_allclose(ends, expected, atol=0.005)


def test_rows_censored_at_the_close_of_a_study_have_survived_it():
    times = np.minimum(np.arange(200.0), 60)
    curve = KaplanMeier.of(FollowUp(times, times < 60), np.ones(200))
    ends = stats.norm.cdf(curve.score_quantiles(np.array([59.0, 60.0]), [0.025, 0.975]))
    assert_allclose(ends, stats.beta.ppf([[0.025, 0.975]] * 2, 60.5, 140.5), atol=0.005)


def test_concordance_is_that_of_repeated_rows():
    theirs = pytest.importorskip("sksurv.metrics").concordance_index_censored
    times, events, _ = TIED.take(DUPLICATES)
    ours = concordance(pair_sums(TIED, RISKS, COUNTS * 1.0), np.arange(80), np.maximum(COUNTS, 1))
    assert ours[0] == pytest.approx(theirs(events, times, RISKS[DUPLICATES])[0])


def test_the_error_of_the_concordance_is_the_jackknife_s():
    def without(row):
        return np.divide(*pair_sums(TIED, RISKS, 1.0 * (np.arange(80) != row)).sum(axis=1))

    error = concordance(pair_sums(TIED, RISKS, np.ones(80)), np.arange(80), np.ones(80))[1]
    assert error == pytest.approx(np.sqrt(79) * np.std([without(k) for k in range(80)]), rel=0.05)


def test_the_brier_score_undoes_censoring_that_ties_with_events():
    """Every pair of a due time and a censoring time occurs once, so the weights are exact."""
    due, leaves = (part.ravel() for part in np.meshgrid(np.arange(1.0, 7), np.arange(1.0, 7)))
    said = np.column_stack([due / 7, due / 9])
    errors = np.mean((said - (due[:, None] > [2, 4])) ** 2)
    follow_up = FollowUp(np.minimum(due, leaves), due <= leaves)
    assert integrated_brier(said, np.array([2.0, 4]), follow_up, np.ones(36)) == pytest.approx(
        errors
    )
