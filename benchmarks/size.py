"""Measure large fits, saved models, predictions, Ctrl-C, start-up and the gain from two cores."""

import _thread
import argparse
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from typing import Any

import numpy as np
from common.harness import table
from common.timing import parts_parser, peak_bytes, run_parts, seconds, spaced
from common.workloads import VERY_SPARSE, simulate, suite_fold

from ebpredict import (
    EmpiricalBayesClassifier,
    EmpiricalBayesClassifierCV,
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesSurvivalCV,
)

START_UP = """
import time, numpy, sklearn.linear_model
X = numpy.random.default_rng(0).normal(size=(100, 500))
started = time.perf_counter()
from ebpredict import EmpiricalBayesRegressor
EmpiricalBayesRegressor().fit(X, X[:, :5].sum(axis=1) + X[::-1, 9]).predict_interval(X)
print(time.perf_counter() - started)
"""


def genotypes(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(n, p), dtype=np.int8)
    return X, rng.normal(2.0 * X[:, :: p // 10].sum(axis=1))


def scaling(options: argparse.Namespace) -> None:
    """Time large fits with ten signals each, after a small fit that compiles the code."""
    regressor = EmpiricalBayesRegressor(random_state=0)
    classifier = EmpiricalBayesClassifier(dense_background=False, random_state=0)
    work = [
        ("regressor", regressor, 1000, 50_000),
        ("regressor", regressor, 100_000, 200),
        ("regressor, int8", regressor, 500, 1_000_000),
        ("classifier", classifier, 1000, 12_500),
        ("classifier", classifier, 1000, 50_000),
    ]
    lines = []
    for name, model, n, p in [("regressor", regressor, 100, 2000)] if options.quick else work:
        X, y = genotypes(n, p) if "int8" in name else spaced(n, p, n_new=0)[:2]
        y = y > 0 if model is classifier else y
        seconds(model.fit, X[:400, : p // 10], y[:400])
        elapsed, peak = seconds(model.fit, X, y), peak_bytes(model.fit, X, y)
        found = np.flatnonzero(model.inclusion_probabilities_ > 0.5)
        figures = elapsed, peak / 1e9, peak / X.nbytes, seconds(model.credible_sets, X)
        exact = found.tolist() == list(range(0, p, p // 10))
        lines.append([name, f"{n:,}×{p:,}", *(f"{figure:.2f}" for figure in figures), exact])
    header = ["model", "data", "fit, s", "GB beyond X", "over X", "credible_sets, s", "exact"]
    print(table(header, lines))


def answers(options: argparse.Namespace) -> None:
    work = {"100×500, 5 signals": simulate(100, 500, VERY_SPARSE)}
    if not options.quick:
        work["600×1,000, 100 signals"] = spaced(600, 1000, signals=100)
    for task in ("soil_nir Ciso", "cookie", "riboflavin") if options.data else ():
        work[task] = suite_fold(options.data, task, 0)
    lines = []
    for name, (X, y, X_new, *_) in work.items():
        model, rows = EmpiricalBayesRegressor(random_state=0), np.resize(X_new, (1000, X.shape[1]))
        figures = seconds(model.fit, X, y), seconds(model.predict_interval, rows, repeats=3)
        figures += (X.nbytes / 1e6, len(pickle.dumps(model)) / 1e6)
        lines.append([name, len(model.configurations_), *(f"{x:.2f}" for x in figures)])
    print(
        table(
            ["data", "configurations", "fit, s", "1,000 intervals, s", "X, MB", "saved, MB"], lines
        )
    )


def saved_blends(options: argparse.Namespace) -> None:
    """Measure saved ensembles. All features have small effects, so dense learners get weight."""
    lines = []
    for n, p in [(60, 100)] if options.quick else [(100, 1000), (200, 5000), (600, 4000)]:
        X, y, *_ = spaced(n, p, n_new=0)
        y = y + 6 * X.sum(axis=1) / np.sqrt(p)
        times = np.column_stack([np.exp(y / y.std()), np.arange(n) % 4 > 0])
        line = [f"{n:,}×{p:,}"]
        for kind, outcome in [
            (EmpiricalBayesRegressorCV, y),
            (EmpiricalBayesSurvivalCV, times),
            (EmpiricalBayesClassifierCV, y > 0),
            (EmpiricalBayesClassifierCV, y.argsort().argsort() * 4 // n),
        ]:
            seconds((model := kind(random_state=0)).fit, X, outcome)
            saved = pickle.dumps(model)
            line.append(f"{len(saved) / X.nbytes:.2f}; {seconds(pickle.loads, saved):.2f}")
        lines.append(line)
    print("Each cell has the saved size over that of X, and the seconds to load.\n")
    print(table(["data", "numbers", "survival", "two classes", "four classes"], lines))


def _wait_for_ctrl_c(model: Any, X: np.ndarray, y: np.ndarray, after: float) -> float:
    others = set(threading.enumerate())
    timer, started = threading.Timer(after, _thread.interrupt_main), time.perf_counter()
    try:
        timer.start()
        model.fit(X, y)
        timer.join()
    except KeyboardInterrupt:
        pass
    waited = time.perf_counter() - started - after
    # An interrupted factorisation goes on in its thread, and would slow the next trial.
    for thread in set(threading.enumerate()) - others:
        thread.join()
    return waited


def ctrl_c(options: argparse.Namespace) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    size, lines = 100 if options.quick else 4000, []
    X, y, *_ = spaced(size, size, n_new=0)
    for background in (False, True):
        model = EmpiricalBayesRegressor(dense_background=background, n_draws=10**9)
        moments = [0.2] if options.quick else [0.3, 1, 2.5, 6, 12]
        lines.append([background, f"{max(_wait_for_ctrl_c(model, X, y, t) for t in moments):.2f}"])
    print(table([f"dense_background, on {size}×{size}", "longest wait, s"], lines))


def start_up(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, later = (
            float(subprocess.check_output([sys.executable, "-c", START_UP], env=environment))
            for _ in range(2)
        )
    print(f"Import, fit and interval: {first:.1f} s the first time, then {later:.2f} s\n")


def gaps(options: argparse.Namespace) -> None:
    """Compare fits to a table that lacks a tenth of its cells with those to the complete one."""
    lines, rng = [], np.random.default_rng(0)
    for shape in [(50, 100)] if options.quick else [(200, 5000), (200, 50_000)]:
        X, y, *_ = spaced(*shape)
        shared = X + rng.normal(size=(len(X), 5)) @ rng.normal(size=(5, X.shape[1])) / 2
        lacks = rng.random(X.shape) < 0.1
        for name, whole in [("AR(1)", X), ("five shared factors", shared)][: 2 - options.quick]:
            tables = whole, np.where(lacks, np.nan, whole)
            for kind in (EmpiricalBayesRegressorCV, EmpiricalBayesRegressor)[: 1 + (whole is X)]:
                fit = kind(random_state=0).fit
                times = [seconds(fit, own, y, repeats=3 if X.size < 2e6 else 1) for own in tables]
                peaks = [peak_bytes(fit, own, y) + X.nbytes for own in tables]
                ratios = (f"{own[1] / own[0]:.2f}" for own in (times, peaks))
                lines.append([shape, name, kind.__name__, f"{times[0]:.1f}", *ratios])
    print(table(["size", "columns", "model", "complete, s", "time", "memory, with X"], lines))


def explanations(options: argparse.Namespace) -> None:
    """Time `explain` for 100 rows, and `effects` for all columns, as shares of the fit."""
    lines = []
    for shape in [(50, 100)] if options.quick else [(200, 5000), (200, 50_000)]:
        X, y, *_ = spaced(*shape)
        times = np.c_[np.exp(y / y.std()), np.arange(len(y)) % 4 > 0]
        for kind, target in [
            (EmpiricalBayesRegressor, y),
            (EmpiricalBayesRegressorCV, y),
            (EmpiricalBayesClassifier, y > 0),
            (EmpiricalBayesClassifierCV, y > 0),
            (EmpiricalBayesSurvivalCV, times),
        ][: 1 if options.quick else None]:
            model = kind(random_state=0)
            fit = seconds(model.fit, X, target)
            shares = seconds(model.explain, X[:100]) / fit, seconds(model.effects, X) / fit
            lines.append([shape, kind.__name__, f"{fit:.1f}", *(f"{own:.2f}" for own in shares)])
    print(table(["size", "model", "fit, s", "explain", "effects"], lines))


def cores(options: argparse.Namespace) -> None:
    X, y, *_ = spaced(50, 100) if options.quick else spaced(200, 5000)
    lines = []
    for model in (EmpiricalBayesRegressor(n_draws=4 * X.shape[1]), EmpiricalBayesRegressorCV()):
        one, two = (seconds(model.set_params(n_jobs=n).fit, X, y, repeats=3) for n in (1, 2))
        lines.append([type(model).__name__, f"{one:.1f}", f"{one / two:.2f}"])
    print(table(["model", "one job, s", "speed-up with two"], lines))


if __name__ == "__main__":
    PARTS = [scaling, answers, saved_blends, ctrl_c, start_up, cores, gaps, explanations]
    run_parts(PARTS, parts_parser(__doc__, PARTS).parse_args())
