"""Compare the default response scale with the linear one, on skewed responses and counts."""

import time
from functools import partial
from pathlib import Path

import numpy as np
from common import awkward, glmnet
from common.harness import (
    Row,
    column,
    geometric_mean,
    make_parser,
    parse_with_data,
    run,
    select,
    table,
    with_error,
)
from common.methods import score, warm_up
from common.workloads import N_FOLDS, Split, list_tasks, load, suite_fold
from scipy.stats import skew
from sklearn.linear_model import PoissonRegressor

from ebpredict import EmpiricalBayesRegressorCV

LEVELS = (np.arange(100) + 0.5) / 100
SKEWED, MILD = 1.3, 0.4
SIMULATED = ["log-normal", "count", "limit"]


def work(folder: Path | None, task: str, method: str, fold: int) -> Row:
    if task in SIMULATED:
        case = awkward.positive(fold, task)
        data = Split(case.X, case.y, case.X_new, case.y_new)
    else:
        data = suite_fold(folder, task, fold)
    if method == "Poisson":
        return {"y": data.y_new.tolist(), "mean": poisson(data, fold).tolist()}
    warm_up()
    started = time.process_time()
    model = EmpiricalBayesRegressorCV(response_scale=method, random_state=fold).fit(data.X, data.y)
    seconds = time.process_time() - started
    quantiles = model.predict_quantiles(data.X_new, LEVELS)
    misses = data.y_new[:, None] - quantiles
    found = {
        "y": data.y_new,
        "mean": model.predict(data.X_new),
        "ends": model.predict_interval(data.X_new),
        "CRPS": 2 * np.mean(misses * (LEVELS - (misses < 0)), axis=1),
        "least": model.predict_quantiles(data.X_new, [1e-6])[:, 0],
    }
    figures = {name: values.tolist() for name, values in found.items()}
    return figures | {"seconds": [seconds], "scale": [model.response_scale_]}


def poisson(data: Split, seed: int) -> np.ndarray:
    if glmnet.is_installed():
        return glmnet.cross_validate(data, seed, 1.0, "poisson").predictions
    return PoissonRegressor().fit(data.X, data.y).predict(data.X_new)


def pooled(rows: list[Row], task: str, method: str, name: str) -> np.ndarray:
    return np.concatenate([row[name] for row in select(rows, task=task, method=method)])


def measure(rows: list[Row], task: str, method: str) -> Row:
    get = partial(pooled, rows, task, method)
    y, mean, ends = get("y"), get("mean"), get("ends")
    high = mean >= np.quantile(mean, 0.8)
    return score(y, mean, ends) | {
        "CRPS": get("CRPS").mean(),
        "highest fifth": score(y[high], mean[high], ends[high])["coverage"],
        "seconds": get("seconds").sum(),
    }


def report(rows: list[Row], groups: dict[str, list[str]]) -> None:
    compared, covered = (
        ["CRPS", "interval score", "error", "seconds"],
        ["coverage", "highest fifth"],
    )
    lines, details = [], []
    for name, tasks in groups.items():
        ours, linear = ([measure(rows, task, m) for task in tasks] for m in ("auto", "linear"))
        ratios = np.array([column(ours, k) / column(linear, k) for k in compared])
        shares = [f"{column(ours, k).mean():.3f} ({column(linear, k).mean():.3f})" for k in covered]
        means = [with_error(geometric_mean(own), 2) for own in ratios]
        lines.append([f"{len(tasks)} {name}", *means, *shares, f"{ratios[0].max():.2f}"])
        for task, own, figures in zip(tasks, ratios.T, ours, strict=True):
            cells = [f"{value:.2f}" for value in (*own, *(figures[k] for k in covered))]
            details.append([task, *cells, " ".join(pooled(rows, task, "auto", "scale"))])
    print("Ratios are over the linear scale, whose coverage is in brackets.\n")
    print(table(["tasks", *compared, *covered, "worst CRPS"], lines))
    print(table(["task", *compared, *covered, "scales"], details))


def report_counts(rows: list[Row], tasks: list[str]) -> None:
    def error(task: str, method: str) -> float:
        return np.mean((pooled(rows, task, method, "y") - pooled(rows, task, method, "mean")) ** 2)

    ratios = np.array([error(task, "auto") / error(task, "Poisson") for task in tasks])
    least = min(pooled(rows, task, "auto", "least").min() for task in tasks)
    print(
        f"Counts: error over the Poisson peer's {with_error(geometric_mean(ratios), 2)}, with a "
        f"median of {np.median(ratios):.2f} and at worst {ratios.max():.2f}. "
        f"The least quantile is {least:g}."
    )


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    counts = list_tasks(options.data, "counts/")
    skews = {task: skew(load(options.data, task)[1]) for task in list_tasks(options.data) + counts}
    groups = {
        "skewed": [task for task in skews if skews[task] > SKEWED],
        "mildly skewed": [task for task in skews if MILD < skews[task] <= SKEWED],
        **{name: [name] for name in SIMULATED[: 1 if options.quick else None]},
    }
    groups = {name: tasks for name, tasks in groups.items() if tasks}
    names = dict.fromkeys([task for tasks in groups.values() for task in tasks] + counts)
    tasks = [
        {"task": task, "method": method, "fold": fold}
        for task in names
        for fold in range(1 if options.quick else N_FOLDS)
        for method in ["auto", "linear", *["Poisson"] * (task in counts)]
    ]
    rows = run("response_scales", partial(work, options.data), tasks, options, ["Poisson"])
    report(rows, groups)
    report_counts(rows, counts)


if __name__ == "__main__":
    main()
