"""Run the paper's 27 very sparse and 54 less sparse settings, and 9 with scattered signals."""

from itertools import product

import numpy as np
from common.harness import Row, make_parser, results_path, run
from common.methods import PEERS, evaluate
from common.simulation_report import plot, report
from common.workloads import VERY_SPARSE, simulate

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
    {"p": p, "s": s, "places": places, "A": size, "r": r}
    for (p, s), places in [*product(SHAPES, ["paper's"]), ((500, 25), "random")]
    for size, r in product((2, 4, 8), (0.2, 0.5, 0.8))
]
# The slower methods get only the first data sets of a setting.
DATA_SETS = {
    "oracle": 50,
    "default": 50,
    "sparse": 20,
    "CV": 20,
    "paper's setting": 6,
    "LassoCV": 10,
    "adaptive lasso": 10,
    "horseshoe": 5,
}


def runs_in(method: str, number: int) -> bool:
    """Return whether a method runs in the setting with this number.

    The CV model runs in every seventh of the paper's settings, and the horseshoe in those with A =
    2 and r = 0.5.
    """
    if method == "CV":
        return number % 7 == 3 and number < 81
    return method != "horseshoe" or (number % 9 == 1 and number < 81)


def work(p: int, s: int, places: str, A: int, r: float, data_set: int, method: str) -> Row:
    seed = [p, s, A, round(10 * r), data_set]
    signals = VERY_SPARSE if s == 5 else range(s)
    if places == "random":
        signals = np.random.default_rng([1, *seed]).choice(p, s, replace=False)
    scores, model = evaluate(method, simulate(100, p, signals, size=A, r=r, seed=seed), data_set)
    if method not in PEERS:
        scores["size"] = float(model.inclusion_probabilities_.sum())
    return scores


def main() -> None:
    options = make_parser(__doc__).parse_args()
    settings = SETTINGS[:4] if options.quick else SETTINGS
    tasks = [
        setting | {"data_set": data_set, "method": method}
        for method, count in DATA_SETS.items()
        for number, setting in enumerate(settings)
        for data_set in range(1 if options.quick else count)
        if runs_in(method, number)
    ]
    rows = run("simulations", work, tasks, options, PEERS)
    report(rows, settings, results_path(options, "simulations.md"))
    plot(rows, settings, results_path(options, "simulations.png"))


if __name__ == "__main__":
    main()
