"""A CV estimator's credible set must hold on draws that did not choose its members."""

import pickle
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.common.awkward import chained
from ebpredict._mixture.credible_sets import find_credible_sets
from ebpredict._mixture.selection import Selection
from ebpredict._sampler import schedule
from tests.helpers import fit_classes_cv, fit_cv, fit_survival

NONE = np.empty(0, dtype=int)


def near_copies(spread, p=100, n=60):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=n)
    X = np.hstack([shared[:, None] + spread * rng.normal(size=(n, p)), rng.normal(size=(n, 900))])
    return X, 4 * shared + rng.normal(size=n)


def test_each_quarter_of_the_draws_has_its_own_probabilities():
    # The draws are {3}, {}, {3, 5}, {5, 3}, {3}, {3}, {5} and {3}, and -1 is no feature.
    features = np.array([3, -1, 3, 5, 5, 3, 3, 3, -1, 5, 3])
    found = Selection.of(np.array([1, 1, 2, 2, 1, 2, 1, 1]), features, np.array([4]))
    assert [own.tolist() for own in found.sets] == [[3, 4], [3, 4, 5], [4], [4, 5]]
    assert_allclose(found.weights, [0.5, 0.25, 0.125, 0.125])
    assert_allclose(2 * found.quarters, [[1, 0, 1, 0], [0, 2, 0, 0], [2, 0, 0, 0], [1, 0, 0, 1]])


@pytest.mark.parametrize(
    ("spread", "members", "is_confirmed"),
    [
        (0.1, np.tile(np.arange(8), 20), True),
        (0.1, np.repeat(np.arange(8), 20), False),
        (0.0, np.repeat(np.arange(8), 20), True),
    ],
    ids=["every chain sees all", "each chain sees its own", "its own duplicates"],
)
def test_a_set_is_confirmed_if_the_chains_share_its_members(spread, members, is_confirmed):
    selection = Selection.of(np.ones(160, dtype=int), members, NONE)
    sets = find_credible_sets(near_copies(spread, p=8)[0], selection, NONE, 0.95, 0.5)
    assert [sorted(found.indices) for found in sets] == [list(range(8))] * is_confirmed


@pytest.mark.parametrize(("others", "size"), [([3, 3, 3, 3], 1), ([1, 8, 1, 2], 2)])
def test_a_set_grows_if_the_chains_differ(others, size):
    members = 1 * (np.arange(100) < np.array(others)[:, None]).ravel()
    selection = Selection.of(np.ones(400, dtype=int), members, NONE)
    (found,) = find_credible_sets(near_copies(0.1, p=4)[0], selection, NONE, 0.95, 0.5)
    assert len(found.indices) == size


@pytest.mark.filterwarnings("ignore:The chains disagree about which features")
@pytest.mark.parametrize(
    "fit_any",
    [
        fit_cv,
        lambda X, y, **params: fit_classes_cv(X, y > 0, **params),
        lambda X, y, **params: fit_survival(X, np.c_[np.exp(y / 4), y < 5], **params),
    ],
    ids=["numbers", "classes", "survival"],
)
def test_a_set_from_too_few_draws_is_left_out_and_a_longer_run_brings_it_back(fit_any):
    X, y = near_copies(0.02, p=60, n=150)
    short = pickle.loads(pickle.dumps(fit_any(X, y, n_draws=40, cv=2)))
    assert short.credible_sets(X) == []
    (found,) = fit_any(X, y, n_draws=1000, cv=2).credible_sets(X)
    assert set(found.indices) <= set(range(60))


def test_only_a_run_with_a_set_goes_on_and_its_sets_hold_under_other_seeds(monkeypatch):
    rng = np.random.default_rng(0)
    X = chained(rng, 60, 600, 0.999)
    y, noise = 4 * (X[:, 100] - X[:, 300] + X[:, 500]) + rng.normal(size=60), rng.normal(size=60)
    models, idle = [fit_cv(X, y, random_state=seed) for seed in range(3)], fit_cv(X, noise)
    held = [
        other.effects(X[:5], model.credible_sets(X))["inclusion_probability"]
        for model, other in permutations(models, 2)
    ]
    assert np.concatenate(held).min() > 0.8
    monkeypatch.setattr(schedule, "_SET_SWEEPS", 0)
    assert fit_cv(X, y).diagnostics_["n_steps"] < models[0].diagnostics_["n_steps"] / 3
    assert fit_cv(X, noise).diagnostics_["n_steps"] == idle.diagnostics_["n_steps"]
