"""Tables and a plot of the results on real data. A task's folds are pooled."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot

from .harness import (
    Row,
    geometric_mean,
    ratio_and_error,
    select,
    table,
    with_error,
)
from .methods import score

RIVALS = ["lasso", "elastic net", "ridge", "PLS"]


class Contest(NamedTuple):
    """A method's loss over that of the task's best rival, with its paired standard error."""

    task: str
    rival: str
    ratio: float
    error: float


def pooled(rows: list[Row], task: str, method: str) -> list[np.ndarray]:
    chosen = select(rows, task=task, method=method)
    return [np.concatenate([row[name] for row in chosen]) for name in ("y", "mean", "intervals")]


def losses(rows: list[Row], task: str, method: str) -> np.ndarray:
    y, mean, _ = pooled(rows, task, method)
    return (y - mean) ** 2


def distinct(rows: list[Row], name: str) -> list[str]:
    return list(dict.fromkeys(row[name] for row in rows))


def contests(rows: list[Row], method: str) -> list[Contest]:
    found, rivals = [], [name for name in distinct(rows, "method") if name in RIVALS]
    for task in distinct(rows, "task"):
        rival = min(rivals, key=lambda name, task=task: losses(rows, task, name).mean())
        ratio = ratio_and_error(losses(rows, task, method), losses(rows, task, rival))
        found.append(Contest(task, rival, *ratio))
    return found


def regression(rows: list[Row]) -> dict[str, list[Contest]]:
    tasks, methods = distinct(rows, "task"), distinct(rows, "method")
    scores = {m: [score(*pooled(rows, task, m)) for task in tasks] for m in methods}
    ratios, lines = {method: contests(rows, method) for method in methods}, []

    def measure(method: str, name: str) -> np.ndarray:
        return np.array([entry[name] for entry in scores[method]])

    for method in methods:
        values, coverage = [c.ratio for c in ratios[method]], measure(method, "coverage")
        line = [method, with_error(geometric_mean(values)), f"{max(values):.2f}"]
        line.append(sum(value < 1 for value in values))
        if not np.isnan(coverage).all():
            own, default, conformal = (
                measure(name, "interval score") for name in (method, "default", "MAPIE")
            )
            line += [f"{coverage.mean():.3f}", f"{coverage.min():.3f}"]
            line += [with_error(geometric_mean(own / default)), np.sum(own < conformal)]
        lines.append(line)
    header = ["method", "score", "worst task", "tasks won", "coverage", "least coverage"]
    print(table([*header, "interval score / the default's", "better than MAPIE's"], lines))
    lines = [
        [
            contest.task,
            *(f"{scores[method][index]['error']:.4g}" for method in methods),
            with_error(contest[2:], 2),
            f"{scores['CV'][index]['coverage']:.3f}",
        ]
        for index, contest in enumerate(ratios["CV"])
    ]
    print(table(["task", *methods, "CV / best rival", "CV's coverage"], lines))
    return {method: ratios[method] for method in ("CV", "default")}


def plot(ratios: dict[str, list[Contest]], path: Path) -> None:
    figure, ax = pyplot.subplots(figsize=(8, 1.2 + 0.19 * len(ratios["CV"])), layout="constrained")
    order = _draw(ax, ratios["CV"], "C0", "EmpiricalBayesRegressorCV")
    plain = [ratios["default"][index].ratio for index in order]
    ax.plot(plain, range(len(order)), "x", color="0.5", label="EmpiricalBayesRegressor")
    ax.set_title("Squared error over the best peer's (named on the left)", fontsize="medium")
    ax.legend(loc="upper right", fontsize="small")
    ticks = [0.5, 0.7, 1, 1.4, 2, 3]
    ax.set(xscale="log", xlabel="Below 1 we win; above 1 we lose. Bars: one standard error.")
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    figure.savefig(path, dpi=100)


def _draw(ax: pyplot.Axes, results: list[Contest], colour: str, label: str) -> np.ndarray:
    order = np.argsort([contest.ratio for contest in results])
    tasks, rivals, ratios, errors = zip(*(results[index] for index in order), strict=True)
    # Symmetric on the log scale.
    factors = np.exp(np.divide(errors, ratios))
    bars = np.array([1 - 1 / factors, factors - 1]) * ratios
    ax.errorbar(ratios, range(len(order)), xerr=bars, fmt="o", color=colour, label=label)
    names = [f"{t} ({r})" for t, r in zip(tasks, rivals, strict=True)]
    ax.set_yticks(range(len(order)), names, fontsize="small")
    ax.set_ylim(len(order), -1)
    ax.axvline(1, color="k", linewidth=0.8)
    return order
