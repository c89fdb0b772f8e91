"""Simulated data of the kinds that mislead a plain regression. The tests use them too."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.signal import lfilter


@dataclass
class Case:
    """A simulated data set. The first `n` rows are for training, and the rest are new.

    `facts` holds extra arguments for `fit`, or true values to score against.
    """

    features: np.ndarray
    response: np.ndarray
    n: int
    facts: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.X, self.X_new = np.split(self.features.astype(float), [self.n])
        self.y, self.y_new = np.split(self.response, [self.n])


def chained(rng: np.random.Generator, n: int, p: int, r: float) -> np.ndarray:
    """Return n rows of p features with unit variance and AR(1) correlation r."""
    steps, X = np.append(1.0, np.full(p - 1, np.sqrt(1 - r**2))), np.empty((n, p))
    for rows in np.array_split(X, max(1, X.size // 2**22)):
        rows[:] = lfilter([1], [1, -r], rng.standard_normal(rows.shape) * steps)
    return X


def mostly_zeros(seed: int) -> Case:
    """Simulate a response that is 0 in nine rows of ten, and unrelated to 2,000 rare markers."""
    rng = np.random.default_rng(seed)
    markers, detected = rng.random((600, 2000)) < 0.015, rng.random(600) < 0.1
    return Case(markers, detected * rng.lognormal(size=600), 100)


def long_tailed_counts(seed: int) -> Case:
    """Simulate 600 mostly rare, long-tailed taxa. y follows the logs of three common ones."""
    rng = np.random.default_rng(seed)
    is_common = np.arange(600) < 3
    log_medians = np.append([4.0] * 3, rng.normal(-3, 2, 597))
    log_rates = rng.normal(log_medians, np.where(is_common, 0.8, 2.5), (380, 600))
    counts = rng.poisson(np.exp(log_rates))
    return Case(counts, rng.normal(np.log1p(counts) @ is_common), 80)


def typing_error(seed: int) -> Case:
    """Simulate four common and 1,496 rare genotypes. The first response is ten times too large."""
    rng = np.random.default_rng(seed)
    frequencies = np.append([0.3] * 4, rng.uniform(0.002, 0.03, 1496))
    genotypes = rng.binomial(2, frequencies, (650, 1500))
    response = rng.normal(10 + genotypes[:, :4].sum(axis=1))
    response[0] *= 10
    return Case(genotypes, response, 150)


def heavy_noise(seed: int, dof: float = 3.0) -> Case:
    """Simulate five signals with Student t noise, which is Gaussian for infinite `dof`."""
    rng = np.random.default_rng(seed)
    X = chained(rng, 600, 500, 0.5)
    mean = 2 * X[:, ::100].sum(axis=1)
    noise = rng.standard_t(dof, 600) if np.isfinite(dof) else rng.standard_normal(600)
    return Case(X, mean + noise, 100, {"mean": mean[100:]})


def replicates(seed: int) -> Case:
    """Simulate 40 replicate sets of three measurements, each set with one reference value."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((340, 400))
    reference = rng.normal(truth[:, :3] @ [2.0, -1.5, 1.5])
    specimen = np.repeat(np.arange(340), np.where(np.arange(340) < 40, 3, 1))
    measured = rng.normal(truth[specimen], 0.05)
    return Case(measured, reference[specimen], 120, {"groups": specimen[:120]})


def repeated_records(seed: int, share: float, within: float) -> Case:
    """Simulate 50 groups of 1 to 7 rows, whose noise has the intraclass correlation `share`.

    A share `within` of each feature's variance is within the groups.
    """
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(350), np.append(rng.integers(1, 8, 50), np.ones(300, int)))
    X = np.sqrt(1 - within) * rng.standard_normal((350, 300))[group]
    X += np.sqrt(within) * rng.standard_normal(X.shape)
    noise = rng.normal(np.sqrt(share) * rng.standard_normal(350)[group], np.sqrt(1 - share))
    n = len(group) - 300
    return Case(X, X[:, :3] @ [2.0, -1.5, 1.5] + noise, n, {"groups": group[:n]})


def known_errors(seed: int, unit: float = 1.0) -> Case:
    """Simulate responses that each have a known standard error, from 0.5 to 3 units."""
    rng = np.random.default_rng(seed)
    X, errors = rng.standard_normal((600, 500)), rng.uniform(0.5, 3, 600)
    precision, new = np.split((unit * errors) ** -2, [100])
    response = unit * rng.normal(X[:, :5].sum(axis=1), errors)
    return Case(X, response, 100, {"precision": precision, "new precision": new})


def weak_signals(seed: int) -> Case:
    """Simulate 500 features that all have small effects."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((700, 500))
    mean = X @ rng.normal(0, 2 / np.sqrt(500), 500)
    return Case(X, rng.normal(mean), 200, {"mean": mean[200:]})


def mild_curve(seed: int) -> Case:
    """Simulate three linear effects among ten features, and a parabola in the first."""
    rng = np.random.default_rng([seed, 1])
    X = rng.standard_normal((700, 10))
    mean = X[:, :3].sum(axis=1) + X[:, 0] ** 2 / 2
    return Case(X, rng.normal(mean), 200, {"mean": mean[200:]})


def positive(seed: int, kind: str, n: int = 100) -> Case:
    """Simulate a "log-normal", "count" or "limit" response that depends on two of 100 features."""
    rng = np.random.default_rng([seed, 6])
    X = rng.standard_normal((n + 1000, 100))
    level, noise = X[:, :2] @ [0.7, 0.5], 0.4 * rng.standard_normal(len(X))
    response = {
        "log-normal": np.exp(level + noise),
        "count": rng.poisson(np.exp(level)).astype(float),
        "limit": np.maximum(np.exp(level + noise), 1.3),
    }[kind]
    return Case(X, response, n, {"level": level[n:]})


def smooth_surface(seed: int) -> Case:
    """Simulate a sine wave and an interaction among six features, with little noise."""
    rng = np.random.default_rng([seed, 2])
    X = rng.standard_normal((190, 6))
    mean = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]
    return Case(X, rng.normal(mean, 0.1), 150, {"mean": mean[150:]})


def batches(seed: int, offset: float, dense: bool = False) -> Case:
    """Simulate 20 batches of ten rows, whose offsets in y have the standard deviation `offset`.

    Three features have an effect, or all of them if `dense`.
    """
    rng = np.random.default_rng([seed, 3])
    X, batch = rng.standard_normal((200, 100)), np.arange(200) // 10
    mean = X.sum(axis=1) / 4 if dense else X[:, :3].sum(axis=1)
    return Case(X, rng.normal(mean + rng.normal(0, offset, 20)[batch], 1.5), 200, {"groups": batch})


def dense_in_groups(seed: int, share: float, p: int = 100) -> Case:
    """Simulate 50 groups of four rows, with small effects of all features.

    The intraclass correlation is `share` for the noise, and one half for each feature.
    """
    rng = np.random.default_rng([seed, 4])
    group = np.repeat(np.arange(350), np.where(np.arange(350) < 50, 4, 1))
    X = rng.normal(rng.standard_normal((350, p))[group]) / np.sqrt(2)
    noise = rng.normal(np.sqrt(share) * rng.standard_normal(350)[group], np.sqrt(1 - share))
    return Case(X, X @ rng.normal(0, p**-0.5, p) + noise, 200, {"groups": group[:200]})


def sites(seed: int) -> Case:
    """Simulate six sites with offsets in y, which five site-specific features fit by chance."""
    rng = np.random.default_rng([seed, 5])
    site = np.repeat(np.arange(36), np.where(np.arange(36) < 6, 20, 10))
    X = rng.standard_normal((len(site), 30))
    X[:, 1:6] = rng.normal(rng.standard_normal((36, 5))[site], 0.1)
    response = rng.normal(X[:, 0] + 2 * rng.standard_normal(36)[site], 0.5)
    return Case(X, response, 120, {"sites": site[:120]})


def scattered(seed: int, r: float = 0.2, sizes: str = "equal") -> Case:
    """Simulate 25 signals at random places among 500 features, with 100 rows."""
    rng = np.random.default_rng(seed)
    X, signals = chained(rng, 300, 500, r), rng.choice(500, 25, replace=False)
    noise, signs = rng.standard_normal(300), rng.choice([-1, 1], 25)
    coefs = {"equal": 4, "mixed signs": 4 * signs, "unequal": signs * rng.uniform(2, 6, 25)}[sizes]
    return Case(X, (coefs * X[:, signals]).sum(axis=1) + noise, 100, {"signals": signals})


def parts_or_total(seed: int) -> Case:
    """Simulate 30 duplicates of each of eight signals, and a last column with their noisy total.

    The posterior has one mode with the eight parts, and another with the total.
    """
    rng = np.random.default_rng(seed)
    parts = rng.standard_normal((300, 8))
    X = np.column_stack([parts.repeat(30, axis=1), rng.normal(parts.sum(axis=1), 0.85)])
    return Case(X, rng.normal(parts.sum(axis=1)), 100)


def two_causes(seed: int, n: int, intercept: float = 0.0) -> Case:
    """Simulate labels from two of 200 features, with log odds of 2 and -2, and 2,000 new rows."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n + 2000, 200))
    return Case(X, (rng.logistic(intercept + X[:, :2] @ [2.0, -2.0]) > 0).astype(int), n)


def case_control(seed: int) -> Case:
    """Simulate 50 rows of each class, and new rows from the population, where 15% are cases."""
    pool = two_causes(seed, 2000, -3.5)
    rows = np.concatenate([np.flatnonzero(pool.y == label)[:50] for label in (0, 1)])
    weights = np.repeat(np.bincount(pool.y) / 50, 50)
    X, y = np.vstack([pool.X[rows], pool.X_new]), np.append(pool.y[rows], pool.y_new)
    return Case(X, y, 100, {"sample_weight": weights})


def filled_in(seed: int) -> Case:
    """Simulate classes that were balanced by interpolating between rows of the rare one."""
    real, rng = two_causes(seed, 120, -3.0), np.random.default_rng([seed, 1])
    count = np.sum(real.y == 0) - np.sum(real.y == 1)
    ends = real.X[real.y == 1][rng.integers(real.y.sum(), size=(count, 2))]
    made = np.einsum("ij,ijk->ik", rng.dirichlet([1, 1], count), ends)
    y = np.concatenate([real.y, np.ones(count, int), real.y_new])
    return Case(np.vstack([real.X, made, real.X_new]), y, 120 + count)


def patients(seed: int, effect: float, n_classes: int = 2) -> Case:
    """Simulate four samples from each of 40 patients, who have one diagnosis each.

    The new rows are from new patients.
    """
    rng = np.random.default_rng(seed)
    traits = rng.standard_normal((1040, 200))
    diagnoses = rng.gumbel(effect * traits[:, :n_classes]).argmax(axis=1)
    patient = np.repeat(np.arange(1040), np.where(np.arange(1040) < 40, 4, 1))
    samples = rng.normal(0.9 * traits[patient], 0.45)
    return Case(samples, diagnoses[patient], 160, {"groups": patient[:160]})


class Lifetimes(NamedTuple):
    X: np.ndarray
    y: np.ndarray  # times, and event indicators
    X_new: np.ndarray
    times: np.ndarray  # the deciles of the event times
    truth: np.ndarray  # the new rows' true survival probabilities at those times


def lifetimes(seed, law="Weibull", censored=0.5, *, n=200, p=500, effect=0.7, driven=0.0):
    """Simulate log times that depend on columns 10, 20 and 30.

    Column 40 has the coefficient `driven` in the log censoring time.
    """
    rng = np.random.default_rng(seed)
    X, noise = chained(rng, n + 200, p, 0.5), stats.gumbel_l if law == "Weibull" else stats.norm
    centres = X[:, [10, 20, 30]] @ [effect, -effect, effect]
    due = centres[:n] + noise.rvs(size=n, random_state=rng)
    leaves = driven * X[:n, 40] + rng.normal(size=n)
    leaves += np.quantile(due - leaves, 1 - censored)
    y = np.column_stack([np.exp(np.minimum(due, leaves)), due <= leaves])
    times = np.quantile(y[due <= leaves, 0], np.arange(1, 10) / 10)
    return Lifetimes(X[:n], y, X[n:], times, noise.sf(np.log(times) - centres[n:, None]))


def small_effects(seed: int, n: int, p: int, noise: float = 1.0) -> tuple[np.ndarray, ...]:
    """Return X, y, new rows of each, and the coefficients, whose squares sum to 1."""
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((n + 300, p)), rng.standard_normal(p)
    coef /= np.linalg.norm(coef)
    y = rng.normal(X @ coef, noise)
    return X[:n], y[:n], X[n:], y[n:], coef


def treatment(
    seed: int, kind: str, n: int = 120, p: int = 200, effect: float = 0.5
) -> tuple[np.ndarray, ...]:
    """Return X, y and new rows of each. Column 0 is a treatment, and column 10 a clear signal.

    A risk also moves y a little. It is the sum of columns 1 to 4, or of all if the kind is "dense".
    It drives the treatment, unless that is "randomised". A "binary" treatment is 0 or 1.
    """
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n + 300, 1 + p))
    weights = rng.normal(0, 2 / np.sqrt(p), p) if kind == "dense" else np.arange(p) < 4
    risk = X[:, 1:] @ weights
    X[:, 0] += 0 if kind == "randomised" else risk
    X[:, 0] = X[:, 0] > 0 if kind == "binary" else X[:, 0]
    y = rng.normal(effect * X[:, 0] + 0.3 * risk + X[:, 10])
    return X[:n], y[:n], X[n:], y[n:]
