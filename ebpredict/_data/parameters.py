"""The estimators' default and validated parameters, and checks on the arguments of methods."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from ebpredict._data.messages import warn
from ebpredict._numerics.arrays import Floats

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
NOISE_TREATMENTS = ("auto", "plug-in", "inverse-gamma")
# The defaults of the regressor's parameters for the posterior and the sampler. An ensemble's
# learners, and the fits that start the classifier's chains, use these for whatever they do not set.
DEFAULTS: dict[str, Any] = {
    "a": 0.05,
    "c": 1.0,
    "alpha": 0.99,
    "gamma": 0.005,
    "sigma2": "auto",
    "a0": 0.01,
    "b0": 4.0,
    "max_size": None,
    "dense_background": "auto",
    "robust": "auto",
    "n_draws": "auto",
    "n_burnin": "auto",
    "n_chains": 4,
    "tol": 0.04,
    "n_jobs": None,
}
# Class labels carry less information than numbers, so the probit's prior penalises size more.
PROBIT_DEFAULTS: dict[str, Any] = {"c": 2.0, "dense_background": True, "tol": 0.012}
# On real data a sparse model alone mixes slowly, and reaching `tol` would take most of a fit.
_SELECTION_FACTOR = 3.0


@dataclass(frozen=True)
class Hyperparameters:
    """The parameters of the prior and the likelihood, named as in `EmpiricalBayesRegressor`."""

    a: float
    c: float
    alpha: float
    gamma: float
    sigma2: float | str
    a0: float
    b0: float
    max_size: int | None

    @property
    def noise_known(self) -> bool:
        return not isinstance(self.sigma2, str)


@dataclass(frozen=True)
class Schedule:
    """How long the sampler runs. Counts are totals over all chains, and None means "auto"."""

    n_draws: int | None
    n_burnin: int | None
    n_chains: int
    tol: float
    n_jobs: int | None
    is_brief: bool = False  # see `brief`
    tolerance_factor: float = 1.0  # what the user's `tol` has been multiplied by
    in_ensemble: bool = False  # if so, only its predictions and inclusion probabilities are read
    only_predicts: bool = False  # if so, not even its inclusion probabilities are
    only_selects: bool = False  # if so, its predictions are not

    def loosened(self, tolerance_factor: float) -> "Schedule":
        """Return a schedule with a larger `tol`, for a learner that has only part of the weight."""
        tol = tolerance_factor * self.tol
        return replace(self, tol=tol, tolerance_factor=tolerance_factor, in_ensemble=True)

    def brief(self) -> "Schedule":
        """Return a short run of bounded cost, for fits that only guide the final one."""
        return Schedule(None, None, 2, self.tol, 1, is_brief=True)


@dataclass(frozen=True)
class Settings:
    """All the validated parameters of one posterior and its sampler."""

    hyper: Hyperparameters
    schedule: Schedule
    ridge_term: bool
    robust: bool
    ridge_is_optional: bool = False  # if so, the user did not ask for it

    @classmethod
    def of(cls, params: dict[str, Any]) -> "Settings":
        params = DEFAULTS | params
        hyper = _read_hyperparameters(params)
        ridge, robust = (check_switch(k, params[k]) for k in ("dense_background", "robust"))
        # Every other treatment of the noise variance is the paper's, to which nothing is added.
        is_optional = ridge is None and hyper.sigma2 == "auto"
        return cls(hyper, _read_schedule(params), ridge or is_optional, bool(robust), is_optional)

    def without_ridge_term(self) -> "Settings":
        return replace(self, ridge_term=False, ridge_is_optional=False)

    def for_selection(self, *, roughly: bool) -> "Settings":
        """Return the settings of a run that only judges the features, with no ridge term.

        No one reads its predictions, so `roughly` leaves its length mostly to the features' goals.
        """
        own = self.schedule
        factor = max(own.tolerance_factor, _SELECTION_FACTOR if roughly else 1.0)
        tol = own.tol * (factor / own.tolerance_factor)
        schedule = replace(own, tol=tol, tolerance_factor=factor, only_selects=True)
        # What the ridge term explains is noise to this run, so its variance is no longer known.
        is_unknown = self.ridge_term and self.hyper.noise_known
        hyper = replace(self.hyper, sigma2="auto") if is_unknown else self.hyper
        return replace(self.without_ridge_term(), hyper=hyper, schedule=schedule)

    def for_prediction(self) -> "Settings":
        return replace(self, schedule=replace(self.schedule, only_predicts=True))

    def brief(self) -> "Settings":
        return replace(self, schedule=self.schedule.brief())


def _read_hyperparameters(params: dict[str, Any]) -> Hyperparameters:
    sigma2, max_size = params["sigma2"], params["max_size"]
    if not (isinstance(sigma2, str) and sigma2 in NOISE_TREATMENTS):
        names = ", ".join(map(repr, NOISE_TREATMENTS))
        _require(
            "sigma2", sigma2, _is_number(sigma2) and sigma2 > 0, f"{names} or a number above 0"
        )
    for name in ("a", "a0", "b0"):
        value = params[name]
        _require(name, value, _is_number(value) and value >= 0, "a number, 0 or more")
    alpha = params["alpha"]
    in_range = _is_number(alpha) and 0 < alpha <= 1
    _require("alpha", alpha, in_range, "in (0, 1]: it is a power of the likelihood, not a penalty")
    return Hyperparameters(
        a=float(params["a"]),
        c=_positive("c", params["c"]),
        alpha=float(alpha),
        gamma=_positive("gamma", params["gamma"]),
        sigma2=sigma2 if isinstance(sigma2, str) else float(sigma2),
        a0=float(params["a0"]),
        b0=float(params["b0"]),
        max_size=None if max_size is None else check_count("max_size", max_size, 0, "None or "),
    )


def _read_schedule(params: dict[str, Any]) -> Schedule:
    def count_or_auto(name: str, least: int) -> int | None:
        value = params[name]
        automatic = isinstance(value, str) and value == "auto"
        return None if automatic else check_count(name, value, least, "'auto' or ")

    n_jobs = params["n_jobs"]
    valid_jobs = n_jobs is None or (_is_integer(n_jobs) and n_jobs != 0)
    _require("n_jobs", n_jobs, valid_jobs, "None or an integer other than 0")
    n_chains = check_count("n_chains", params["n_chains"], 1)
    n_draws = count_or_auto("n_draws", 1)
    return Schedule(
        n_draws=n_draws,
        n_burnin=count_or_auto("n_burnin", 0),
        n_chains=min(n_chains, n_draws or n_chains),
        tol=_positive("tol", params["tol"]),
        n_jobs=n_jobs,
    )


def read_sampling(n_samples: Any, random_state: Any) -> tuple[int, np.random.Generator]:
    """Validate the arguments of a sampling method, and return the count and a generator."""
    count = check_count("n_samples", n_samples, 1)
    return count, np.random.default_rng(seed_sequence(random_state))


def check_flag(name: str, value: Any) -> bool:
    _require(name, value, isinstance(value, Integral | np.bool_), "True or False")
    # scikit-learn's users pass levels of verbosity.
    if value not in (0, 1) and name != "verbose":
        warn(f"{name}={value} is read as True: it is a switch, not a value. Pass True or False.")
    return bool(value)


def check_switch(name: str, value: Any) -> bool | None:
    """Return True, False, or None for "auto"."""
    if isinstance(value, str):
        _require(name, value, value == "auto", "'auto', True or False")
        return None
    return check_flag(name, value)


def check_count(name: str, value: Any, least: int, other: str = "") -> int:
    """Return an integer that is `least` or more. `other` names other valid values in the error."""
    valid = _is_integer(value) and value >= least
    _require(name, value, valid, f"{other}an integer, {least} or more")
    return int(value)


def check_coverage(coverage: Any) -> float:
    valid = _is_number(coverage) and 0 < coverage < 1
    _require("coverage", coverage, valid, "a fraction strictly between 0 and 1, such as 0.95")
    return float(coverage)


def interval_levels(coverage: Any) -> list[float]:
    """Return the two quantile levels of the equal-tailed interval with this coverage."""
    tail = (1 - check_coverage(coverage)) / 2
    return [tail, 1 - tail]


def check_correlation(value: Any) -> float:
    _require("min_correlation", value, _is_number(value) and 0 <= value <= 1, "from 0 to 1")
    return float(value)


def check_kind(kind: Any) -> str:
    valid = isinstance(kind, str) and kind in ("observation", "mean")
    _require("kind", kind, valid, "'observation' or 'mean'")
    return kind


def check_fractions(name: str, values: ArrayLike) -> Floats:
    levels = np.atleast_1d(values)
    valid = levels.ndim == 1 and levels.size > 0 and levels.dtype.kind == "f"
    wanted = "one or more fractions strictly between 0 and 1"
    _require(name, values, valid and bool(((levels > 0) & (levels < 1)).all()), wanted)
    return levels.astype(np.float64)


def seed_sequence(random_state: Any) -> np.random.SeedSequence:
    """Return a seed for `random_state`. None draws it from numpy's global generator."""
    if random_state is None:
        random_state = check_random_state(None)
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return np.random.SeedSequence(int.from_bytes(random_state.bytes(16)))
    others = "None, a RandomState, a Generator or "
    return np.random.SeedSequence(check_count("random_state", random_state, 0, others))


def _positive(name: str, value: Any) -> float:
    _require(name, value, _is_number(value) and value > 0, "a number above 0")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _require(name: str, value: Any, holds: bool, wanted: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")
