"""Repeat the paper's real-data study of twelve transporter genes, beside its published table."""

from functools import partial
from pathlib import Path

import numpy as np
from common.harness import (
    Row,
    column,
    make_parser,
    mean_and_error,
    parse_with_data,
    run,
    select,
    table,
)
from common.methods import PEERS, evaluate
from common.workloads import load, standard_split

# Martin and Tang's errors for their method, the horseshoe, the lasso and the adaptive lasso.
PUBLISHED = {
    "ABCA1": (0.93, 0.93, 0.97, 1.00),
    "ABCA2": (0.93, 0.94, 1.09, 0.99),
    "ABCA3": (0.93, 0.93, 0.97, 1.07),
    "ABCA4": (0.93, 0.93, 0.88, 1.00),
    "ABCA5": (0.93, 0.96, 0.92, 0.94),
    "ABCA6": (0.93, 0.93, 0.98, 0.93),
    "ABCA7": (0.93, 0.93, 1.07, 0.92),
    "ABCA8": (0.93, 0.94, 1.06, 1.01),
    "ABCA9": (0.93, 0.92, 0.82, 0.92),
    "ABCA10": (0.93, 0.93, 0.99, 0.93),
    "ABCA12": (0.93, 0.95, 1.04, 1.04),
    "ABCB1": (0.73, 0.54, 0.61, 0.42),
}
PUBLISHED_METHODS = ["EB", "horseshoe", "lasso", "adaptive lasso"]
METHODS = [
    "mean",
    "default",
    "sparse",
    "paper's setting",
    "LassoCV",
    "ridge",
]


def work(folder: Path | None, gene: str, method: str, split: int) -> Row:
    data = standard_split(*load(folder, f"multidrug {gene}"), split)
    # Centred, because the paper's setting has no intercept.
    centre = data.y.mean()
    return evaluate(method, data._replace(y=data.y - centre, y_new=data.y_new - centre), split)[0]


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    genes, n_splits = (["ABCB1"], 2) if options.quick else (list(PUBLISHED), 20)
    tasks = [
        {"gene": gene, "method": method, "split": split}
        for gene in genes
        for method in METHODS
        for split in range(n_splits)
    ]
    rows = run("multidrug", partial(work, options.data), tasks, options, PEERS)

    def estimates(method: str, measure: str) -> np.ndarray:
        chosen = (select(rows, gene=gene, method=method) for gene in genes)
        return np.array([mean_and_error(column(part, measure)) for part in chosen]).T

    errors = {method: estimates(method, "error") for method in METHODS}
    lines = [
        [name, *(f"{x:.2f}" for x in means), f"{ses.mean():.2f}"]
        for name, (means, ses) in errors.items()
    ]
    for index, name in enumerate(PUBLISHED_METHODS):
        lines.append(
            [f"published: {name}", *(f"{PUBLISHED[gene][index]:.2f}" for gene in genes), ""]
        )
    print(table(["method", *(gene.removeprefix("ABC") for gene in genes), "mean s.e."], lines))
    ratios = errors["default"][0] / np.minimum(errors["LassoCV"][0], errors["ridge"][0])
    print(
        "Default error, over the better of LassoCV and ridge: geometric mean "
        f"{np.exp(np.log(ratios).mean()):.3f}, at most {ratios.max():.3f}"
    )
    for method in ("default", "sparse", "paper's setting"):
        coverage = estimates(method, "coverage")[0]
        print(f"Coverage of {method}: {coverage.min():.3f} to {coverage.max():.3f}")


if __name__ == "__main__":
    main()
