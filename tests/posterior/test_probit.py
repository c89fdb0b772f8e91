"""The classifier's probit posterior, against importance sampling that shares no code with it."""

from copy import copy
from itertools import combinations, product
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, log_ndtr, ndtr, ndtri
from scipy.stats import qmc, rankdata

from benchmarks.common.awkward import chained
from ebpredict._data.rows import counts as counting
from ebpredict._model import probit
from ebpredict._posterior import probit as probit_fit
from ebpredict._sampler.draws import State
from ebpredict._sampler.families import Families
from ebpredict._sampler.proposal import Proposal
from tests.helpers import fit_classes
from tests.oracle import with_one

SLABS, TAUS = np.geomspace(0.25, 8, 6), np.geomspace(0.03, 1000, 12)[:8]
N_DRAWS = 60_000


def orthant(covariance, signs, uniforms):
    """P(z has these signs), and P(that, and each later z is above 0), by sequential sampling."""
    n = len(signs)
    root = np.linalg.cholesky(covariance)
    normals, weights = np.zeros((n, uniforms.shape[1])), np.ones(uniforms.shape[1])
    for i, sign in enumerate(signs):
        mass = ndtr(sign * (root[i, :n] @ normals) / root[i, i])
        normals[i], weights = -sign * ndtri(np.maximum(mass * uniforms[i], 1e-300)), weights * mass
    later = ndtr(root[n:, :n] @ normals / np.linalg.norm(root[n:, n:], axis=1)[:, None])
    return weights.mean(), (later * weights).mean(axis=1)


def posterior(model, X, y, X_new, sizes=None):
    """The inclusion probabilities of the candidates, and the new rows' probabilities."""
    n, forced = len(y), model.always_include or []
    # The rows nearest the other class go first, which makes the importance weights even.
    order = np.argsort(
        (2 * y - 1) * (with_one(X) @ np.linalg.lstsq(with_one(X), y - 0.5, rcond=None)[0])
    )
    rows, y = np.vstack([X[order], X_new]), y[order]
    fixed = np.column_stack([np.ones(len(rows)), rows[:, forced]])
    fixed = fixed @ np.linalg.inv(np.linalg.qr(fixed[:n])[1])
    Z = np.delete(rows, forced, axis=1)
    Z = Z - fixed @ fixed[:n].T @ Z[:n]
    Z, p = Z / np.sqrt(np.mean(Z[:n] ** 2, axis=0)), Z.shape[1]
    uniforms = qmc.Sobol(n, seed=0).random(4096).T
    levels = [(0.0, 1.0)] + [(tau, 1 / len(TAUS)) for tau in TAUS] * model.dense_background
    subsets = [list(s) for size in sizes or range(p + 1) for s in combinations(range(p), size)]
    total, inclusion, probabilities = 0.0, np.zeros(p), np.zeros(len(X_new))
    for (tau, mass), slab, subset in product(levels, SLABS, subsets):
        allowed = SLABS[SLABS * len(subset) < 1.01 * probit.MOST_SIGNAL]
        if slab not in allowed:
            continue
        V, held = np.eye(len(rows)) + tau / p * Z @ Z.T, Z[:, subset]
        information = held[:n].T @ np.linalg.solve(V[:n, :n], held[:n])
        covariance = V + n * slab * held @ np.linalg.solve(information, held.T)
        covariance += n * (1 + tau) * fixed * ([100] + [4] * len(forced)) @ fixed.T
        evidence, joint = orthant(covariance, 2 * y - 1, uniforms)
        prior = mass / len(allowed) / comb(p, len(subset)) / (model.c * p**model.a) ** len(subset)
        prior *= np.prod(np.array(model.prior_weights or [1] * p)[subset])
        total, probabilities = total + prior * evidence, probabilities + prior * joint
        inclusion[subset] += prior * evidence
    return inclusion / total, probabilities / total


@pytest.mark.parametrize(
    ("params", "duplicates"),
    [
        ({"dense_background": False}, 0),
        ({"dense_background": True}, 0),
        ({"dense_background": False, "always_include": [2], "c": 0.7}, 3),
        ({"dense_background": True, "always_include": [2], "a": 0.5}, 3),
    ],
    ids=str,
)
def test_matches_importance_sampling(monkeypatch, params, duplicates):
    # As a table, in which duplicates count in full.
    monkeypatch.setattr(counting, "_MIXED", 0.0)
    # A lower limit on the signal binds among so few columns.
    monkeypatch.setattr(probit, "MOST_SIGNAL", 1.5 if duplicates else 16.0)
    rng = np.random.default_rng(3)
    # Evenly spaced values have no tails for the asinh to shorten.
    X = np.column_stack([rng.permutation(14) for _ in range(3)]) * [1.0, 0.1, 30.0]
    y = (X[:, 0] - 6 * X[:, 1] + 2.5 * rng.normal(size=14) > 3.5).astype(int)
    X, y = np.vstack([X, X[:duplicates]]), np.append(y, y[:duplicates])
    X_new = X[:5] * [0.7, 1.2, 1]
    model = fit_classes(X, y, n_draws=N_DRAWS, linear=False, **params)
    probabilities = posterior(model, X, y, X_new)[1]
    inclusion = posterior(copy(model).set_params(dense_background=False), X, y, X_new)[0]

    # Four standard errors, if a fifth of the draws are independent.
    tolerance = 4 * 0.5 / np.sqrt(N_DRAWS / 5)
    assert ((inclusion > 0.1) & (inclusion < 0.9)).any()
    assert_allclose(model.inclusion_probabilities_[: len(inclusion)], inclusion, atol=tolerance)
    assert_allclose(model.predict_proba(X_new)[:, 1], probabilities, atol=tolerance / 2)


@pytest.mark.filterwarnings("ignore:.*size limit")
@pytest.mark.parametrize(
    ("params", "duplicates"),
    [
        ({"dense_background": False, "max_size": 1}, 3),
        ({"dense_background": True, "max_size": 2, "prior_weights": [1, 3, 1, 0.5]}, 0),
        ({"dense_background": True, "max_size": 2, "always_include": [3]}, 3),
    ],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.usefixtures("unadjusted")
def test_swaps_alone_keep_the_posterior(monkeypatch, params, duplicates):
    """A tiny c holds the size at its limit, and no other move proposes a column."""
    usual, none = Proposal.informed_by, np.empty(0, dtype=np.int32)

    def idle(*given):
        found = usual(*given)
        return found._replace(column_table=none, jumps=found.jumps._replace(share=0.0))

    monkeypatch.setattr(Proposal, "informed_by", idle)
    monkeypatch.setattr(counting, "_MIXED", 0.0)
    start = (
        [State(np.arange(params["max_size"]))] * 4,
        Families.of_one(4 - len(params.get("always_include", []))),
    )
    monkeypatch.setattr(probit_fit, "_starts", lambda *_: start)
    rng = np.random.default_rng(1)
    order = np.arange(14.0)
    # Evenly spaced columns, which follow the labels more or less closely, in either direction.
    X = np.column_stack([rankdata(order + rng.normal(0, sd, 14)) for sd in (1, 2, 4, 12)])
    X, y = X * [1, -1, 1, 1], (order > 6).astype(int)
    X, y = np.vstack([X, X[:duplicates]]), np.append(y, y[:duplicates])
    model = fit_classes(X, y, n_draws=2 * N_DRAWS, c=1e-12, **params)
    inclusion = posterior(model, X, y, X[:1], [params["max_size"]])[0]
    assert ((inclusion > 0.1) & (inclusion < 0.9)).sum() > 1
    # Four standard errors, if one draw in twenty is independent.
    tolerance = 4 * 0.5 / np.sqrt(2 * N_DRAWS / 20)
    assert_allclose(
        model._draws.selection(none).inclusion(4)[: len(inclusion)], inclusion, atol=tolerance
    )


def test_features_that_separate_the_classes_equally_share_their_probability():
    """Four columns hold the same values within each class, in another order."""
    rng, y = np.random.default_rng(0), np.repeat([0, 1], 40)
    X, values = rng.normal(size=(80, 300)), rng.normal([[0], [5]], size=(2, 40))
    X[:, :4] = np.column_stack([rng.permuted(values, axis=1).ravel() for _ in range(4)])
    found = fit_classes(X, y, n_draws=4000, dense_background=False).inclusion_probabilities_
    assert_allclose(found[:4], found[:4].mean(), atol=0.1)


@pytest.mark.parametrize("scale", [1.0, 2.6])
def test_fractions_are_powers_of_the_likelihood(scale):
    """Soft labels on one forced column, against a grid over the intercept and the slope."""
    x = np.linspace(-2, 2, 30)
    soft = np.clip(ndtr(0.3 + 0.7 * x), 0.1, 0.9)
    X, y, weights = np.tile(x, 2)[:, None], np.repeat([0, 1], 30), scale * np.r_[1 - soft, soft]
    model = fit_classes(X, y, weights, always_include=[0], n_draws=20_000, linear=False)

    intercepts, slopes = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-2, 3, 200)] * 2))
    predictors = intercepts[:, None] + slopes[:, None] * X[:, 0]
    logs = log_ndtr((2 * y - 1) * predictors) @ weights - intercepts**2 / 200
    masses = np.exp(logs - logs.max() - (slopes * x.std()) ** 2 / 8)
    masses /= masses.sum()
    assert_allclose(model.predict_proba(X)[:, 1], masses @ ndtr(predictors), atol=0.015)
    spread = np.sqrt(np.cov(slopes, aweights=masses, ddof=0))
    # Seeing a label at random is a little noisier than its power.
    assert 0.95 < model.sample_coef(20_000, 0).std() / 1.702 / spread < 1.3


def test_signals_that_only_work_together_are_found_among_thousands():
    """Started with no feature, the chains miss these three in nearly every run."""
    rng = np.random.default_rng([100, 5000, 3, 19])
    X, signals = chained(rng, 1100, 5000, 0.5), rng.choice(5000, 3, replace=False)
    truth = expit(X[:100, signals] @ rng.choice([-2.0, 2.0], 3))
    model = fit_classes(X[:100], rng.random(100) < truth, random_state=200, tol=0.03)
    assert model.inclusion_probabilities_[signals].min() > 0.8
