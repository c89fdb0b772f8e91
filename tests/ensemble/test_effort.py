"""A blend spends its time where that changes an answer."""

import numpy as np
import pytest

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._ensemble import cross_validation, transforms
from ebpredict._ensemble.recipes import list_recipes
from ebpredict._ensemble.stacking import Stack
from tests.helpers import fit_cv


def recipes_for(X):
    data = TrainingData.from_options(X, X[:, 0], Rows(np.ones(len(X)), np.ones(len(X))), None)
    return list_recipes(data, {}, linear=False)[0]


def test_only_long_tails_get_a_second_view():
    X = np.random.default_rng(0).uniform(size=(200, 6))
    assert sum(recipe.selects for recipe in recipes_for(X)) == 1
    X[:, 4] = np.exp(8 * X[:, 4])
    assert sum(recipe.selects for recipe in recipes_for(X)) == 2


def test_the_members_errors_add_up_to_the_tolerance():
    recipes = recipes_for(np.random.default_rng(0).lognormal(size=(50, 6)))
    weights = np.array([0.5, 0.1, 0.1, 0.1, 0.2, 0.0])
    jobs = cross_validation._jobs(recipes, 0, Stack(weights, weights), None, 5.0)
    errors = [weights[j.recipe.number] * j.settings.schedule.tol for j in jobs if j.recipe.selects]
    assert np.hypot(*errors) == pytest.approx(recipes[0].settings.schedule.tol)


def test_the_similarities_are_learnt_once(wide, monkeypatch):
    calls, learn = [], transforms.KernelFeatures.learn
    monkeypatch.setattr(transforms.KernelFeatures, "learn", lambda *a: calls.append(1) or learn(*a))
    fit_cv(*wide[:2])
    assert len(calls) == 1


def test_genotypes_get_no_second_view():
    X = np.random.default_rng(0).binomial(2, 0.3, (80, 2000))
    assert sum(recipe.selects for recipe in recipes_for(X)) == 1
