"""Test the regressors' defaults on dense truths, errors, replicates, series and treatments."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import awkward
from common.harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from common.methods import score, warm_up
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

from ebpredict import EmpiricalBayesRegressor, EmpiricalBayesRegressorCV

ESTIMATORS = {"default": EmpiricalBayesRegressor, "CV": EmpiricalBayesRegressorCV}
Make = Callable[..., Any]


def covered(truth: np.ndarray, ends: np.ndarray) -> float:
    return score(truth, truth, ends)["coverage"]


def small_effects(make: Make, seed: int, n: int, p: int) -> Row:
    X, y, X_new, _, coef = awkward.small_effects(seed, n, p)
    ends = make().fit(X, y).predict_interval(X_new, kind="mean")
    return {"coverage of the mean": covered(X_new @ coef, ends)}


def little_noise(make: Make, seed: int) -> Row:
    X, y, X_new, y_new, _ = awkward.small_effects(seed, 120, 100, noise=0.001)
    own, exact = (np.std(m.fit(X, y).predict(X_new) - y_new) for m in (make(), LinearRegression()))
    return {"RMSE / least squares'": own / exact}


def typing_error(make: Make, seed: int) -> Row:
    case = awkward.typing_error(seed)
    models = make().fit(case.X, case.y), make().fit(case.X[1:], case.y[1:])
    own, clean = (model.score(case.X_new, case.y_new) for model in models)
    return {"R² less that without the row": own - clean}


def replicates(make: Make, seed: int) -> Row:
    case = awkward.replicates(seed)
    return {
        "coverage": covered(case.y_new, make().fit(case.X, case.y).predict_interval(case.X_new))
    }


def series(make: Make, seed: int) -> Row:
    y, *X = lfilter([1], [1, -0.95], np.random.default_rng(seed).standard_normal((51, 120)))
    return {"out-of-fold R²": make().fit(np.transpose(X), y).diagnostics_.get("cv_r2", np.nan)}


def treatment(make: Make, seed: int, kind: str) -> Row:
    X, y, X_new, y_new = awkward.treatment(seed, kind)
    model = make(always_include=[0]).fit(X, y)
    found, step = model.effects(X, [0]), 1.0 if kind == "binary" else X[:, 0].std()
    effect, lower, upper = (found[name][0] / step for name in ("effect", "lower", "upper"))
    return {
        "estimate of 0.5": effect,
        "coverage": lower < 0.5 < upper,
        "width": upper - lower,
        "error": np.mean((model.predict(X_new) - y_new) ** 2),
    }


def forced_columns(make: Make, seed: int) -> Row:
    """Time 20 forced columns among correlated ones, over a fit that forces none."""
    rng, seconds = np.random.default_rng(seed), []
    X = awkward.chained(rng, 200, 2000, 0.7)
    y = rng.normal(X[:, 5:500:100].sum(axis=1))
    for forced in (list(range(0, 2000, 100)), None):
        started = time.perf_counter()
        make(always_include=forced).fit(X, y)
        seconds.append(time.perf_counter() - started)
    return {"time / that with none": seconds[0] / seconds[1]}


CASES: dict[str, Callable[..., Row]] = {
    "small effects, 200×50": partial(small_effects, n=200, p=50),
    "small effects, 100×500": partial(small_effects, n=100, p=500),
    "little noise": little_noise,
    "a typing error": typing_error,
    "replicates": replicates,
    "unrelated series": series,
    **{
        f"treatment, {kind}": partial(treatment, kind=kind)
        for kind in ("sparse", "binary", "dense", "randomised")
    },
    "20 forced columns": forced_columns,
}


def work(case: str, method: str, seed: int) -> Row:
    warm_up()
    found = CASES[case](partial(ESTIMATORS[method], random_state=seed), seed)
    return {"figures": {name: float(value) for name, value in found.items()}}


def main() -> None:
    options = make_parser(__doc__).parse_args()
    tasks = [
        {"case": case, "method": method, "seed": seed}
        for case in CASES
        for method in ESTIMATORS
        for seed in range(1 if options.quick else 20)
    ]
    rows, lines = run("defaults", work, tasks, options), []
    for case in CASES:
        found = [[row["figures"] for row in select(rows, case=case, method=m)] for m in ESTIMATORS]
        for name in found[0][0]:
            lines.append(
                [case, name, *(with_error(mean_and_error(column(f, name))) for f in found)]
            )
    print(table(["data", "figure", *ESTIMATORS], lines))


if __name__ == "__main__":
    main()
