"""What must hold for every estimator. A new one joins by adding a line to ESTIMATORS.

The data are wide, with a clear signal. A model's *skill* is its expected log score on new rows,
scaled so that knowing nothing of X gives 0 and knowing the truth gives 1. That punishes false
confidence as well as a lost signal.
"""

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pytest
from scipy import special, stats
from sklearn.utils.validation import has_fit_parameter

import ebpredict


class Numbers:
    """Three signals, and noise of variance 1."""

    coefs = (2.0, -2.0, 1.5)

    def truth(self, X):
        return X[:, :3] @ self.coefs

    def draw(self, rng, truth):
        return rng.normal(truth)

    def skill(self, model, X, truth):
        noise = truth.std() / np.linalg.norm(self.coefs)
        y = np.random.default_rng(0).normal(truth, noise)
        best, blind = stats.norm.logpdf(y, truth, noise), stats.norm.logpdf(y, y.mean(), y.std())
        return np.mean(model.log_predictive_density(X, y) - blind) / np.mean(best - blind)

    def relabel(self, task):
        return replace(task, y=7 - 1e-5 * task.y, truth=7 - 1e-5 * task.truth)

    def confidence(self, model, X, y):
        """The share of the variance of y that the model claims to explain."""
        mean, std = model.predict(X, return_std=True)
        return max(np.mean((mean - y.mean()) ** 2) / y.var(), 1 - np.mean(std**2) / y.var())


@dataclass(frozen=True)
class Classes:
    """Each class has a feature of its own, in a softmax."""

    count: int

    def truth(self, X):
        return special.softmax(3 * X[:, : self.count], axis=1)

    def draw(self, rng, truth):
        return np.sum(truth.cumsum(axis=1) < rng.random((len(truth), 1)), axis=1)

    def skill(self, model, X, truth):
        best, blind = np.log(truth), np.log(truth.mean(axis=0))
        said = model.predict_log_proba(X)
        return np.sum(truth * (said - blind)) / np.sum(truth * (best - blind))

    def relabel(self, task):
        return replace(task, y=self.count - 1 - task.y, truth=task.truth[:, ::-1])

    def confidence(self, model, X, y):
        shares = np.bincount(y) / len(y)
        return np.mean((model.predict_proba(X) - shares) ** 2 / (shares * (1 - shares)))


@dataclass(frozen=True)
class Lifetimes:
    """Three signals in the log hazard. A fifth of the rows are censored."""

    def truth(self, X):
        """The survival at a time of 1."""
        return np.exp(-np.exp(X[:, :3] @ [1.5, -1.5, 1.2]))

    def draw(self, rng, truth):
        due = rng.exponential(-1 / np.log(np.clip(truth, 1e-300, 1 - 1e-16)))
        leaves = rng.lognormal(2.5, size=len(due))
        return np.column_stack([np.minimum(due, leaves), due <= leaves])

    def skill(self, model, X, truth):
        said = np.clip(model.predict_survival(X, [1]), 1e-12, 1 - 1e-12)[:, 0]
        best, blind, own = (
            np.sum(special.xlogy(truth, p) + special.xlogy(1 - truth, 1 - p))
            for p in (truth, truth.mean(), said)
        )
        return (own - blind) / (best - blind)

    def relabel(self, task):
        return replace(task, y=task.y[:, ::-1] ** 3)

    def confidence(self, model, X, y):
        share = 1 - stats.ecdf(
            stats.CensoredData.right_censored(y[:, 0], y[:, 1] == 0)
        ).cdf.evaluate(1)
        return np.mean((model.predict_survival(X, [1]) - share) ** 2) / (share * (1 - share))


ESTIMATORS = {
    "regressor": (ebpredict.EmpiricalBayesRegressor, Numbers()),
    "regressor CV": (ebpredict.EmpiricalBayesRegressorCV, Numbers()),
    "classifier": (ebpredict.EmpiricalBayesClassifier, Classes(2)),
    "classifier CV": (partial(ebpredict.EmpiricalBayesClassifierCV, tol=0.03), Classes(3)),
    "survival CV": (ebpredict.EmpiricalBayesSurvivalCV, Lifetimes()),
}
N_ROWS, N_FEATURES, SEEDS = 150, 200, range(2)
# A fit that has lost one of its signals has a skill below 0.5.
LEAST_SKILL, MOST_LOST = 0.7, 0.1


@dataclass(frozen=True)
class Task:
    X: np.ndarray
    y: np.ndarray
    X_new: np.ndarray
    truth: np.ndarray
    about_rows: dict = field(default_factory=dict)
    params: dict = field(default_factory=dict)

    def rows(self, chosen):
        return replace(self, X=self.X[chosen], y=self.y[chosen])

    def columns(self, change):
        return replace(self, X=change(self.X), X_new=change(self.X_new))

    def given(self, **about_rows):
        return replace(self, about_rows=about_rows)


def make_task(name, seed):
    outcome, rng = ESTIMATORS[name][1], np.random.default_rng(seed)
    X, X_new = np.split(rng.normal(size=(N_ROWS + 500, N_FEATURES)), [N_ROWS])
    return Task(X, outcome.draw(rng, outcome.truth(X)), X_new, outcome.truth(X_new))


def fitted(name, task):
    kind = ESTIMATORS[name][0]
    if not all(has_fit_parameter(kind(), option) for option in task.about_rows):
        pytest.skip(f"The {name} takes no {', '.join(task.about_rows)}.")
    return kind(random_state=0, **task.params).fit(task.X, task.y, **task.about_rows)


def skill(name, task):
    return ESTIMATORS[name][1].skill(fitted(name, task), task.X_new, task.truth)


@cache
def usual_skill(name, seed):
    return skill(name, make_task(name, seed))


def over(cases, slow=()):
    """Parametrise a test by every estimator and case. The estimators in `slow` get that marker."""
    marks = {name: [pytest.mark.slow] * (name in slow) for name in ESTIMATORS}
    pairs = [pytest.param(name, case, marks=marks[name]) for name in ESTIMATORS for case in cases]
    return pytest.mark.parametrize(("name", "case"), pairs)


RNG = np.random.default_rng(0)
DRAWN, UNEVEN = RNG.integers(N_ROWS, size=N_ROWS), RNG.uniform(0.2, 1.8, N_ROWS)
ROW_ORDER, COLUMN_ORDER = RNG.permutation(N_ROWS), RNG.permutation(N_FEATURES)
UNITS = RNG.choice([-1, 1], N_FEATURES) * 10 ** RNG.uniform(-6, 6, N_FEATURES)
CHANGES = {
    "doubled weights": lambda task: task.given(sample_weight=np.full(N_ROWS, 2)),
    "bootstrap sample": lambda task: task.rows(DRAWN),
    "uneven weights": lambda task: task.given(sample_weight=UNEVEN / UNEVEN.mean()),
    "rows reordered": lambda task: task.rows(ROW_ORDER),
    "columns reordered": lambda task: task.columns(lambda X: X[:, COLUMN_ORDER]),
    "other units": lambda task: task.columns(lambda X: (X + 50) * UNITS),
    "duplicated columns": lambda task: task.columns(lambda X: np.hstack([X, X])),
    "a group for each row": lambda task: task.given(groups=np.arange(N_ROWS)),
}


@over(
    [*CHANGES, "y relabelled"], slow=["regressor CV", "classifier", "classifier CV", "survival CV"]
)
def test_held_out_accuracy_survives(name, case):
    skills, references = [], []
    for seed in SEEDS:
        task = make_task(name, seed)
        change = CHANGES.get(case, ESTIMATORS[name][1].relabel)
        skills.append(skill(name, change(task)))
        if case == "bootstrap sample":
            references.append(skill(name, task.rows(np.unique(DRAWN))))
        else:
            references.append(usual_skill(name, seed))
    assert np.mean(skills) > max(LEAST_SKILL, np.mean(references) - MOST_LOST)


NOISE = {
    "noise": lambda task: task,
    "noise with doubled weights": CHANGES["doubled weights"],
    "noise in a bootstrap sample": CHANGES["bootstrap sample"],
    "noise with a forced column": lambda task: replace(task, params={"always_include": [0]}),
}


@over(NOISE, slow=["classifier CV", "survival CV"])
def test_pure_noise_gives_no_finding_and_no_confidence(name, case):
    for seed in SEEDS:
        task = NOISE[case](make_task(name, seed).columns(lambda X: X[:, 10:]))
        model = fitted(name, task)
        assert model.credible_sets(task.X) == []
        assert ESTIMATORS[name][1].confidence(model, task.X_new, task.y) < 0.15


ROUGH = {
    "constant columns": lambda task: task.columns(lambda X: X * (np.arange(20) % 2)),
    "no column varies": lambda task: task.columns(np.zeros_like),
    "huge values": lambda task: task.columns(lambda X: X * 1e150),
    "tiny values": lambda task: task.columns(lambda X: X * 1e-150),
    "wild new rows": lambda task: replace(task, X_new=task.X_new * 1e12),
    "eight rows": lambda task: task.rows(slice(8)),
    "weights of zero": lambda task: task.given(sample_weight=np.arange(40) % 2),
    "weights far apart": lambda task: task.given(sample_weight=np.geomspace(1e-9, 300, 40)),
    "one group": lambda task: task.given(groups=np.zeros(40)),
    "two groups": lambda task: task.given(groups=np.arange(40) % 2),
}


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@over(ROUGH, slow=["classifier CV"])
def test_no_warning_of_numpy_escapes(name, case):
    task = ROUGH[case](make_task(name, 0).rows(slice(40)).columns(lambda X: X[:, :20]))
    model = fitted(name, task)
    assert np.isfinite(ESTIMATORS[name][1].skill(model, task.X_new[:50], task.truth[:50]))
    draws = model.sample_predictive(task.X_new[:5], 10, 0)
    # A time beyond the follow-up is infinite.
    assert (np.isfinite(draws) | (np.isposinf(draws) & (task.y.ndim == 2))).all()
    assert all(found.probability >= 0.95 for found in model.credible_sets(task.X))
    assert "nan" not in model.summary().partition("inclusion")[2]
