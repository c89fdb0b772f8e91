"""Tools for the benchmarks of time and size, which run on one thread and need an idle machine."""

import argparse
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from threadpoolctl import threadpool_limits

from .harness import make_parser, noting_warnings
from .methods import warm_up
from .workloads import Split, simulate

Part = Callable[[argparse.Namespace], None]
_warnings: Counter[str] = Counter()


def seconds(call: Callable[..., Any], *args: Any, repeats: int = 1) -> float:
    """Return the median time of a call, and count its warnings for `run_parts` to report."""
    times = []
    for _ in range(repeats):
        with noting_warnings() as kinds:
            started = time.perf_counter()
            call(*args)
            times.append(time.perf_counter() - started)
        _warnings.update(kinds)
    return float(np.median(times))


def peak_bytes(call: Callable[..., Any], *args: Any) -> int:
    """Return the peak memory of numpy and Python in a call. Compiled code allocates nothing."""
    tracemalloc.start()
    seconds(call, *args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def spaced(n: int, p: int, n_new: int = 200, signals: int = 10) -> Split:
    """Return simulated data whose signals are evenly spaced among the features."""
    return simulate(n, p, range(0, p, p // signals), n_new=n_new)


def parts_parser(description: str | None, parts: Sequence[Part]) -> argparse.ArgumentParser:
    parser = make_parser(description, data=True, saves=False)
    names = [part.__name__ for part in parts]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    return parser


def run_parts(parts: Sequence[Part], options: argparse.Namespace) -> None:
    with threadpool_limits(1):
        warm_up()
        for part in (part for part in parts if part.__name__ in options.only):
            print(f"## {part.__name__}\n", flush=True)
            _warnings.clear()
            part(options)
            counts = [f"{count} calls warned: {kind}" for kind, count in _warnings.items()]
            print(*counts or ["No warnings."], "", sep="\n", flush=True)


def seed_spread(models: list[Any], X: np.ndarray) -> float:
    """Return the root-mean-square standard deviation of predictions between seeds.

    It is in the units of `tol`: predictive standard deviations, or probability for a classifier.
    """
    if is_classifier(models[0]):
        means, stds = np.array([model.predict_proba(X) for model in models]), np.ones((1, 1))
    else:
        means, stds = np.stack([model.predict(X, return_std=True) for model in models], axis=1)
    return float(np.sqrt(np.mean(means.var(axis=0, ddof=1) / stds.mean(axis=0) ** 2)))
