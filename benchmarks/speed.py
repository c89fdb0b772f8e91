"""Compare the time of a fit with the alternatives', and measure how closely seeds agree."""

import argparse
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import glmnet
from common.classifiers import OURS, family_of
from common.harness import geometric_mean, parse_with_data, table, with_error
from common.r_session import ONE_THREAD
from common.survivors import cox, ranked
from common.timing import parts_parser, run_parts, seconds, seed_spread, spaced
from common.workloads import VERY_SPARSE, Split, list_tasks, simulate, suite_fold
from sklearn.linear_model import LassoCV, LogisticRegressionCV

from ebpredict import (
    EmpiricalBayesClassifier,
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesSurvivalCV,
)

PEER = "cv.glmnet" if glmnet.is_installed() else "scikit-learn's CV"
REAL_WORK = ["riboflavin", "nci60 TP53", "soil_nir Ciso", "pac"]

# This runs with another checkout first on the path, and times one fit for each line of input.
BASELINE = """
import sys, time
from pathlib import Path
from ebpredict import EmpiricalBayesRegressorCV
from common.workloads import suite_fold
for line in sys.stdin:
    X, y, *_ = suite_fold(Path(sys.argv[1]), line.strip(), 0)
    started = time.perf_counter()
    EmpiricalBayesRegressorCV(random_state=0).fit(X, y)
    print(time.perf_counter() - started, flush=True)
"""


def peer_seconds(data: Split, seed: int, family: str) -> float:
    if glmnet.is_installed():
        data = ranked(data) if family == "cox" else data
        return glmnet.cross_validate(data, seed, family=family).seconds
    if family == "cox":
        return seconds(cox, data, np.ones(1), seed, 1.0)
    return seconds((LassoCV if family == "gaussian" else LogisticRegressionCV)().fit, *data[:2])


def race(kind: Any, data: Split, n_seeds: int, family: str) -> tuple[list[Any], float, float]:
    """Return our fitted models, their mean time, and the peer's mean time.

    The two alternate, so that a change in the machine's speed affects both alike.
    """
    models = [kind(random_state=seed) for seed in range(n_seeds)]
    times = [
        (seconds(model.fit, data.X, data.y), peer_seconds(data, seed, family))
        for seed, model in enumerate(models)
    ]
    return models, *np.mean(times, axis=0)


def mean_error(models: list[Any]) -> float:
    return float(np.mean([model.diagnostics_["mc_error"] for model in models]))


def workloads(options: argparse.Namespace) -> Iterator[tuple[str, Split, int]]:
    yield "100×500, 5 signals", simulate(100, 500, VERY_SPARSE), 2 if options.quick else 20
    if not options.quick:
        yield "100×500, 25 signals", simulate(100, 500, range(25)), 20
        yield "200×5,000", spaced(200, 5000), 10
        yield "500×50,000", spaced(500, 50_000), 3
        for task in REAL_WORK:
            yield task, suite_fold(options.data, task, 0), 4 if task == "pac" else 10


def regressor(options: argparse.Namespace) -> None:
    lines = []
    for name, data, n_seeds in workloads(options):
        models, ours, theirs = race(EmpiricalBayesRegressor, data, n_seeds, "gaussian")
        figures = ours, theirs, ours / theirs, seed_spread(models, data.X_new), mean_error(models)
        lines.append([name, *(f"{figure:.3g}" for figure in figures)])
    print(table(["work", "fit, s", f"{PEER}, s", "ratio", "spread", "mc_error"], lines))


def classifiers(options: argparse.Namespace) -> None:
    seconds(EmpiricalBayesClassifier().fit, np.eye(20), np.arange(20) % 2)
    for method, prefix in [("plain", "binary/"), ("CV", "binary/"), ("CV", "classes/")]:
        lines, ratios = [], []
        for task in list_tasks(options.data, prefix):
            data = suite_fold(options.data, task, 0)
            models, ours, theirs = race(OURS[method], data, options.seeds, family_of(data))
            ratios.append(ours / theirs)
            spread = seed_spread(models, data.X_new) if len(models) > 1 else np.nan
            figures = ours, theirs, ours / theirs, spread, mean_error(models)
            lines.append([task, *(f"{figure:.3g}" for figure in figures)])
        print(table([method, "fit, s", f"{PEER}, s", "ratio", "spread", "mc_error"], lines))
        print(f"Geometric mean of the ratios: {with_error(geometric_mean(ratios), 2)}\n")


def blend(options: argparse.Namespace) -> None:
    """Time the stacked ensemble against the peer, and against the `--baseline` checkout's."""
    tasks, lines = list_tasks(options.data), []
    baseline = _baseline_seconds(options.baseline, options.data, tasks)
    for task, earlier in zip(tasks, baseline, strict=True):
        _, ours, theirs = race(
            EmpiricalBayesRegressorCV, suite_fold(options.data, task, 0), 1, "gaussian"
        )
        lines.append([task, ours, ours / theirs, ours / earlier])
    header = ["task", "fit, s", f"over {PEER}", "over the baseline"]
    print(table(header, [[task, *(f"{x:.3g}" for x in figures)] for task, *figures in lines]))
    for name, values in zip(header[1:], np.array([line[1:] for line in lines]).T, strict=True):
        mean = with_error(geometric_mean(values), 2)
        print(f"{name}: geometric mean {mean}, and at most {values.max():.3g}")


def survival(options: argparse.Namespace) -> None:
    lines = []
    for task in list_tasks(options.data, "survival/"):
        data = suite_fold(options.data, task, 0)
        _, ours, theirs = race(EmpiricalBayesSurvivalCV, data, 1, "cox")
        lines.append([task, ours, theirs, ours / theirs])
    shown = [[task, *(f"{x:.3g}" for x in figures)] for task, *figures in lines]
    print(table(["task", "fit, s", "Cox lasso, s", "ratio"], shown))
    ratios = [line[-1] for line in lines]
    print(f"Geometric mean of the ratios: {with_error(geometric_mean(ratios), 2)}\n")


def _baseline_seconds(checkout: Path | None, data: Path, tasks: list[str]) -> Iterator[float]:
    if checkout is None:
        yield from [np.nan] * len(tasks)
        return
    path = {"PYTHONPATH": os.pathsep.join([str(checkout.resolve()), str(Path(__file__).parent)])}
    command = [sys.executable, "-P", "-c", BASELINE, str(data)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | ONE_THREAD | path, **pipes) as process:

        def ask(task: str) -> float:
            print(task, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        # The first fit compiles.
        ask(tasks[0])
        yield from map(ask, tasks)


def errors(options: argparse.Namespace) -> None:
    """Compare `mc_error` with the spread between seeds, on every regression task except pac."""
    lines = []
    for task in (name for name in list_tasks(options.data) if not name.startswith("pac ")):
        data = suite_fold(options.data, task, 0)
        models = [EmpiricalBayesRegressor(random_state=seed) for seed in range(5)]
        for model in models:
            seconds(model.fit, data.X, data.y)
        spread, reported = seed_spread(models, data.X_new), mean_error(models)
        lines.append([task, f"{spread:.3f}", f"{reported:.3f}", f"{spread / reported:.2f}"])
    print(table(["task", "spread", "mc_error", "ratio"], lines))


def main() -> None:
    parts = [regressor, classifiers, blend, survival, errors]
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--seeds", type=int, default=1, help="fits of each classifier to a task")
    parser.add_argument("--baseline", type=Path, help="a checkout of another release")
    run_parts(parts, parse_with_data(parser))


if __name__ == "__main__":
    main()
