"""Compare the classifiers with the usual alternatives on every real task, over five folds."""

from functools import partial
from pathlib import Path

import numpy as np
from common.classifiers import OURS, PEERS, log_losses
from common.harness import (
    Row,
    make_parser,
    mean_and_error,
    parse_with_data,
    run,
    select,
    table,
    with_error,
)
from common.workloads import N_FOLDS, list_tasks, suite_fold

MODELS = OURS | {"plain, not linear": partial(OURS["plain"], linear=False)}
RIVALS = ["elastic net", "lasso", "ridge", "forest"]
# These data sets played no part in the design of the CV model.
UNSEEN = ["cns_pomeroy", "dhfr", "lymphoma", "mdrr", "prostate"]
UNSEEN += ["liver_injury", "sarcoma", "tissue_methylation"]
COVERAGE = 0.9


def work(folder: Path | None, task: str, method: str, fold: int) -> Row:
    data, found = suite_fold(folder, task, fold), {}
    if method in PEERS:
        predicted = PEERS[method](data, fold)
    else:
        model = MODELS[method](random_state=fold).fit(data.X, data.y)
        predicted = model.predict_proba(data.X_new)
    if method == "CV":
        sets = model.predict_set(data.X_new, COVERAGE)
        found = {"held": sets[np.arange(len(sets)), data.y_new], "size": sets.sum(axis=1)}
    found |= {
        "loss": log_losses(data.y_new, predicted),
        "right": predicted.argmax(axis=1) == data.y_new,
    }
    return {name: values.tolist() for name, values in found.items()}


def pooled(rows: list[Row], task: str, method: str, name: str = "loss") -> np.ndarray:
    return np.concatenate([row[name] for row in select(rows, task=task, method=method)])


def report(rows: list[Row], tasks: list[str], methods: list[str]) -> None:
    loss = {m: np.array([pooled(rows, task, m).mean() for task in tasks]) for m in methods}
    unseen = np.array([task.split("/")[1].split()[0] in UNSEEN for task in tasks])
    lines = []
    for method in methods:
        gaps = loss[method] - loss["CV"]
        line = [method, f"{loss[method].mean():.3f}", with_error(mean_and_error(gaps))]
        line.append(np.sum(gaps < 0))
        if unseen.any():
            line += [f"{loss[method][unseen].mean():.3f}", with_error(mean_and_error(gaps[unseen]))]
        lines.append(line)
    header = ["method", "mean log loss", "more than the CV model's by", "tasks where it is less"]
    print(table(header + ["on the unseen files", "more by"] * bool(unseen.any()), lines))

    lines = []
    for index, task in enumerate(tasks):
        rival = min(RIVALS, key=lambda method, index=index: loss[method][index])
        gap = mean_and_error(pooled(rows, task, "CV") - pooled(rows, task, rival))
        sets = (
            f"{pooled(rows, task, 'CV', name).mean():.3f}" for name in ("right", "held", "size")
        )
        losses = (f"{loss[method][index]:.3f}" for method in methods)
        lines.append([task + " †" * int(unseen[index]), *losses, with_error(gap), *sets])
    header = ["task", *methods, "CV less the best peer", "accuracy", "90% sets hold", "their size"]
    print(table(header, lines))
    figures = np.array([line[-3:] for line in lines], dtype=float).mean(axis=0)
    print("Means: accuracy {:.3f}; 90% sets hold {:.3f}, with {:.2f} labels\n".format(*figures))


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    for prefix, methods in [("binary/", [*MODELS, *RIVALS]), ("classes/", ["CV", *RIVALS])]:
        names = list_tasks(options.data, prefix)[: 1 if options.quick else None]
        tasks = [
            {"task": task, "method": method, "fold": fold}
            for task in names
            for method in methods
            for fold in range(N_FOLDS)
        ]
        rows = run(f"real_{prefix[:-1]}", partial(work, options.data), tasks, options, PEERS)
        report(rows, names, methods)


if __name__ == "__main__":
    main()
