"""Run length, starts, reproducibility and what the user is told."""

import _thread
import signal
import threading

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

from ebpredict import EmpiricalBayesRegressor
from ebpredict._posterior import gaussian
from ebpredict._sampler import schedule
from ebpredict._sampler.chains import ChainRunner
from ebpredict._sampler.draws import State
from ebpredict._sampler.families import Families
from ebpredict._sampler.gaussian_kernel import GaussianKernel
from tests.helpers import (
    LONG_RUN,
    assert_matches_enumeration,
    fit,
    fit_at_limit,
    fit_sparse,
    small_data,
    wide_data,
)


def two_modes(second_noise, n=40, p=10):
    """y is the difference of columns 0 and 1, and of 2 and 3; no column says anything alone.

    Each pair is a mode, and `max_size=2` closes the way between them.
    """
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(n, p)) * 100, rng.normal(size=n)
    noise = 0.1 * rng.normal(size=n)
    X[:, 1], X[:, 3] = X[:, 0] + y + noise, X[:, 2] + y + second_noise * noise
    return X, y


def start_from(monkeypatch, *subsets):
    states = [State(np.array(subset, dtype=np.int64), 0) for subset in subsets]
    monkeypatch.setattr(
        gaussian,
        "starting_states",
        lambda kernel, *args: (states, Families.of_one(kernel.n_columns)),
    )


@pytest.mark.parametrize("tol", [0.035, 0.005])
def test_automatic_run_meets_its_tolerance_across_seeds(tol):
    X, y, X_new = small_data(n=25, p=40)
    models = [fit(X, y, tol=tol, random_state=seed) for seed in range(10)]
    means, stds = np.array([m.predict(X_new, return_std=True) for m in models]).transpose(1, 0, 2)
    assert all(model.diagnostics_["mc_error"] <= tol for model in models)
    spread = np.sqrt(np.mean(means.var(axis=0, ddof=1) / stds.mean(axis=0) ** 2))
    # Ten seeds give a standard deviation to within a quarter.
    assert spread < 1.5 * tol
    assert 0.5 < np.mean([model.diagnostics_["mc_error"] for model in models]) / spread < 2


@pytest.mark.parametrize("ridge_term", [False, True])
def test_automatic_run_matches_enumeration(ridge_term):
    X, y, X_new = small_data(p=7)
    model = fit(X, y, tol=0.002, dense_background=ridge_term)
    oracle = assert_matches_enumeration(model, X, y, X_new, intervals=False)
    assert_allclose((model.predict(X_new) - oracle.mean(X_new)) / oracle.std(X_new), 0, atol=0.01)


def test_automatic_run_is_extended_until_it_is_precise(monkeypatch):
    errors, error_of = [], GaussianKernel.monte_carlo_error

    def inflated(kernel, chains):
        errors.append(6 * error_of(kernel, chains))
        return errors[-1]

    monkeypatch.setattr(GaussianKernel, "monte_carlo_error", inflated)
    model = fit_sparse(*small_data(n=25, p=40)[:2], n_burnin=100)
    assert errors[0] > 0.04 >= errors[-1] == model.diagnostics_["mc_error"]


def test_withholding_the_leading_feature_leaves_the_posterior_exact(monkeypatch):
    X, y, X_new = small_data(coefs=(1.5, -0.4))
    shares, advance = [], ChainRunner.advance

    def watched(runner, phase, n_draws, spacing, withheld=()):
        chains = advance(runner, phase, n_draws, spacing, withheld)
        pairs = zip(chains, withheld, strict=False)
        shares.extend(np.sum(c.members == column) / c.n_draws for c, column in pairs if column == 0)
        return chains

    monkeypatch.setattr(ChainRunner, "advance", watched)
    monkeypatch.setattr(schedule, "_SLOW_MIXING", -1.0)
    monkeypatch.setattr(schedule, "_SEARCH_WORK", 5e6)
    model = fit(X, y, n_draws=LONG_RUN)
    assert_matches_enumeration(model, X, y, X_new)
    assert model.inclusion_probabilities_[0] > 0.95
    assert max(shares) < 0.1


def test_automatic_run_goes_on_while_the_chains_disagree(monkeypatch, wide):
    usual = fit(*wide[:2]).diagnostics_
    monkeypatch.setattr(schedule, "_RHAT_GOAL", (usual["rhat"] + 1) / 2)
    assert fit(*wide[:2]).diagnostics_["n_steps"] > usual["n_steps"]


def test_cap_warns_and_says_what_to_do(monkeypatch, wide):
    monkeypatch.setattr(schedule, "WORK_CAP", 2e8)
    with pytest.warns(ConvergenceWarning, match=r"reached its cap.*Raise tol.*n_draws=\d+"):
        model = fit(*wide[:2], tol=1e-9)
    assert model.diagnostics_["mc_error"] > 1e-9


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize(("n_draws", "n_chains"), [(1, 4), (7, 2), (1001, 4), (500, 1)])
def test_fixed_run_keeps_that_many_draws(wide, n_draws, n_chains):
    model = fit(*wide[:2], n_draws=n_draws, n_chains=n_chains, n_burnin=0)
    counts = model.configuration_weights_ * n_draws
    assert model.diagnostics_["n_draws"] == n_draws
    assert_allclose(counts, np.round(counts))
    assert len(model.diagnostics_["traces"]["size"]) == min(n_chains, n_draws)


def test_burn_in_is_run_and_discarded(wide):
    short, long = (fit(*wide[:2], n_draws=1000, n_burnin=n).diagnostics_ for n in (0, 1000))
    assert long["n_draws"] == short["n_draws"]
    assert long["n_steps"] == pytest.approx(2 * short["n_steps"], rel=0.02)


def test_jumps_weigh_distant_modes_correctly(monkeypatch):
    X, y = two_modes(1.03)
    start_from(monkeypatch, [0, 1], [0, 1], [0, 1], [2, 3])
    model = fit_at_limit(X, y, n_draws=4 * LONG_RUN, max_size=2)
    oracle = assert_matches_enumeration(model, X, y, X[:3])
    assert 0.1 < oracle.inclusion()[2] < 0.9


def test_chains_that_disagree_are_reported(monkeypatch):
    start_from(monkeypatch, [0, 1], [0, 1], [2, 3], [2, 3])
    with pytest.warns(ConvergenceWarning, match=r"chains disagree \(R-hat"):
        fit_at_limit(*two_modes(1.1), n_draws=400, n_burnin=0, max_size=2)


def test_a_stuck_chain_is_never_averaged_in(monkeypatch):
    X, y = two_modes(3.0)
    start_from(monkeypatch, [0, 1], [0, 1], [2, 3], [0, 1])
    with pytest.warns(ConvergenceWarning, match="1 of them stayed.*left out"):
        left_out = fit_at_limit(X, y, n_draws=400, n_burnin=0, max_size=2)
    moved = fit_at_limit(X, y, n_draws=400, max_size=2)
    assert left_out.inclusion_probabilities_[0] == moved.inclusion_probabilities_[0] == 1
    assert (left_out.diagnostics_["n_draws"], moved.diagnostics_["n_draws"]) == (300, 400)


@pytest.mark.parametrize("seed", [0, 18, 35])
def test_finds_25_signals_in_100_rows(seed):
    """The lasso path misses several signals for seeds 18 and 35."""
    noise = np.random.default_rng(seed).normal(size=(300, 501))
    X = lfilter([np.sqrt(1 - 0.2**2)], [1, -0.2], noise[:100, :500])
    model = fit(X, 2 * X[:, :25].sum(axis=1) + noise[:100, 500])
    assert model.inclusion_probabilities_[:25].min() > 0.9


@pytest.mark.parametrize("make_seed", [int, np.random.RandomState, np.random.default_rng])
def test_one_seed_gives_one_result_whatever_n_jobs(wide, make_seed):
    X, y, X_new, _ = wide
    first, second = (fit(X, y, random_state=make_seed(3), n_jobs=jobs) for jobs in (None, 2))
    assert_array_equal(first.predict_interval(X_new), second.predict_interval(X_new))
    assert_array_equal(*(m.sample_predictive(X_new, 9, make_seed(1)) for m in (first, second)))
    assert not np.array_equal(first.coef_, fit(X, y, random_state=make_seed(4)).coef_)


@pytest.mark.slow
def test_worker_processes_give_the_same_result():
    X, y, *_ = wide_data(p=3000)
    with parallel_config(backend="loky"):
        remote = fit(X, y, n_jobs=2, n_draws=400)
    assert_array_equal(remote.coef_, fit(X, y, n_draws=400).coef_)


def test_only_no_seed_follows_the_global_random_state(wide):
    def draws(seed):
        np.random.seed(seed)  # noqa: NPY002
        return fit(*wide[:2], random_state=None).sample_predictive(wide[2], 5)

    assert (draws(0) == draws(0)).all()
    assert (draws(0) != draws(1)).all()
    before = np.random.get_state()  # noqa: NPY002
    fit(*wide[:2]).sample_predictive(wide[2], random_state=0)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_progress_bar_only_when_verbose(wide, capsys):
    fit(*wide[:2])
    assert capsys.readouterr() == ("", "")
    fit(*wide[:2], verbose=True)
    assert f"sampling [{'#' * 30}] 100%" in capsys.readouterr().err


@pytest.fixture
def ctrl_c_enabled():
    """A process started in the background inherits a setting that ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_stops_an_endless_fit(wide, wide_model, ctrl_c_enabled, n_jobs):
    model = EmpiricalBayesRegressor(n_draws=10**10, n_jobs=n_jobs)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(*wide[:2])
    assert not hasattr(model, "n_features_in_")
