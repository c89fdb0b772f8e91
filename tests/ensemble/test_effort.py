"""An ensemble spends its time where that changes an answer."""

import numpy as np
import pytest

from ebpredict._ensemble.final_fit import tolerance_factors
from ebpredict._ensemble.kernel_features import Points
from ebpredict._ensemble.learners import catalogue
from ebpredict._ensemble.stacking import Stack
from ebpredict._ensemble.task import Task
from tests.helpers import fit_cv, folds_of


def learners_for(X):
    return Task.of(folds_of(X, X[:, 0]), {}, linear=False)[0].learners


def test_only_long_tails_get_a_second_transform():
    X = np.random.default_rng(0).uniform(size=(200, 6))
    assert sum(learner.selects for learner in learners_for(X)) == 1
    X[:, 4] = np.exp(8 * X[:, 4])
    assert sum(learner.selects for learner in learners_for(X)) == 2


def test_the_learners_errors_add_up_to_the_tolerance():
    learners = learners_for(np.random.default_rng(0).lognormal(size=(50, 6)))
    weights = np.array([0.5, 0.1, 0.1, 0.1, 0.2, 0.0, 0.0])
    factors = tolerance_factors(learners, Stack(weights, weights), None)
    errors = [
        weights[k] * factors[k] * learners[k].settings.schedule.tol
        for k in factors
        if learners[k].selects
    ]
    assert np.hypot(*errors) == pytest.approx(learners[0].settings.schedule.tol)


def test_the_kernels_points_are_learnt_once(wide, monkeypatch):
    calls, learn = [], Points.learn
    monkeypatch.setattr(Points, "learn", lambda *a: calls.append(1) or learn(*a))
    fit_cv(*wide[:2])
    assert len(calls) == 1


def test_large_data_go_without_ridge_alone(monkeypatch):
    X = np.random.default_rng(0).uniform(size=(30, 40))
    for most, expected in [(30, True), (29, False)]:
        monkeypatch.setattr(catalogue, "_MOST_FOR_RIDGE_ALONE", most)
        assert ("background" in [learner.name for learner in learners_for(X)]) == expected


def test_genotypes_get_no_second_transform():
    X = np.random.default_rng(0).binomial(2, 0.3, (80, 2000))
    assert sum(learner.selects for learner in learners_for(X)) == 1
