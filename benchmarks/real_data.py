"""Compare the regressors with the usual alternatives on every real task, over five folds."""

from functools import partial
from pathlib import Path

import numpy as np
from common import real_data_report as report
from common.harness import Row, make_parser, parse_with_data, results_path, run
from common.methods import OURS, PEERS
from common.workloads import N_FOLDS, list_tasks, suite_fold

REGRESSORS = ["CV", "default", "sparse", "lasso", "elastic net", "ridge", "PLS", "MAPIE"]


def work(folder: Path | None, task: str, method: str, fold: int) -> Row:
    data = suite_fold(folder, task, fold)
    mean, intervals, _ = (OURS | PEERS)[method](data, fold)
    ends = np.full((len(mean), 2), np.nan) if intervals is None else intervals
    return {"y": data.y_new.tolist(), "mean": mean.tolist(), "intervals": ends.tolist()}


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    tasks = [
        {"task": task, "method": method, "fold": fold}
        for task in list_tasks(options.data)
        for method in REGRESSORS
        for fold in range(N_FOLDS)
    ]
    rows = run("real_regression", partial(work, options.data), tasks, options, PEERS)
    report.plot(report.regression(rows), results_path(options, "real_data.png"))


if __name__ == "__main__":
    main()
