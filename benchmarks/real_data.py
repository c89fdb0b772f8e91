"""Error, coverage, interval score and time on real data, beside the usual alternatives."""

from functools import partial
from pathlib import Path

import numpy as np
from harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from methods import evaluate
from workloads import load, standard_split

MAIN = ["multidrug ABCB1", "riboflavin", "eye", "gasoline", "wheat yield_1"]
METHODS = ["default", "background", "LassoCV", "RidgeCV", "ARDRegression"]
# ARDRegression forms a p × p matrix in every iteration, so it gets the first few splits only.
ARD_SPLITS = 5


def work(folder: Path | None, data: str, method: str, split: int, **params: float) -> Row:
    name, _, response = data.partition(" ")
    rows = standard_split(*load(folder, name, response or None), split)
    scores, model = evaluate(method, rows, split, **params)
    return scores | ({"chosen penalty": model.alpha_} if method == "LassoCV" else {})


def report(rows: list[Row], names: list[str]) -> None:
    measures = ["error", "coverage", "interval score", "seconds"]
    lines, ratios = [], []
    for name in names:
        errors = {}
        for method in [*METHODS, "MAPIE"]:
            chosen = select(rows, data=name, method=method)
            estimates = [mean_and_error(column(chosen, measure)) for measure in measures]
            errors[method] = estimates[0][0]
            digits = [4 if errors[method] < 0.1 else 3, 3, 2, 2]
            lines.append(
                [name if method == METHODS[0] else "", method, *map(with_error, estimates, digits)]
            )
        ratios.append(errors["background"] / min(errors["LassoCV"], errors["RidgeCV"]))
    print(table(["data", "method", *measures], lines))
    print("Background error over the better of LassoCV and RidgeCV:", np.round(ratios, 3))
    print(f"Geometric mean: {np.exp(np.mean(np.log(ratios))):.3f}")


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--sets", nargs="+", default=MAIN, help="such as 'wheat yield_2'")
    options = parser.parse_args()
    if options.data is None and not options.quick:
        parser.error("--data is required, unless --quick")
    names, n_splits = (options.sets[:1], 2) if options.quick else (options.sets, 20)
    tasks = [
        {"data": name, "method": method, "split": split}
        for name in names
        for method in METHODS
        for split in range(min(n_splits, ARD_SPLITS) if method == "ARDRegression" else n_splits)
    ]
    rows = run("real_data", partial(work, options.data), tasks, options)

    # MAPIE takes LassoCV's penalty, and is charged the time of finding it.
    tuned = select(rows, method="LassoCV")
    tasks = [
        {
            "data": row["data"],
            "method": "MAPIE",
            "split": row["split"],
            "penalty": row["chosen penalty"],
        }
        for row in tuned
    ]
    conformal = run("real_data_mapie", partial(work, options.data), tasks, options)
    for row, tuning in zip(conformal, tuned, strict=True):
        row["seconds"] += tuning["seconds"]
    report(rows + conformal, names)


if __name__ == "__main__":
    main()
