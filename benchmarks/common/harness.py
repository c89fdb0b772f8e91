"""Command-line options, a resumable parallel runner, standard errors and tables."""

import argparse
import ast
import hashlib
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import ebpredict

Row = dict[str, Any]
RESULTS = Path(__file__).parents[1] / "results"


def make_parser(
    description: str | None, *, data: bool = False, saves: bool = True
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that tests the script")
    if saves:
        parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
        parser.add_argument("--results", type=Path, default=RESULTS, help="the folder for results")
        parser.add_argument("--fresh", action="store_true", help="discard the saved results")
    if data:
        parser.add_argument("--data", type=Path, help="the folder of real data sets")
    return parser


def parse_with_data(parser: argparse.ArgumentParser) -> argparse.Namespace:
    options = parser.parse_args()
    if options.data is None and not options.quick:
        parser.error("--data is required, unless --quick")
    return options


def results_path(options: argparse.Namespace, name: str) -> Path:
    options.results.mkdir(parents=True, exist_ok=True)
    return options.results / (f"quick-{name}" if options.quick else name)


def run(
    name: str,
    work: Callable[..., Row],
    tasks: Sequence[Row],
    options: argparse.Namespace,
    peers: Collection[str] = (),
) -> list[Row]:
    """Call ``work(**task)`` for each task not yet saved; return the tasks with their results.

    A saved result is reused until the package's code changes, or always if its method is in
    `peers`, the methods of other packages.
    """
    path, code = results_path(options, f"{name}.jsonl"), _package_digest()
    text = path.read_text() if path.exists() and not options.fresh else ""
    # An interrupted run can leave half a line.
    saved = [json.loads(line) for line in text.splitlines(keepends=True) if line.endswith("\n")]
    saved = [entry for entry in saved if entry[2] == code or entry[0].get("method") in peers]
    path.write_text("".join(json.dumps(entry) + "\n" for entry in saved))
    done = {_key(task): result for task, result, _ in saved}
    missing = [task for task in tasks if _key(task) not in done]
    parallel = Parallel(options.jobs, return_as="generator_unordered")
    finished = parallel(delayed(_on_one_thread)(work, task) for task in missing)
    with path.open("a") as file:
        for task, result in tqdm(finished, desc=name, total=len(missing), mininterval=10):
            print(json.dumps([task, result, code]), file=file, flush=True)
            done[_key(task)] = result
    rows = [task | done[_key(task)] for task in tasks]
    print(f"## {name}\n\n{warning_table(rows)}")
    return rows


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list that, once the block ends, holds the opening words of each kind of warning."""
    kinds: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield kinds
    for warning in caught:
        text = re.sub(r"^In the (member|learner) .*?: ", "", str(warning.message))
        words = re.sub(r"\d[\d.e+-]*", "N", text).split()[:7]
        kinds.append(f"{warning.category.__name__}: {' '.join(words)}")
    kinds[:] = sorted(set(kinds))


def warning_table(rows: Sequence[Row]) -> str:
    runs = Counter(row.get("method", "") for row in rows)
    counts = Counter((row.get("method", ""), kind) for row in rows for kind in row["warnings"])
    lines = [[*key, f"{count} of {runs[key[0]]}"] for key, count in sorted(counts.items())]
    return table(["method", "warning", "runs"], lines) if lines else "No warnings.\n"


def warned(rows: Iterable[Row], words: str = "") -> np.ndarray:
    return np.array([any(words in kind for kind in row["warnings"]) for row in rows], dtype=bool)


def geometric_mean(ratios: Any) -> tuple[float, float]:
    """Return the geometric mean of the ratios, and its standard error."""
    mean, error = mean_and_error(np.log(ratios))
    return float(np.exp(mean)), float(np.exp(mean) * error)


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def column(rows: Iterable[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], dtype=float)


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    spread = values.std(ddof=1) if len(values) > 1 else np.nan
    return float(values.mean()), float(spread / np.sqrt(len(values)))


def ratio_and_error(values: np.ndarray, references: np.ndarray) -> tuple[float, float]:
    """Return the ratio of two paired means, and its standard error by the delta method."""
    ratio = values.mean() / references.mean()
    return float(ratio), mean_and_error((values - ratio * references) / references.mean())[1]


def with_error(estimate: tuple[float, float], digits: int = 3) -> str:
    value, error = estimate
    return "–" if np.isnan(value) else f"{value:.{digits}f} ± {error:.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table. It ends in a newline, so printing it leaves a blank line."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def _key(task: Row) -> str:
    return json.dumps(task, sort_keys=True)


def _package_digest() -> str:
    """Return a digest of the package's code, without its comments and docstrings."""
    digest = hashlib.sha256()
    # The files named __init__.py hold only exports and the version.
    for path in sorted(Path(ebpredict.__file__).parent.rglob("*.py")):
        if path.name == "__init__.py":
            continue
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        digest.update(ast.dump(tree).encode())
    return digest.hexdigest()[:12]


def _on_one_thread(work: Callable[..., Row], task: Row) -> tuple[Row, Row]:
    with threadpool_limits(1), noting_warnings() as kinds:
        result = work(**task)
    return task, result | {"warnings": kinds}
