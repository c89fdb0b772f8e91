"""Compare the survival model with the usual alternatives on every real task, over five folds."""

from functools import partial
from pathlib import Path

import numpy as np
from common.harness import (
    Row,
    geometric_mean,
    make_parser,
    mean_and_error,
    parse_with_data,
    ratio_and_error,
    run,
    select,
    table,
    with_error,
)
from common.survivors import PEERS, brier_scores, deciles
from common.workloads import N_FOLDS, list_tasks, load, suite_fold
from sksurv.metrics import concordance_index_censored

from ebpredict import EmpiricalBayesSurvivalCV

METHODS = ["CV", *PEERS]
# These data sets played no part in the design of the model.
UNSEEN = ["aml_bullinger", "breast_nki", "breast_sorlie", "mantle_cell"]


def work(folder: Path | None, task: str, method: str, fold: int) -> Row:
    data, everyone = suite_fold(folder, task, fold), load(folder, task)[1]
    times = deciles(everyone, data.y)
    if method in PEERS:
        risks, predicted = PEERS[method](data, times, fold)
    else:
        model = EmpiricalBayesSurvivalCV(random_state=fold).fit(data.X, data.y)
        risks, predicted = model.predict(data.X_new), model.predict_survival(data.X_new, times)
    ends, events = data.y_new.T
    _, right, wrong, tied, _ = concordance_index_censored(events == 1, ends, risks)
    pairs = [float(right + tied / 2), float(right + wrong + tied)]
    return {"loss": brier_scores(predicted, times, data.y_new, everyone).tolist(), "pairs": pairs}


def report(rows: list[Row], tasks: list[str]) -> None:
    def each(method: str, name: str) -> list[list]:
        return [[row[name] for row in select(rows, task=task, method=method)] for task in tasks]

    by_row = {m: [np.concatenate(folds) for folds in each(m, "loss")] for m in METHODS}
    loss = {m: np.array([own.mean() for own in by_row[m]]) for m in METHODS}
    concordance = {m: np.divide(*np.sum(each(m, "pairs"), axis=1).T) for m in METHODS}
    best = np.min([loss[method] for method in PEERS], axis=0)
    unseen = np.array([task.split("/")[1].split()[0] in UNSEEN for task in tasks])
    lines = [
        [
            method,
            with_error(geometric_mean(loss[method] / best)),
            f"{np.max(loss[method] / best):.3f}",
            with_error(geometric_mean(loss[method] / loss["CV"])),
            with_error(geometric_mean((loss[method] / best)[unseen])) if unseen.any() else "–",
            f"{concordance[method].mean():.3f}",
            with_error(mean_and_error(concordance[method] - concordance["CV"])),
        ]
        for method in METHODS
    ]
    header = ["method", "score", "worst task", "over ours", "score, unseen files", "concordance"]
    print(table([*header, "less ours"], lines))

    lines = []
    for index, task in enumerate(tasks):
        rival = min(PEERS, key=lambda method, index=index: loss[method][index])
        ratio = with_error(ratio_and_error(by_row["CV"][index], by_row[rival][index]))
        losses = (f"{loss[method][index]:.4f}" for method in METHODS)
        name = task + " †" * int(unseen[index])
        lines.append([name, *losses, ratio, f"{concordance['CV'][index]:.3f}"])
    print(table(["task", *METHODS, "ours over the best peer's", "concordance"], lines))


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    names = list_tasks(options.data, "survival/")[: 1 if options.quick else None]
    tasks = [
        {"task": task, "method": method, "fold": fold}
        for task in names
        for fold in range(N_FOLDS)
        for method in METHODS
    ]
    report(run("real_survival", partial(work, options.data), tasks, options, PEERS), names)


if __name__ == "__main__":
    main()
