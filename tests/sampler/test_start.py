"""Modes and signals that a start from the lasso alone would lose."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks.common import awkward
from ebpredict._sampler import start
from ebpredict._sampler.convergence import find_stuck
from ebpredict._sampler.draws import Draws
from ebpredict._sampler.probit_kernel import ProbitKernel
from tests.helpers import fit, fit_classes, fit_sparse
from tests.oracle import Oracle


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_mode_of_many_improbable_configurations_gets_its_share(seed):
    case = awkward.parts_or_total(seed)
    model = fit_sparse(case.X, case.y)
    oracle = Oracle(model, case.X[:, ::30], case.y)
    # From the prior on 9 columns to that on 241, of which each part is 30.
    sizes = np.array([len(c.subset) for c in oracle.components])
    has_total = np.array([8 in c.subset for c in oracle.components])
    ratios = np.cumprod([1, *((9 - s) / (241 - s) * (9 / 241) ** model.a for s in range(9))])
    masses = oracle.weights * ratios[sizes] * 30.0 ** (sizes - has_total)
    expected = masses @ has_total / masses.sum()
    assert model.inclusion_probabilities_[240] == pytest.approx(expected, abs=0.1)


def test_chains_are_compared_by_the_mass_of_their_modes():
    def chain(members, log_weight):
        draws = Draws.with_room(1, len(members), 0)
        draws.sizes[:], draws.members[:], draws.log_weights[:] = len(members), members, log_weight
        return draws

    chains = [chain([0], 0.0), chain(range(1, 9), -25.0)]
    assert find_stuck(chains, np.log([1] + [30] * 8)) == [False, False]
    assert find_stuck(chains, np.zeros(9)) == [False, True]


@pytest.mark.parametrize(("seed", "sizes"), [(1, "equal"), (0, "mixed signs")])
def test_scattered_signals_are_found_or_their_loss_is_reported(monkeypatch, seed, sizes):
    case = awkward.scattered(seed, sizes=sizes)
    assert fit_sparse(case.X, case.y).inclusion_probabilities_[case.facts["signals"]].min() > 0.9
    monkeypatch.setattr(start, "_search", lambda *args: [])
    with pytest.warns(ConvergenceWarning, match="probably missed signals"):
        fit_sparse(case.X, case.y)


def test_a_known_noise_variance_does_not_hide_the_ridge_term():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 1000))
    y = X @ rng.normal(size=1000) / 7 + 2 * X[:, 0] + rng.normal(size=150)
    model = fit(X, y, sigma2=1.0, dense_background=True, n_draws=400)
    assert model.inclusion_probabilities_.sum() < 4
    assert model.background_share_ > 0.5


def test_a_single_chain_keeps_a_start_that_gains_from_the_ridge_term():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(400, 800))
    coef = (np.arange(800) < 58) * (0.88 / 58) ** 0.5 + rng.normal(size=800) * (0.09 / 800) ** 0.5
    y = X @ coef + 0.03**0.5 * rng.normal(size=400)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = fit(X, y, dense_background=True, n_chains=1, n_draws=40)
    assert model.inclusion_probabilities_[:58].mean() > 0.9


def blocks_and_signals():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(150, 6))
    X = np.repeat(factors, 10, axis=1) + 0.05 * rng.normal(size=(150, 60))
    X = np.hstack([X, rng.normal(size=(150, 4))])
    return X, 1.2 * X[:, 0] - X[:, 30] + 0.6 * X[:, 60] + 0.5 * X[:, 61] + rng.normal(size=150)


def test_one_probit_chain_starts_at_the_ridge_term_only_if_that_fits(monkeypatch, labelled):
    last_starts, start_from = [], ProbitKernel.start_from
    monkeypatch.setattr(
        ProbitKernel, "start_from", lambda *a: last_starts.append(a[1]) or start_from(*a)
    )
    X, y = blocks_and_signals()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit_classes(X, y > 0, n_draws=40)
        # The first four are of the run without the ridge term.
        assert [len(own.members) > 0 for own in last_starts[4:]] == [True, True, True, False]
        assert last_starts[-1].level > 0
        fit_classes(labelled[0], labelled[0][:, 0] > 0, n_draws=40)
    assert all(0 in own.members for own in last_starts[8:])
