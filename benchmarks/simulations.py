"""The paper's 27 very sparse and 54 less sparse simulation settings, with n = 100."""

from itertools import product
from math import comb, lgamma, log

import numpy as np
from harness import Row, make_parser, results_path, run
from methods import evaluate
from simulation_report import plot, report
from workloads import VERY_SPARSE, Split, simulate

from ebpredict import EmpiricalBayesRegressor

# (p, signals). The paper does not say where the less sparse signals sit; here, they come first.
SHAPES = [
    (125, 5),
    (250, 5),
    (500, 5),
    (125, 6),
    (125, 12),
    (125, 25),
    (250, 12),
    (250, 25),
    (500, 25),
]
SETTINGS = [
    {"p": p, "s": s, "A": size, "r": r}
    for (p, s), size, r in product(SHAPES, (2, 4, 8), (0.2, 0.5, 0.8))
]
METHODS = ["oracle", "default", "background", "paper's setting", "LassoCV", "adaptive lasso"]
HORSESHOE_DATA_SETS = 20


def methods_for(setting: Row, data_set: int) -> list[str]:
    """The slow horseshoe runs only on some data sets with A = 2 and r = 0.5."""
    slow = setting["A"] == 2 and setting["r"] == 0.5 and data_set < HORSESHOE_DATA_SETS
    return METHODS + ["horseshoe"] * slow


def work(p: int, s: int, A: int, r: float, data_set: int, method: str, **params: object) -> Row:
    signals = VERY_SPARSE if s == 5 else range(s)
    data = simulate(100, p, signals, size=A, r=r, seed=[p, s, A, round(10 * r), data_set])
    scores, model = evaluate(method, data, data_set, **params)
    if not isinstance(model, EmpiricalBayesRegressor):
        return scores
    scores["size"] = float(model.inclusion_probabilities_.sum())
    if method == "default" and not params:
        # Far above zero, the sampler missed the true set; near or below, the model passed it over.
        visited = max(log_weight(model, data, found) for found in model.configurations_[:20])
        scores["truth over visited"] = log_weight(model, data, np.array(signals)) - visited
    return scores


def log_weight(model: EmpiricalBayesRegressor, data: Split, subset: np.ndarray) -> float:
    """log w(S) under the default noise treatment."""
    (n, p), s = data.X.shape, len(subset)
    columns = np.column_stack([np.ones(n), data.X[:, subset]])
    rss = np.linalg.lstsq(columns, data.y, rcond=None)[1][0]
    shape = (model.alpha * (n - 1) - s) / 2
    cost = model.c * p**model.a * np.sqrt((1 + model.alpha / model.gamma) * model.sigma2_pilot_)
    return -log(comb(p, s)) - s * log(cost) + lgamma(shape) - shape * log(model.alpha * rss / 2)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--data-sets", type=int, default=50, help="for each setting")
    options = parser.parse_args()
    settings, count = (SETTINGS[:2], 2) if options.quick else (SETTINGS, options.data_sets)
    tasks = [
        setting | {"data_set": data_set, "method": method}
        for data_set, setting in product(range(count), settings)
        for method in methods_for(setting, data_set)
    ]
    rows = run("simulations", work, tasks, options)
    report(rows, settings, results_path(options, "simulations.md"))
    plot(rows, settings, results_path(options, "simulations.png"))


if __name__ == "__main__":
    main()
