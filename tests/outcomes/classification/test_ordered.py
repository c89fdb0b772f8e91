"""Ordered classes, against a simulated ordinal probit."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from tests.helpers import fit_classes_cv

GRADES, CUTS = ["none", "mild", "severe", "fatal"], [-1.0, 0.0, 1.0]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(620, 40))
SIGNAL = X[:, 0] - X[:, 1] + X[:, 2]
Y = np.array(GRADES)[np.digitize(SIGNAL + 0.7 * RNG.normal(size=620), CUTS)]
TRUTH = np.diff(ndtr((np.r_[-np.inf, CUTS, np.inf] - SIGNAL[120:, None]) / 0.7))[
    :, np.argsort(GRADES)
]


def loss(model):
    return -np.mean(np.sum(TRUTH * model.predict_log_proba(X[120:]), axis=1))


@pytest.fixture(scope="module")
def model():
    return fit_classes_cv(X[:120], pd.Series(pd.Categorical(Y[:120], GRADES, ordered=True)))


@pytest.fixture(scope="module")
def unordered():
    return fit_classes_cv(X[:120], Y[:120])


def test_the_order_brings_the_loss_near_the_truths(model, unordered):
    best = -np.mean(np.sum(TRUTH * np.log(TRUTH + 1e-300), axis=1))
    assert loss(model) - best < 0.4 * (loss(unordered) - best)
    assert model.classes_.tolist() == sorted(GRADES)
    assert model.weights_.sum() == pytest.approx(1)
    assert "none < mild < severe < fatal" in model.summary()
    ends = model.predict_proba_interval(X[120:])
    assert np.mean((ends[..., 0] <= TRUTH) & (ends[..., 1] >= TRUTH)) > 0.88


def test_the_order_may_be_listed_either_way(model):
    backwards = fit_classes_cv(X[:120], Y[:120], ordered=GRADES[::-1])
    effects = [own.effects(X[:120], [0], label="fatal")["effect"] for own in (model, backwards)]
    assert_allclose(*effects, rtol=0.1)


def test_a_meaningless_order_costs_nothing(unordered):
    shuffled = fit_classes_cv(X[:120], Y[:120], ordered=["mild", "fatal", "none", "severe"])
    assert loss(shuffled) < loss(unordered) + 0.02


@pytest.mark.filterwarnings("ignore:X is unlike")
def test_sets_are_runs_of_neighbours(model):
    sets = model.predict_set(3 * X, 0.99)[:, np.argsort(np.argsort(GRADES))]
    assert (np.abs(np.diff(sets.astype(int), prepend=0, append=0)).sum(axis=1) == 2).all()


@pytest.mark.slow
def test_every_way_to_give_the_order_agrees(model):
    codes = np.array([GRADES.index(label) for label in Y[:120]])
    for y, ordered in [(Y[:120], GRADES), (pl.Series(Y[:120], dtype=pl.Enum(GRADES)), "auto")]:
        found = fit_classes_cv(X[:120], y, ordered=ordered)
        assert_array_equal(found.predict_proba(X), model.predict_proba(X))
    assert_array_equal(fit_classes_cv(X[:120], codes, ordered=True)._model.ordered.ranks, range(4))


def test_explanations_draws_and_saving_follow_the_pooled_model(model):
    found, new = model.explain(X[:20]), X[120:126]
    assert_allclose(found.base_values + found.values.sum(axis=1), model.decision_function(X[:20]))
    effects = model.effects(X[:120], model.credible_sets(X[:120], label="fatal"), label="fatal")
    assert dict(zip(effects["feature"], np.sign(effects["lower"]), strict=True)) == {
        "x0": 1,
        "x1": -1,
        "x2": 1,
    }
    shares = np.mean(model.sample_predictive(new, 10_000, 0)[..., None] == model.classes_, axis=1)
    assert_allclose(shares, model.predict_proba(new), atol=5 * 0.5 / 100)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_proba(new), model.predict_proba(new))


@pytest.mark.slow
def test_weights_groups_gaps_and_forced_columns():
    gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.05, np.nan, X)
    options = {"ordered": GRADES, "groups": np.arange(120) // 2, "always_include": [0]}
    plain = fit_classes_cv(gappy[:120], Y[:120], **options)
    weighted = fit_classes_cv(gappy[:120], Y[:120], np.where(Y[:120] == "none", 5, 1), **options)
    change = weighted.decision_function(gappy[120:]) - plain.decision_function(gappy[120:])
    # The weights also move the columns' means, and so the fills.
    assert np.median(change[:, 2] - change[:, 1]) == pytest.approx(np.log(5), abs=0.2)
    assert np.abs(plain.predict_proba(gappy[120:]) - TRUTH).mean() < 0.07


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ordered": GRADES[1:]}, "lacks the label 'none'"),
        ({"ordered": GRADES * 2}, "each label once"),
        ({"ordered": "yes"}, "ordered must be"),
        ({"ordered": GRADES, "linear": True}, "not linear"),
    ],
)
def test_a_bad_order_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_classes_cv(X[:120], Y[:120], **options)


def test_an_alphabetical_order_gets_a_warning():
    with pytest.warns(UserWarning, match="alphabetical"):
        fit_classes_cv(X[:60, :3], Y[:60], ordered=True)
