"""Test both classifiers on simulated logistic models, and on labels that are pure noise."""

import numpy as np
from common.awkward import chained
from common.classifiers import OURS, PEERS, log_losses
from common.harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from common.workloads import Split
from scipy.special import expit

# Rows, features, signals, and the size of each signal in log odds.
SETTINGS = [
    (100, 500, 3, 2.0),
    (100, 5000, 3, 2.0),
    (100, 500, 10, 1.0),
    (200, 2000, 5, 1.5),
    (400, 500, 10, 1.0),
    (400, 5000, 10, 1.0),
]
RIVALS = ["L1 LogisticRegressionCV", "elastic-net LogisticRegressionCV"]
# The rivals are slow, so they get only the first data sets.
N_DATA_SETS, N_CONTESTED, N_NEW = 20, 5, 1000


def simulate(n: int, p: int, s: int, size: float, seed: int) -> Split:
    """Return AR(1) rows (r = 0.5) with signals of either sign. `y_new` holds true probabilities."""
    rng = np.random.default_rng([n, p, s, seed])
    X, signals = chained(rng, n + N_NEW, p, 0.5), rng.choice(p, s, replace=False)
    truth = expit(X[:, signals] @ rng.choice([-size, size], s))
    y = (rng.random(n) < truth[:n]).astype(int)
    return Split(X[:n], y, X[n:], np.column_stack([1 - truth[n:], truth[n:]]), signals)


def work(setting: list, method: str, seed: int) -> Row:
    data = simulate(*setting, seed)
    if method in PEERS:
        return {"loss": float(log_losses(data.y_new, PEERS[method](data, seed)).mean())}
    model = OURS[method](random_state=seed).fit(data.X, data.y)
    both, (lower, upper) = (
        model.predict_proba(data.X_new),
        model.predict_proba_interval(data.X_new).T,
    )
    predicted, truth = both[:, 1], data.y_new[:, 1]
    fifths = np.minimum(5 * predicted, 4).astype(int)
    return {
        "loss": float(log_losses(data.y_new, both).mean()),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "width": float(np.mean(upper - lower)),
        "rows by fifth": np.bincount(fifths, minlength=5).tolist(),
        "excess by fifth": np.bincount(fifths, predicted - truth, 5).tolist(),
    }


def noise(n_classes: int, method: str, seed: int) -> Row:
    rng = np.random.default_rng([n_classes, seed])
    X, y = chained(rng, 100 + N_NEW, 1000, 0.5), rng.integers(n_classes, size=100)
    model, truth = (
        OURS[method](random_state=seed).fit(X[:100], y),
        np.full((1, n_classes), 1 / n_classes),
    )
    blind = log_losses(truth, np.bincount(y) / 100).mean()
    return {
        "excess": float(log_losses(truth, model.predict_proba(X[100:])).mean() - blind),
        "sets": len(model.credible_sets(X[:100])),
    }


def report(rows: list[Row], setting: tuple, method: str) -> list:
    own, gaps = select(rows, setting=setting, method=method), []
    for rival in ["plain", *RIVALS]:
        theirs = column(select(rows, setting=setting, method=rival), "loss")
        gaps.append(with_error(mean_and_error(theirs - column(own, "loss")[: len(theirs)])))
    counts, excess = (column(own, f"{name} by fifth").sum(axis=0) for name in ("rows", "excess"))
    return [
        *setting,
        method,
        f"{column(own, 'loss').mean():.3f}",
        *gaps,
        f"{np.abs(excess / np.maximum(counts, 1)).max():.3f}",
        *(f"{column(own, name).mean():.3f}" for name in ("coverage", "width")),
    ]


def main() -> None:
    options = make_parser(__doc__).parse_args()
    settings = [(40, 60, 2, 2.0)] if options.quick else SETTINGS
    seeds = range(2 if options.quick else N_DATA_SETS)
    tasks = [
        {"setting": setting, "method": method, "seed": seed}
        for seed in seeds
        for setting in settings
        for method in [*OURS, *RIVALS * (seed < N_CONTESTED)]
    ]
    rows = run("two_classes", work, tasks, options, PEERS)
    header = ["n", "p", "s", "size", "method", "log loss"]
    header += [f"{rival}: more by" for rival in ["plain", *RIVALS]]
    lines = [report(rows, setting, method) for setting in settings for method in OURS]
    print(table([*header, "predicted less true, in the worst fifth", "coverage", "width"], lines))

    cells = [{"n_classes": k, "method": m} for k, m in [(2, "plain"), (2, "CV"), (5, "CV")]]
    rows = run("class_noise", noise, [c | {"seed": s} for c in cells for s in seeds], options)
    lines = [
        [
            *cell.values(),
            with_error(mean_and_error(column(own, "excess"))),
            column(own, "sets").sum(),
        ]
        for cell in cells
        if (own := select(rows, **cell))
    ]
    print(table(["classes", "method", "log loss above the frequencies'", "credible sets"], lines))


if __name__ == "__main__":
    main()
