"""Compare credible sets with susieR's, on its N3finemapping genotypes. Needs r-cran-susier."""

import time
import warnings
from functools import partial

import numpy as np
from common.harness import Row, column, make_parser, ratio_and_error, run, select, table, with_error
from common.methods import warm_up
from common.r_session import ask, has_package
from common.set_scores import score_sets

from ebpredict import EmpiricalBayesRegressor

# The numbers of signals, and the shares of y's variance that they explain together.
SETTINGS = [(s, share) for s in (1, 2, 3, 5) for share in (0.1, 0.2, 0.4)]


def work(X: np.ndarray, s: int, share: float, seed: int, method: str) -> Row:
    rng = np.random.default_rng([s, round(10 * share), seed])
    signals = rng.choice(X.shape[1], s, replace=False)
    genetic = X[:, signals] @ rng.normal(size=s)
    y = rng.normal(genetic / genetic.std() * np.sqrt(share / (1 - share)))
    if method == "susieR":
        seconds, listed, *messages = ask("susie.R", *y)
        for message in messages:
            warnings.warn(f"susieR: {message}", stacklevel=2)
        sets = [np.array(own.split(), dtype=int) for own in listed.split(",") if own]
        return score_sets(sets, signals) | {"seconds": float(seconds)}
    warm_up()
    started = time.perf_counter()
    found = EmpiricalBayesRegressor(random_state=seed).fit(X, y).credible_sets(X)
    seconds = time.perf_counter() - started
    return score_sets([own.indices for own in found], signals) | {"seconds": seconds}


def main() -> None:
    options = make_parser(__doc__).parse_args()
    if not has_package("susieR"):
        print("Skipped: the genotypes and the peer both come from R's susieR, which is missing.")
        return
    tasks = [
        {"s": s, "share": share, "seed": seed, "method": method}
        for s, share in SETTINGS[: 2 if options.quick else None]
        for seed in range(1 if options.quick else 20)
        for method in ("regressor", "susieR")
    ]
    genotypes = np.loadtxt(ask("susie.R", "X"))
    rows, lines = run("fine_mapping", partial(work, genotypes), tasks, options, ["susieR"]), []
    for method in ("regressor", "susieR"):
        own = select(rows, method=method)
        sizes = [size for row in own for size in row["sizes"]]
        right = ratio_and_error(column(own, "right"), np.array([len(r["sizes"]) for r in own]))
        found = ratio_and_error(column(own, "found"), column(own, "s"))
        seconds = f"{column(own, 'seconds').mean():.2f}"
        lines.append(
            [method, len(sizes), with_error(right), with_error(found), np.median(sizes), seconds]
        )
    print(table(["method", "sets", "hold a signal", "signals found", "median size", "s"], lines))


if __name__ == "__main__":
    main()
