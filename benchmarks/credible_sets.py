"""Measure how often 95% credible sets contain a signal, and how many signals get a set."""

from functools import partial
from pathlib import Path

import numpy as np
from common.awkward import chained
from common.harness import Row, column, make_parser, parse_with_data, run, select, table
from common.set_scores import score_sets
from common.workloads import load

from ebpredict import (
    EmpiricalBayesClassifier,
    EmpiricalBayesClassifierCV,
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
)

ESTIMATORS = {
    "default": EmpiricalBayesRegressor,
    "CV": EmpiricalBayesRegressorCV,
    "classifier": EmpiricalBayesClassifier,
    "four classes": EmpiricalBayesClassifierCV,
}
# Each setting is the features (an AR(1) correlation, or wheat markers) and the number of signals.
SETTINGS = [(0.9, 4), (0.95, 4), (0.99, 4), ("wheat", 4), (0.95, 0)]
# Effects per standard deviation of the feature. Labels are less informative, so theirs are larger.
SIZES = {"default": 0.7, "CV": 0.7, "classifier": 1.5, "four classes": 2.5}


def work(folder: Path | None, features: float | str, s: int, method: str, seed: int) -> Row:
    rng = np.random.default_rng(seed)
    X = load(folder, "wheat")[0] if features == "wheat" else chained(rng, 300, 1000, features)
    signals = rng.choice(X.shape[1], s, replace=False)
    effects = X[:, signals] / X[:, signals].std(axis=0) * rng.choice([-1, 1], s) * SIZES[method]
    if method == "four classes":
        return by_class(X, effects, signals, rng, seed)
    y = rng.normal(effects.sum(axis=1))
    y = y > np.median(y) if method == "classifier" else y
    model = ESTIMATORS[method](random_state=seed).fit(X, y)
    return score_sets([found.indices for found in model.credible_sets(X)], signals)


def by_class(
    X: np.ndarray, effects: np.ndarray, signals: np.ndarray, rng: np.random.Generator, seed: int
) -> Row:
    """Score the sets of four softmax classes, each with a signal of its own.

    All four signals affect every class's probability, so a set that contains any of them is right.
    """
    scores = effects - effects.mean(axis=0) if len(signals) else np.zeros((len(X), 4))
    model = ESTIMATORS["four classes"](random_state=seed).fit(X, rng.gumbel(scores).argmax(axis=1))
    sets = [[found.indices for found in model.credible_sets(X, label=k)] for k in range(4)]
    found = sum(score_sets(own, signals[k : k + 1])["found"] for k, own in enumerate(sets))
    return score_sets([indices for own in sets for indices in own], signals) | {"found": found}


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    counts = {"default": 100, "CV": 20, "classifier": 20, "four classes": 10}
    cells = [{"features": x, "s": s, "method": m} for m in ESTIMATORS for x, s in SETTINGS]
    cells = cells[3::5] if options.quick else cells
    tasks = [
        cell | {"seed": seed}
        for cell in cells
        for seed in range(1 if options.quick else counts[cell["method"]])
    ]
    rows, lines = run("credible_sets", partial(work, options.data), tasks, options), []
    for cell in cells:
        chosen = select(rows, **cell)
        sizes = [size for row in chosen for size in row["sizes"]]
        line = [*cell.values(), len(chosen), len(sizes)]
        if cell["s"] and sizes:
            line.append(f"{column(chosen, 'right').sum() / len(sizes):.3f}")
            line += [f"{column(chosen, 'found').mean() / cell['s']:.3f}", np.median(sizes)]
        lines.append(line)
    header = ["features", "signals", "estimator", "data sets", "sets", "hold a signal"]
    print(table([*header, "signals found", "median size"], lines))


if __name__ == "__main__":
    main()
