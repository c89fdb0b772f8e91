"""Time and memory, as ratios measured in one run on one thread. Run it on an idle machine."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import table
from methods import warm_up
from sklearn.linear_model import ARDRegression, LassoCV
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits
from workloads import VERY_SPARSE, Split, load, simulate, standard_split

from ebpredict import EmpiricalBayesRegressor

N_SEEDS = 10
# ARDRegression forms a p × p matrix.
ARD_MOST_FEATURES = 5000
START_UP = """
import time, numpy, sklearn.linear_model
X = numpy.random.default_rng(0).normal(size=(100, 500))
started = time.perf_counter()
from ebpredict import EmpiricalBayesRegressor
EmpiricalBayesRegressor().fit(X, X[:, :5].sum(axis=1) + X[::-1, 9]).predict_interval(X)
print(time.perf_counter() - started)
"""


def seconds(call: Callable[..., Any], *args: Any, repeats: int = 1) -> float:
    """The median of the repeats."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call(*args)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def peak_bytes(call: Callable[..., Any], *args: Any) -> int:
    """The most that numpy and Python hold at once; the compiled code allocates nothing."""
    tracemalloc.start()
    call(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def spaced(n: int, p: int, n_new: int = 200) -> Split:
    return simulate(n, p, range(0, p, p // 10), n_new=n_new)


def fit_workloads(options: argparse.Namespace) -> Iterator[tuple[str, float, Split]]:
    yield "100×500, 5 signals", 1, simulate(100, 500, VERY_SPARSE)
    if options.quick:
        return
    yield "100×500, 25 adjacent signals", 4, simulate(100, 500, range(25))
    yield "200×5,000, 10 signals", 0.5, spaced(200, 5000)
    if options.data:
        X, y = load(options.data, "riboflavin", None)
        # No row is left over, so new ones mix the real rows with noise outside their span.
        rng, Z = np.random.default_rng(0), scale(X)
        mixed = rng.normal(size=(200, len(Z))) @ Z / np.sqrt(len(Z))
        new = np.sqrt(0.8) * mixed + np.sqrt(0.2) * rng.normal(size=mixed.shape)
        yield "riboflavin, all 71 rows", 1, Split(Z, y, new, np.empty(0))
        yield "riboflavin, first split", 1, standard_split(X, y, 0)
    yield "500×50,000, 10 signals", 0.15, spaced(500, 50_000)


def fit(options: argparse.Namespace) -> None:
    lines = []
    for name, target, (X, y, X_new, *_) in fit_workloads(options):
        models = [EmpiricalBayesRegressor(random_state=seed) for seed in range(N_SEEDS)]
        # Interleaved, so that a change in the machine's pace falls on both alike.
        ours, lasso = [], []
        for model in models:
            ours.append(seconds(model.fit, X, y))
            if sum(lasso) < 20:
                lasso.append(seconds(LassoCV().fit, X, y))
        means, stds = np.stack([model.predict(X_new, return_std=True) for model in models], axis=1)
        accuracy = np.sqrt(np.mean(means.var(axis=0, ddof=1) / stds.mean(axis=0) ** 2))
        ard = (
            f"{seconds(ARDRegression().fit, X, y):.2f}" if X.shape[1] <= ARD_MOST_FEATURES else "–"
        )
        figures = np.mean(ours), np.mean(lasso), np.mean(ours) / np.mean(lasso)
        lines.append([name, *(f"{x:.3f}" for x in figures), target, f"{accuracy:.3f}", ard])
    print(
        table(
            ["work", "fit, s", "LassoCV, s", "ratio", "target", "accuracy", "ARDRegression, s"],
            lines,
        )
    )


def scaling(options: argparse.Namespace) -> None:
    shapes = [(1000, 20_000), (1000, 200_000), (10_000, 200), (100_000, 200)]
    lines = []
    for n, p in [(100, 2000)] if options.quick else shapes:
        X, y, *_, signals = spaced(n, p, n_new=0)
        model = EmpiricalBayesRegressor(random_state=0)
        elapsed, peak = seconds(model.fit, X, y), peak_bytes(model.fit, X, y)
        found = np.flatnonzero(model.inclusion_probabilities_ > 0.5).tolist() == list(signals)
        lines.append([f"{n:,}×{p:,}", f"{elapsed:.2f}", f"{peak / X.nbytes:.2f}", found])
    print(table(["data", "fit, s", "peak memory / X", "finds exactly the signals"], lines))


def background(options: argparse.Namespace) -> None:
    shapes = [(100, 500), (200, 5000), (500, 5000), (1000, 1000), (1000, 5000), (1000, 20_000)]
    lines = []
    for n, p in shapes[:1] if options.quick else shapes:
        X, y, *_ = spaced(n, p)
        off, on = (
            seconds(
                EmpiricalBayesRegressor(dense_background=flag, random_state=0).fit, X, y, repeats=3
            )
            for flag in (False, True)
        )
        lines.append([f"{n:,}×{p:,}", f"{off:.2f}", f"{on:.2f}", f"{on / off:.1f}"])
    print(table(["data", "default, s", "background, s", "ratio"], lines))


def prediction(options: argparse.Namespace) -> None:
    X, y, X_new, *_ = simulate(100, 500, VERY_SPARSE, n_new=10_000)
    model = EmpiricalBayesRegressor(random_state=0)
    fitting = seconds(model.fit, X, y, repeats=9)
    product = seconds(np.matmul, X_new, model.coef_, repeats=9)
    many = np.broadcast_to(X_new[0], (20_000 if options.quick else 1_000_000, 500))
    lines = [
        [
            "`predict`, 10,000 rows, over `X @ coef_`",
            seconds(model.predict, X_new, repeats=9) / product,
        ],
        [
            "`predict_interval`, 10,000 rows, over `fit`",
            seconds(model.predict_interval, X_new, repeats=5) / fitting,
        ],
        [
            f"`predict_interval`, {len(many):,} rows: MB beyond the result",
            (peak_bytes(model.predict_interval, many) - 16 * len(many)) / 1e6,
        ],
        [
            "`sample_predictive`, 10,000 rows: MB beyond the result",
            peak_bytes(model.sample_predictive, X_new) / 1e6 - 80,
        ],
    ]
    print(table(["measure", "value"], [[name, f"{value:.1f}"] for name, value in lines]))


def start_up(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, later = (
            float(subprocess.check_output([sys.executable, "-c", START_UP], env=environment))
            for _ in range(2)
        )
    print(f"Import, fit and interval: {first:.1f} s the first time, then {later:.2f} s\n")


def cores(options: argparse.Namespace) -> None:
    def speed_up(estimator: Any, parameter: str, data: Split) -> str:
        times = np.array(
            [
                [
                    seconds(estimator.set_params(**{parameter: jobs}).fit, *data[:2])
                    for jobs in (1, 2)
                ]
                for _ in range(1 if options.quick else 5)
            ]
        )
        return f"{np.median(times[:, 0]):.1f} | {np.median(times[:, 0] / times[:, 1]):.2f}"

    def model(n_draws: int) -> EmpiricalBayesRegressor:
        return EmpiricalBayesRegressor(n_draws=400 if options.quick else n_draws, random_state=0)

    small, wide = simulate(100, 500, VERY_SPARSE), spaced(200, 5000)
    search = GridSearchCV(model(4000), {"c": [1, 2]}, n_jobs=2, refit=False).fit(*small[:2])
    lines = [
        ["200×5,000, 6,000 draws", speed_up(model(6000), "n_jobs", wide)],
        ["100×500, 40,000 draws", speed_up(model(40_000), "n_jobs", small)],
        ["inside a search that has both cores", speed_up(search, "estimator__n_jobs", small)],
    ]
    print(table(["fit", "one job, s", "speed-up with `n_jobs=2`"], lines))


def main() -> None:
    parts = {
        part.__name__: part for part in (fit, scaling, background, prediction, start_up, cores)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--data", type=Path, help="the folder of real data sets, for riboflavin")
    parser.add_argument("--quick", action="store_true", help="a small run that tests the script")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    with threadpool_limits(1):
        warm_up()
        for name in options.only:
            parts[name](options)


if __name__ == "__main__":
    main()
