"""The cells of the grid: each kind of outcome with each kind of rows, and how a cell is judged.

Every outcome is a function of a latent z = signal + standard normal noise. Rows come in batches of
five, which matter only where an outcome or a kind of rows says so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri
from sklearn.model_selection import KFold

from ebpredict import (
    EmpiricalBayesClassifierCV,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesSurvivalCV,
)

N_ROWS, N_NEW, BATCH = 120, 400, 5
SETTINGS = [(signal, p) for signal in ("sparse", "dense", "none") for p in (10, 150)]
# The mean over a cell's fits must lie within these.
LIMITS = {
    "loss": (0.0, 1.03),  # over that of a model with no features
    "bias": (-0.1, 0.1),  # in standard deviations of the outcome
    "coverage": (0.88, 1.0),
    "false sets": (0.0, 0.25),  # in one fit
    "flattery": (-np.inf, 0.05),  # the out-of-fold skill less that on new rows
}
# A signal, and a column that is one only where the signal is dense.
_CATEGORIES = [1, 8]
_NOISE = ndtri((np.arange(200) + 0.5) / 200)


class Number(NamedTuple):
    """`observe` takes z, and a uniform variate for each row's batch and for the row itself."""

    observe: Callable[..., np.ndarray]
    mean_given_z: Callable[[np.ndarray], np.ndarray] | None = None
    bounds: tuple[float, float] | None = None

    def estimator(self, **params):
        return EmpiricalBayesRegressorCV(bounds=self.bounds, **params)

    def is_oversampled(self, y):
        return y > np.quantile(y, 0.7)

    def judge(self, model, y, weights, X_new, y_new, signal):
        z = signal[:, None] + _NOISE
        truth = (self.mean_given_z(z) if self.mean_given_z else self.observe(z, 0.5, 0.5)).mean(1)
        mean, (lower, upper) = model.predict(X_new), model.predict_interval(X_new).T
        noise, blind = np.mean((y_new - truth) ** 2), np.average(y, weights=weights)
        error, blind_error = (noise + np.mean((own - truth) ** 2) for own in (mean, blind))
        return {
            "loss": error / blind_error,
            "bias": np.mean(mean - truth) / y_new.std(),
            "coverage": np.mean((lower <= y_new) & (y_new <= upper)),
            "flattery": model.diagnostics_["cv_r2"] - (1 - error / (noise + truth.var())),
        }


class Classes(NamedTuple):
    cuts: tuple[float, ...]
    ordered: bool = False

    def estimator(self, **params):
        return EmpiricalBayesClassifierCV(ordered=self.ordered, **params)

    def observe(self, z, batch, own):
        return np.digitize(z, self.cuts)

    def is_oversampled(self, y):
        return y == len(self.cuts)

    def judge(self, model, y, weights, X_new, y_new, signal):
        truth = np.diff(ndtr(np.r_[-np.inf, self.cuts, np.inf] - signal[:, None]))
        said, ends = model.predict_proba(X_new), model.predict_proba_interval(X_new)
        blind, shares = np.bincount(y, weights) / weights.sum(), truth.mean(axis=0)
        loss, blind_loss, entropy = (-np.mean(truth * np.log(p)) for p in (said, blind, shares))
        shown, found = truth[:, 1] if ends.ndim == 2 else truth, model.diagnostics_
        return {
            "loss": loss / blind_loss,
            "bias": np.mean(said - truth, axis=0)[-1] / np.sqrt(shares[-1] * (1 - shares[-1])),
            "coverage": np.mean((ends[..., 0] <= shown) & (shown <= ends[..., 1])),
            "flattery": loss / entropy - found["cv_log_loss"] / found["baseline_log_loss"],
        }


class Survival(NamedTuple):
    """The time is exp(-z). `follow` takes that and the two uniform variates, and gives two ends.

    With `strata`, the last column is a centre, and in the second centre the time is cubed.
    """

    follow: Callable[..., tuple[np.ndarray, np.ndarray]]
    options: tuple[tuple[str, Any], ...] = ()
    times = np.array([0.5, 1.0])

    def estimator(self, **params):
        return EmpiricalBayesSurvivalCV(**dict(self.options), **params)

    def powers(self, X):
        return 1 + 2 * X[:, -1].astype(float) if "strata" in dict(self.options) else np.ones(len(X))

    def observe(self, z, batch, own):
        due, leaves = self.follow(np.exp(-z), batch, own)
        return np.column_stack([np.minimum(due, leaves), due <= leaves])

    def is_oversampled(self, y):
        return y[:, 1] == 1

    def judge(self, model, y, weights, X_new, y_new, signal):
        truth = ndtr(-np.log(self.times) / self.powers(X_new)[:, None] - signal[:, None])
        said, ends = (
            f(X_new, self.times) for f in (model.predict_survival, model.predict_survival_interval)
        )
        events = np.unique(y[y[:, 1] == 1, 0])[:, None]
        hazards = (y[:, 0] == events) @ (weights * y[:, 1]) / ((y[:, 0] >= events) @ weights)
        blind = np.prod(1 - hazards[:, None] * (events <= self.times), axis=0)
        brier, blind_brier = (
            np.mean(truth * (1 - truth) + (p - truth) ** 2) for p in (said, blind)
        )
        return {
            "loss": brier / blind_brier,
            "bias": np.mean(said - truth) / np.sqrt(truth.mean() * (1 - truth.mean())),
            "coverage": np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1])),
            "flattery": model.diagnostics_["cv_concordance"] - model.score(X_new, y_new),
        }


def _independent(due, batch, own):
    return due, 2.5 * own


def _rate(z):
    return np.exp(0.5 + z / 2)


OUTCOMES: dict[str, Any] = {
    "normal": Number(lambda z, batch, own: z),
    "skewed": Number(lambda z, batch, own: np.exp(z / 2)),
    "detection limit": Number(lambda z, batch, own: np.maximum(z, 0.0)),
    "a limit for each batch": Number(lambda z, batch, own: np.maximum(z, 0.2 * (batch - 0.5))),
    "ceiling": Number(lambda z, batch, own: np.minimum(z, 0.5)),
    "counts": Number(lambda z, batch, own: stats.poisson.ppf(own, _rate(z)), _rate),
    "ratings": Number(lambda z, batch, own: 1.0 + np.digitize(z, [-1.5, -0.5, 0.5, 1.5])),
    "two classes": Classes((0.4,)),
    "three classes": Classes((-0.6, 0.6)),
    "independent censoring": Survival(_independent),
    "shared censoring": Survival(lambda due, batch, own: (due, 0.2 + 2 * batch)),
    "discrete censoring": Survival(
        lambda due, batch, own: (np.ceil(4 * due) / 4, np.ceil(8 * own) / 4)
    ),
    "forced covariates": Survival(_independent, (("always_include", (0, 8, 9)),)),
    "strata": Survival(_independent, (("strata", -1),)),
    "proportions": Number(lambda z, batch, own: ndtr(0.8 * z), bounds=(0, 1)),
    "ordered grades": Classes((-0.9, 0.0, 0.9), ordered=True),
}
ROWS = [
    "plain",
    "groups with no effect",
    "groups with an effect",
    "replicates",
    "bootstrap sample",
    "duplicates, shuffled folds",
    "cluster bootstrap",
    "uneven weights",
    "survey weights",
    "sampled by outcome",
    "missing cells",
    "categories",
    "categories and gaps, in replicates",
]


def _draw(rng, outcome, coefs, n, icc=0.0, rows=""):
    X, batches = rng.normal(size=(n, len(coefs))), np.arange(n) // BATCH
    if "categories" in rows:
        X[:, _CATEGORIES] = np.sign(X[:, _CATEGORIES].round())
    noise = np.sqrt(icc) * rng.normal(size=n)[batches] + np.sqrt(1 - icc) * rng.normal(size=n)
    z = X @ coefs + noise
    if "strata" in dict(getattr(outcome, "options", ())):
        X[:, -1] = X[:, -1] > 0
        z = (X @ coefs + noise) * outcome.powers(X)
    return X, outcome.observe(z, rng.random(n)[batches], rng.random(n))


def _as_table(rng, X, rows):
    """Return X with text and gaps, if this kind of rows has them. The last column has neither."""
    if "categories" in rows:
        codes, X = X[:, _CATEGORIES].round().clip(-1, 1).astype(int), X.astype(object)
        X[:, _CATEGORIES] = np.array(["middle", "high", "low"])[codes]
    if "missing" in rows or "gaps" in rows:
        X = X.copy()
        X[:, :-1][rng.random(X[:, :-1].shape) < 0.1] = np.nan
    return X


def _training_rows(rng, outcome, coefs, rows):
    """Return X, y, and the other arguments of `fit`."""
    n, batches = N_ROWS, np.arange(N_ROWS) // BATCH
    if rows == "sampled by outcome":
        X, y = _draw(rng, outcome, coefs, 10 * n)
        weights = np.where(outcome.is_oversampled(y), 10.0, 40.0)
        kept = np.flatnonzero(rng.random(len(y)) < 10 / weights)[:n]
        return X[kept], y[kept], {"sample_weight": weights[kept]}
    icc = 0.4 * (rows in ("groups with an effect", "cluster bootstrap"))
    X, y = _draw(rng, outcome, coefs, n, icc, rows)
    if rows.endswith("replicates"):
        specimens = np.repeat(np.arange(n), rng.integers(2, 4, n))
        errors = 0.15 * rng.normal(size=X[specimens].shape) * ~np.isin(X, (0, 1)).all(axis=0)
        return X[specimens] + errors, y[specimens], {"groups": specimens}
    clusters = BATCH * rng.integers(n // BATCH, size=n // BATCH)
    chosen, given = {
        "groups with no effect": (slice(None), {"groups": batches}),
        "groups with an effect": (slice(None), {"groups": batches}),
        "bootstrap sample": (rng.integers(n, size=n), {}),
        "duplicates, shuffled folds": (np.tile(np.arange(n), 3), {}),
        "cluster bootstrap": ((clusters[:, None] + np.arange(BATCH)).ravel(), {"groups": batches}),
        "uneven weights": (slice(None), {"sample_weight": rng.lognormal(-0.25, 0.7, n)}),
        "survey weights": (slice(None), {"sample_weight": rng.integers(200, 1000, n)}),
    }.get(rows, (slice(None), {}))
    return X[chosen], y[chosen], given


def fit_and_judge(outcome: str, rows: str, signal: str, p: int, seed: int) -> dict[str, float]:
    """Simulate one data set of a cell, fit it, and return the figures of LIMITS."""
    key = [seed, list(OUTCOMES).index(outcome), ROWS.index(rows), SETTINGS.index((signal, p))]
    kind, rng, coefs = OUTCOMES[outcome], np.random.default_rng(key), np.zeros(p)
    size = {"sparse": 3, "dense": min(p, 40), "none": 0}[signal]
    coefs[:size] = np.sqrt(1.5 / max(size, 1))
    X, y, given = _training_rows(rng, kind, coefs, rows)
    X = _as_table(rng, X, rows)
    cv = KFold(5, shuffle=True, random_state=seed) if "shuffled" in rows else 5
    model = kind.estimator(cv=cv, random_state=seed).fit(X, y, **given)

    X_new, y_new = _draw(rng, kind, coefs, N_NEW, rows=rows)
    weights = given.get("sample_weight", np.ones(len(y)))
    figures = kind.judge(model, y, weights, _as_table(rng, X_new, rows), y_new, X_new @ coefs)
    figures["false sets"] = sum(own.indices.min() >= size for own in model.credible_sets(X))
    return {name: float(figures[name]) for name in LIMITS}


def failures(fits: list[dict[str, Any]], **margins: float) -> dict[str, float]:
    """Return the mean figures that lie beyond their limits, by more than any margin given."""
    means = {name: float(np.mean([fit[name] for fit in fits])) for name in LIMITS}
    return {
        name: means[name]
        for name, (low, high) in LIMITS.items()
        if not low - margins.get(name, 0.0) <= means[name] <= high + margins.get(name, 0.0)
    }
