"""Features that a Gaussian fit to normal scores would take for signals."""

import numpy as np
import pytest
from scipy import stats

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._outcomes.survival.false_leads import skew_discounts
from tests.helpers import fit_survival


def ended(due, leaves):
    return np.column_stack([np.minimum(due, leaves), due <= leaves])


def test_discounted_evidence_is_nearer_that_of_the_exact_test():
    """Two carriers both have one of 20 events; and a normal feature has the same correlation."""
    n, rng = 400, np.random.default_rng(0)
    y, X = 1.0 * (np.arange(n) < 20), np.zeros((n, 1000))
    X[:2, 0] = 1
    X[:, 1] = np.sort(rng.normal(size=n))[np.argsort(np.argsort(1.3 * y + rng.normal(size=n)))]
    factors = skew_discounts(TrainingData.from_options(X, y, Rows(np.ones(n), np.ones(n)), None))
    gaussian = -n / 2 * np.log1p(-(np.corrcoef(X.T[:2], y)[2, :2] ** 2))
    exact = -stats.hypergeom.logpmf(2, n, 20, 2)
    assert gaussian.min() > 2 * exact
    assert exact < gaussian[0] + np.log(factors[0]) < (exact + gaussian[0]) / 2
    assert -np.log(factors[1]) < 0.1 * gaussian[1]


def test_an_overwhelming_rare_feature_is_not_discounted():
    rng = np.random.default_rng(0)
    X = rng.random((500, 8)) < 0.05
    due = rng.exponential(size=500) / np.exp(2.5 * X[:, 0])
    assert fit_survival(X, ended(due, np.quantile(due, 0.1))).inclusion_probabilities_[0] > 0.95


def test_true_features_stay_with_one_event_time_and_under_separation():
    rng = np.random.default_rng(0)
    X = rng.random((1000, 4)) < 0.5
    died = rng.exponential(size=1000) / np.exp(X[:, :2].sum(axis=1) - 1) <= 0.7
    said = fit_survival(X, np.column_stack([np.full(1000, 12), died])).predict_survival(X, [12])
    neither = ~X[:, :2].any(axis=1)
    assert said[neither].mean() == pytest.approx(1 - died[neither].mean(), abs=0.06)
    X = np.column_stack([np.arange(600) < 12, rng.normal(size=(600, 5))])
    due = rng.exponential(size=600) / np.exp(0.7 * X[:, 1] - 20 * X[:, 0])
    assert fit_survival(X, ended(due, np.quantile(due, 0.9))).inclusion_probabilities_[0] > 0.95


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("seed", [5, 7, 12, 18, 19, 20])
def test_rare_features_that_meet_early_events_by_chance_are_no_finding(seed):
    """Of the first 30 seeds, these give a credible set without the discount."""
    rng = np.random.default_rng(seed)
    X, leaves = (rng.random((300, 100)) < 0.02)[:150], rng.uniform(0, 0.25, 150)
    assert fit_survival(X, ended(rng.exponential(size=150), leaves)).credible_sets(X) == []


def test_a_rare_feature_that_matters_is_found_and_not_denied():
    rng = np.random.default_rng(0)
    X = rng.random((300, 100)) < 0.05
    model = fit_survival(
        X, ended(rng.exponential(size=300) / 20.0 ** X[:, 0], rng.uniform(0, 0.5, 300))
    )
    assert [found.names for found in model.credible_sets(X)] == [["x0"]]
    assert "add nothing" not in " ".join(model.summary().split())


@pytest.mark.slow
def test_what_drives_the_censoring_is_left_out_only_if_it_does_not_matter():
    with pytest.warns(UserWarning, match="Left out: column 1. The effect vanishes"):
        for rng in map(np.random.default_rng, range(4)):
            X = rng.normal(size=(1500, 10))
            X[:, 1] = 0.7 * (X[:, 0] + X[:, 1])
            due, leaves = rng.exponential(np.exp(-X[:, :2] * [1.2, 2])).T
            sets = fit_survival(X, ended(due, leaves), linear=True).credible_sets(X)
            assert [found.names for found in sets] == [["x0"]]
    model = fit_survival(X, ended(due * np.exp(0.5 * X[:, 1]), leaves), linear=True)
    assert len(model.credible_sets(X)) == 2
