"""What the benchmarks share: options, a resumable parallel runner, and tables."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

Row = dict[str, Any]
RESULTS = Path(__file__).parent / "results"


def make_parser(description: str | None, *, data: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that tests the script")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder for results")
    parser.add_argument("--fresh", action="store_true", help="discard the saved results")
    if data:
        parser.add_argument("--data", type=Path, help="the folder of real data sets")
    return parser


def results_path(options: argparse.Namespace, name: str) -> Path:
    options.results.mkdir(parents=True, exist_ok=True)
    return options.results / (f"quick-{name}" if options.quick else name)


def run(
    name: str, work: Callable[..., Row], tasks: Sequence[Row], options: argparse.Namespace
) -> list[Row]:
    """Call ``work(**task)`` for each task not yet saved; return the tasks with their results."""
    path = results_path(options, f"{name}.jsonl")
    lines = (
        path.read_text().splitlines(keepends=True) if path.exists() and not options.fresh else []
    )
    # An interrupted run can leave half a line.
    lines = [line for line in lines if line.endswith("\n")]
    path.write_text("".join(lines))
    done = {_key(task): result for task, result in map(json.loads, lines)}
    missing = [task for task in tasks if _key(task) not in done]
    parallel = Parallel(options.jobs, return_as="generator_unordered")
    finished = parallel(delayed(_on_one_thread)(work, task) for task in missing)
    with path.open("a") as file:
        for task, result in tqdm(finished, desc=name, total=len(missing), mininterval=2):
            print(json.dumps([task, result]), file=file, flush=True)
            done[_key(task)] = result
    return [task | done[_key(task)] for task in tasks]


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def column(rows: Iterable[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], dtype=float)


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def ratio_and_error(values: np.ndarray, references: np.ndarray) -> tuple[float, float]:
    """The ratio of two paired means, and its standard error by the delta method."""
    ratio = values.mean() / references.mean()
    return float(ratio), mean_and_error((values - ratio * references) / references.mean())[1]


def with_error(estimate: tuple[float, float], digits: int = 3) -> str:
    value, error = estimate
    return "–" if np.isnan(value) else f"{value:.{digits}f} ± {error:.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with a blank line after it."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def _key(task: Row) -> str:
    return json.dumps(task, sort_keys=True)


def _on_one_thread(work: Callable[..., Row], task: Row) -> tuple[Row, Row]:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task, work(**task)
