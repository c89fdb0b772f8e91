"""An ensemble judges its sampling by the answers that a user reads, and names a cure that works."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from ebpredict._data.parameters import Settings
from ebpredict._ensemble import report
from ebpredict._posterior.diagnostics import _convergence_problem
from ebpredict._sampler import chains, schedule
from ebpredict._sampler.convergence import inclusion_error
from ebpredict._sampler.draws import Draws
from tests.helpers import fit_classes_cv, fit_cv, fit_survival, wide_data

OUTCOMES = {
    "numbers": lambda X, y, **params: fit_cv(X, y, **params),
    "classes": lambda X, y, **params: fit_classes_cv(X, y > 1, **params),
    "survival": lambda X, y, **params: fit_survival(X, np.c_[np.exp(y / 4), y < 5], **params),
}
every_outcome = pytest.mark.parametrize("fit_any", OUTCOMES.values(), ids=OUTCOMES)


def chain_holding(members):
    draws = Draws.with_room(len(members), len(members), 0)
    return draws._replace(sizes=np.ones(len(members), dtype=int), members=np.array(members))


def test_one_chain_of_four_that_alone_holds_a_feature_gives_an_error_of_a_quarter():
    run = [chain_holding([column] * 40) for column in (0, 0, 0, 5)]
    assert inclusion_error(run, 9) == pytest.approx(0.25)
    # Later columns are outlier indicators, which are no features.
    assert inclusion_error([chain_holding([column] * 40) for column in (7, 8)], 6) == 0


def test_the_noise_of_other_features_does_not_hide_a_feature_that_one_chain_holds():
    # Each chain passes through the same four batches of other columns.
    others = np.repeat(np.arange(1, 41).reshape(4, 10), 10, axis=0)
    run = [
        chain_holding(np.c_[others, np.full(40, own)].ravel())._replace(sizes=np.full(40, 11))
        for own in (0, 0, 0, 50)
    ]
    assert inclusion_error(run, 60) == pytest.approx(0.25)


def test_independent_draws_have_the_binomial_error():
    rng = np.random.default_rng(0)
    runs = ([chain_holding(rng.integers(2, size=400)) for _ in range(4)] for _ in range(100))
    # The larger of two estimates is used, which errs a little high.
    assert 1 < np.mean([inclusion_error(run, 2) for run in runs]) / (0.5 / 40) < 1.25


@every_outcome
@pytest.mark.slow
def test_the_cap_warns_of_the_predictions_and_its_n_draws_is_silent(monkeypatch, wide, fit_any):
    monkeypatch.setattr(schedule, "WORK_CAP", 5e7)
    with pytest.warns(
        ConvergenceWarning, match="predictions have a Monte Carlo error.*tol=1e-05"
    ) as caught:
        capped = fit_any(*wide[:2], tol=1e-5)
    n_draws = int(re.search(r"n_draws=(\d+)", str(caught[0].message))[1])
    longer = fit_any(*wide[:2], tol=1e-5, n_draws=n_draws).diagnostics_
    assert longer["n_draws"] == n_draws
    assert longer["n_steps"] > 2 * capped.diagnostics_["n_steps"]


@every_outcome
def test_too_few_draws_warn_of_the_inclusion_probabilities(fit_any):
    X, y, *_ = wide_data(n=80, p=20)
    # Each chain's one draw holds one or the other of each pair of twins.
    X = np.hstack([X, X[:, :3]])
    with pytest.warns(ConvergenceWarning, match="which features matter.*credible sets.*n_draws="):
        fit_any(X, y, n_draws=4)


@pytest.mark.slow
def test_a_learner_goes_on_until_its_inclusion_probabilities_are_precise(monkeypatch, wide):
    usual = fit_cv(*wide[:2]).diagnostics_["n_steps"]
    monkeypatch.setattr(schedule, "_RHAT_GOAL", 0.0)
    assert fit_cv(*wide[:2]).diagnostics_["n_steps"] == usual
    monkeypatch.setattr(schedule, "_INCLUSION_GOAL", 0.006)
    assert fit_cv(*wide[:2]).diagnostics_["n_steps"] > 2 * usual


@every_outcome
def test_a_bad_n_draws_is_refused(wide, fit_any):
    with pytest.raises(ValueError, match="n_draws"):
        fit_any(*wide[:2], n_draws=0)


def test_the_classifier_passes_on_a_stuck_chain_of_a_weighty_learner(monkeypatch, three):
    def first_is_stuck(run, _):
        return [len(run) == 4 and place == 0 for place in range(len(run))]

    monkeypatch.setattr(chains, "find_stuck", first_is_stuck)
    monkeypatch.setattr(report, "_NOTABLE_WEIGHT", 0.01)
    with pytest.warns(ConvergenceWarning, match=r"'sparse \+ ridge' for the class .*1 of them"):
        fit_classes_cv(*three[:2], n_draws=1000, cv=2)


@pytest.mark.parametrize(
    ("weights", "shares"),
    [([0, 0], [1]), ([0, 0.01], [0.8, 0.2]), ([0, 0.3], [1]), ([0.1, 0.3], [0.25, 0.75])],
)
def test_a_tiny_weight_does_not_decide_whose_posterior_is_reported(weights, shares):
    fit = SimpleNamespace(
        posteriors={0: "raw", 1: "asinh"},
        stack=SimpleNamespace(weights=np.array(weights)),
        task=SimpleNamespace(
            learners=[SimpleNamespace(transform=name) for name in ("guarded", "compressed")]
        ),
    )
    assert [share for share, _ in report._sampled(fit).values()] == pytest.approx(shares)


def test_the_cap_does_not_hide_that_the_chains_disagree():
    run = SimpleNamespace(reached_cap=True, error=0.021, n_stuck=0, rhat=1.8)
    text = _convergence_problem(run, Settings.of({"tol": 0.02}).schedule, "Advice.")
    assert re.fullmatch(r"Sampling reached its cap.* disagree \(R-hat 1.80\).*\. Advice\.", text)
