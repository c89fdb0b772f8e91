"""Every real task, beside the usual alternatives, on five folds."""

from functools import partial
from pathlib import Path

import classifiers
import numpy as np
import real_data_report as report
from harness import Row, make_parser, parse_with_data, results_path, run
from methods import OURS, PEERS
from workloads import N_FOLDS, list_tasks, suite_fold

REGRESSORS = ["CV", "default", "background", "lasso", "elastic net", "ridge", "PLS", "MAPIE"]
CLASSIFIERS = ["classifier", "lasso", "elastic net", "ridge"]


def work(folder: Path | None, task: str, method: str, fold: int) -> Row:
    data, intervals = suite_fold(folder, task, fold), None
    if method == "classifier":
        mean = classifiers.ours(data, fold).predict_proba(data.X_new)[:, 1]
    elif task.startswith("binary/"):
        mean = classifiers.PEERS[method](data, fold)
    else:
        mean, intervals, _ = (OURS | PEERS)[method](data, fold)
    ends = np.full((len(mean), 2), np.nan) if intervals is None else intervals
    return {"y": data.y_new.tolist(), "mean": mean.tolist(), "intervals": ends.tolist()}


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    ratios = []
    for name, methods, summarise in [
        ("regression", REGRESSORS, report.regression),
        ("two classes", CLASSIFIERS, report.two_classes),
    ]:
        tasks = [
            {"task": task, "method": method, "fold": fold}
            for task in list_tasks(options.data, binary=name == "two classes")
            for method in methods
            for fold in range(N_FOLDS)
        ]
        label = f"real_{name.replace(' ', '_')}"
        rows = run(label, partial(work, options.data), tasks, options, PEERS)
        ratios.append(summarise(rows))
    report.plot(*ratios, results_path(options, "real_data.png"))


if __name__ == "__main__":
    main()
