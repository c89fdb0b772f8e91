"""A CV estimator's credible set must hold on draws that did not choose its members."""

import pickle
import re
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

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
    (found,) = find_credible_sets(near_copies(spread, p=8)[0], selection, NONE, 0.95, 0.5)
    assert sorted(found.indices) == list(range(8))
    assert found.is_confirmed == is_confirmed


@pytest.mark.parametrize("repeats", [1, 50])
def test_repeated_draws_add_no_effective_ones_and_make_a_set_rough(repeats):
    rng, X = np.random.default_rng(0), near_copies(0.1, p=4)[0]
    sizes, rough = [], []
    for _ in range(30):
        # The four near copies hold 0.96, and a draw always has one other column.
        members = np.c_[
            rng.choice(5, 2000 // repeats, p=[0.24] * 4 + [0.04]),
            rng.integers(5, 50, 2000 // repeats),
        ]
        selection = Selection.of(np.full(2000, 2), members.repeat(repeats, axis=0).ravel(), NONE)
        sizes.append(selection.effective_draws(X.shape[1]))
        found = find_credible_sets(X, selection, NONE, 0.95, 0.5)
        rough += [own.is_rough for own in found if own.probability < 0.965]
    assert np.mean(sizes) == pytest.approx(2000 / repeats, rel=0.15)
    assert set(rough) == {repeats > 1}


def test_a_rough_set_is_given_with_a_warning_that_the_summary_repeats(monkeypatch):
    X, y = near_copies(0.02, p=60, n=150)
    monkeypatch.setattr(Selection, "effective_draws", lambda *_: 20.0)
    model = fit_cv(X, y, n_draws=1000, cv=2)
    with pytest.warns(ConvergenceWarning, match="rests on few draws.*n_draws=20000") as caught:
        (found,) = model.credible_sets(X)
    assert repr(found.names[0]) in str(caught[0].message)
    assert str(caught[0].message) in " ".join(model.summary().split())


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
def test_a_set_from_too_few_draws_is_left_out_and_the_advice_brings_it_back(fit_any):
    X, y = near_copies(0.02, p=60, n=150)
    short = pickle.loads(pickle.dumps(fit_any(X, y, n_draws=40, cv=2)))
    with pytest.warns(ConvergenceWarning, match="1 possible credible set, which is left") as caught:
        assert short.credible_sets(X) == []
    assert "which is left out" in " ".join(short.summary().split())
    assert int(re.search(r"n_draws=(\d+)", str(caught[0].message))[1]) >= 1000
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
