"""Friedman's first problem, in which five of many features act through a product and a square."""

import numpy as np
from common.harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from common.methods import score
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor

from ebpredict import EmpiricalBayesRegressorCV

SHAPES = [(200, 300), (200, 5000), (100, 300), (1000, 300)]


def work(n: int, p: int, seed: int) -> Row:
    X, y = make_friedman1(n + 1000, p, noise=1.0, random_state=seed)
    model = EmpiricalBayesRegressorCV(random_state=seed).fit(X[:n], y[:n])
    boosted = HistGradientBoostingRegressor(max_depth=3, max_bins=32, min_samples_leaf=10)
    errors = boosted.fit(X[:n], y[:n]).predict(X[n:]) - y[n:]
    found = score(y[n:], model.predict(X[n:]), model.predict_interval(X[n:]))
    return found | {"boosting": float(np.mean(errors**2))}


def main() -> None:
    options = make_parser(__doc__).parse_args()
    shapes, seeds = ([(60, 10)], range(2)) if options.quick else (SHAPES, range(10))
    tasks = [{"n": n, "p": p, "seed": seed} for n, p in shapes for seed in seeds]
    rows, names = run("curves", work, tasks, options), ["error", "boosting", "coverage"]
    lines = [
        [f"{n}×{p}"]
        + [with_error(mean_and_error(column(select(rows, n=n, p=p), k))) for k in names]
        for n, p in shapes
    ]
    print(table(["data", *names], lines))


if __name__ == "__main__":
    main()
