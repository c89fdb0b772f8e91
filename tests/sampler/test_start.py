"""Modes and signals that a start from the lasso alone would lose."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks.common import awkward
from ebpredict._sampler import start
from ebpredict._sampler.convergence import find_stuck
from ebpredict._sampler.draws import Draws
from tests.helpers import fit
from tests.oracle import Oracle


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_mode_of_many_improbable_configurations_gets_its_share(seed):
    case = awkward.parts_or_total(seed)
    model = fit(case.X, case.y)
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
    assert fit(case.X, case.y).inclusion_probabilities_[case.facts["signals"]].min() > 0.9
    monkeypatch.setattr(start, "_search", lambda *args: [])
    with pytest.warns(ConvergenceWarning, match="probably missed signals"):
        fit(case.X, case.y)


def test_a_known_noise_variance_does_not_hide_the_ridge_term():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 300))
    y = X @ rng.normal(size=300) / 5.5 + 2 * X[:, 0] + rng.normal(size=200)
    model = fit(X, y, sigma2=1.0, dense_background=True, n_draws=400)
    assert model.inclusion_probabilities_.sum() < 4
    assert model.background_share_ > 0.5
