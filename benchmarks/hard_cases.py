"""Measure how often the sampler misses signals or a mode, and whether it warns."""

from itertools import combinations
from math import comb, lgamma, log

import numpy as np
from common import awkward
from common.harness import Row, column, make_parser, run, select, table, warned
from common.methods import oracle_distribution
from common.workloads import Split
from scipy.special import softmax

from ebpredict import EmpiricalBayesRegressor

SCATTERINGS = [(0.2, "equal"), (0.5, "equal"), (0.2, "mixed signs"), (0.2, "unequal")]
# A fit fails if its error is this many times the oracle's.
FAILURE = 2


def scattered(r: float, sizes: str, seed: int) -> Row:
    case = awkward.scattered(seed, r, sizes)
    data = Split(case.X, case.y, case.X_new, case.y_new, case.facts["signals"])
    model = EmpiricalBayesRegressor(dense_background=False, random_state=seed).fit(data.X, data.y)
    ours, oracle = model.predict(data.X_new), oracle_distribution(data).mean()
    return {"ratio": float(np.sum((ours - data.y_new) ** 2) / np.sum((oracle - data.y_new) ** 2))}


def log_posterior(
    model: EmpiricalBayesRegressor, X: np.ndarray, y: np.ndarray, chosen: list
) -> float:
    """Return a configuration's log posterior probability under sigma2="auto", up to a constant."""
    (n, p), s = X.shape, len(chosen)
    rss = np.linalg.lstsq(np.column_stack([np.ones(n), X[:, chosen]]), y, rcond=None)[1][0]
    shape = (model.alpha * (n - 1) - s) / 2
    cost = model.c * p**model.a * np.sqrt((1 + model.alpha / model.gamma) * model.sigma2_pilot_)
    return -log(comb(p, s)) - s * log(cost) + lgamma(shape) - shape * log(model.alpha * rss / 2)


def two_modes(seed: int) -> Row:
    """Return the error in the sampled probability of the total's mode, against enumeration."""
    case = awkward.parts_or_total(seed)
    model = EmpiricalBayesRegressor(dense_background=False, random_state=seed).fit(case.X, case.y)
    configurations = [list(s) for size in range(10) for s in combinations(range(0, 241, 30), size)]
    has_total = np.array([240 in chosen for chosen in configurations])
    log_duplicates = log(30) * (np.array([len(chosen) for chosen in configurations]) - has_total)
    masses = softmax(
        log_duplicates + [log_posterior(model, case.X, case.y, chosen) for chosen in configurations]
    )
    return {"miss": float(abs(masses @ has_total - model.inclusion_probabilities_[240]))}


def main() -> None:
    options = make_parser(__doc__).parse_args()
    seeds = range(2 if options.quick else 200)
    tasks = [{"r": r, "sizes": sizes, "seed": seed} for r, sizes in SCATTERINGS for seed in seeds]
    rows, lines = run("scattered_signals", scattered, tasks, options), []
    for r, sizes in SCATTERINGS:
        chosen = select(rows, r=r, sizes=sizes)
        ratios, warns = column(chosen, "ratio"), warned(chosen)
        failed = ratios > FAILURE
        counts = (failed.sum(), np.sum(failed & warns), np.sum(~failed & warns))
        lines.append([r, sizes, len(chosen), *counts, f"{np.median(ratios):.2f}"])
    header = ["r", "coefficients", "data sets", "failures", "of them warned", "good fits warned"]
    print(table([*header, "median error / oracle's"], lines))
    rows = run("two_modes", two_modes, [{"seed": seed} for seed in seeds[:20]], options)
    print(
        f"Largest error in a mode's share, in {len(rows)} seeds: {column(rows, 'miss').max():.3f}"
    )


if __name__ == "__main__":
    main()
