"""Time the CV regressor on cohort-sized genotypes, where 400 small effects explain half of y."""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from common import glmnet
from common.harness import Row, noting_warnings, table
from common.timing import parts_parser
from common.workloads import Split
from sklearn.metrics import r2_score
from threadpoolctl import threadpool_limits

from ebpredict import EmpiricalBayesRegressorCV

N_NEW, N_EFFECTS = 2000, 400


def cohort(n: int, p: int) -> Split:
    rng = np.random.default_rng(0)
    frequencies, X = rng.uniform(0.05, 0.5, p), np.empty((n + N_NEW, p), dtype=np.int8)
    for row in X:
        row[:] = rng.binomial(2, frequencies)
    signals = rng.choice(p, min(N_EFFECTS, p // 5), replace=False)
    genetic = X[:, signals] @ (rng.normal(size=len(signals)) / X[:, signals].std(axis=0))
    y = rng.normal(genetic / genetic.std())
    return Split(X[:n], y[:n], X[n:], y[n:])


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def ours(n: int, p: int, threads: int = 1) -> Row:
    data, small = cohort(n, p), cohort(50, 100)
    EmpiricalBayesRegressorCV().fit(small.X, small.y)
    before = peak_gigabytes()
    with threadpool_limits(threads), noting_warnings() as kinds:
        started = time.perf_counter()
        model = EmpiricalBayesRegressorCV(random_state=0).fit(data.X, data.y)
        seconds = time.perf_counter() - started
        peak = peak_gigabytes()
        lower, upper = model.predict_interval(data.X_new).T
    return {
        "fit, s": f"{seconds:.1f}",
        "GB for the fit": f"{peak - before:.2f}",
        "with Python and X": f"{peak:.2f}",
        "R²": f"{model.score(data.X_new, data.y_new):.3f}",
        "coverage": f"{np.mean((lower <= data.y_new) & (data.y_new <= upper)):.3f}",
        "warnings": "; ".join(kinds) or "none",
    }


def lasso(n: int, p: int) -> Row:
    if not glmnet.is_installed():
        return {}
    fit = glmnet.cross_validate(data := cohort(n, p), 0)
    score = r2_score(data.y_new, fit.predictions)
    return {"cv.glmnet, s": f"{fit.seconds:.1f}", "its R²": f"{score:.3f}"}


def best_ridge(n: int, p: int) -> Row:
    """Return the R² of ridge on standardised columns, at the penalty best for the new rows."""
    data, gram = cohort(n, p), np.zeros((n + N_NEW, n), dtype=np.float32)
    for start in range(0, p, 4096):
        part = np.vstack([X[:, start : start + 4096] for X in (data.X, data.X_new)], dtype="f4")
        part = (part - part[:n].mean(axis=0)) / np.maximum(part[:n].std(axis=0), 1e-3)
        gram += part @ part[:n].T
    values, axes = np.linalg.eigh(gram[:n])
    along, new = (data.y - data.y.mean()) @ axes, gram[n:] @ axes
    fits = (new @ (along / (values + penalty)) for penalty in p * np.geomspace(0.01, 100, 41))
    return {"best ridge's R²": f"{max(r2_score(data.y_new, data.y.mean() + f) for f in fits):.3f}"}


def in_own_process(work: Callable[..., Row], *args: Any) -> Row:
    """Run `work` in a process of its own, so that no other work counts towards its memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def show(rows: list[Row]) -> None:
    print(table(list(rows[0]), [row.values() for row in rows]), flush=True)


def everyday(options: argparse.Namespace) -> None:
    rows = []
    for n, p in [(60, 300)] if options.quick else [(2000, 20_000), (3000, 3000)]:
        found = [in_own_process(work, n, p) for work in (ours, lasso, best_ridge)]
        rows.append({"data": f"{n}×{p}"} | found[0] | found[1] | found[2])
    show(rows)


def tenfold(options: argparse.Namespace) -> None:
    n, p = (20, 50) if options.quick else (500, 5000)
    show(
        [
            {"data": f"{a}×{b}"} | in_own_process(ours, a, b)
            for a, b in [(n, p), (10 * n, p), (n, 10 * p)]
        ]
    )


def large(options: argparse.Namespace) -> None:
    """Fit the largest cohort, with two threads for the linear algebra."""
    n, p = (80, 400) if options.quick else (8000, 50_000)
    show([{"data": f"{n}×{p}"} | in_own_process(ours, n, p, 2) | in_own_process(best_ridge, n, p)])


if __name__ == "__main__":
    PARTS = [everyday, tenfold, large]
    OPTIONS = parts_parser(__doc__, PARTS).parse_args()
    for part in (part for part in PARTS if part.__name__ in OPTIONS.only):
        print(f"## {part.__name__}\n")
        part(OPTIONS)
