"""The classifier on simulated logistic truths, and on labels that are pure noise."""

import numpy as np
from awkward import chained
from classifiers import PEERS, log_losses, ours
from harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from scipy.special import expit
from workloads import Split

# Rows, features, signals, and the size of each signal in log odds.
SETTINGS = [
    (100, 500, 3, 2.0),
    (100, 5000, 3, 2.0),
    (100, 500, 10, 1.0),
    (200, 2000, 5, 1.5),
    (400, 500, 10, 1.0),
    (400, 5000, 10, 1.0),
]
NOISE = (100, 1000, 0, 0.0)
RIVALS = ["L1 LogisticRegressionCV", "elastic-net LogisticRegressionCV"]
# The rivals are slow, so they get only the first data sets.
N_DATA_SETS, N_CONTESTED, N_NEW = 20, 5, 1000


def simulate(n: int, p: int, s: int, size: float, seed: int) -> Split:
    """AR(1) rows with r = 0.5, and signals of either sign. `y_new` holds true probabilities."""
    rng = np.random.default_rng([n, p, s, seed])
    X, signals = chained(rng, n + N_NEW, p, 0.5), rng.choice(p, s, replace=False)
    truth = expit(X[:, signals] @ rng.choice([-size, size], s))
    return Split(X[:n], (rng.random(n) < truth[:n]).astype(int), X[n:], truth[n:], signals)


def work(setting: list, method: str, seed: int) -> Row:
    data = simulate(*setting, seed)
    if method != "classifier":
        return {"loss": float(log_losses(data.y_new, PEERS[method](data, seed)).mean())}
    model = ours(data, seed)
    said = model.predict_proba(data.X_new)[:, 1]
    lower, upper = model.predict_proba_interval(data.X_new).T
    fifths = np.minimum(5 * said, 4).astype(int)
    return {
        "loss": float(log_losses(data.y_new, said).mean()),
        "frequency's loss": float(log_losses(data.y_new, data.y.mean()).mean()),
        "coverage": float(np.mean((lower <= data.y_new) & (data.y_new <= upper))),
        "rows by fifth": np.bincount(fifths, minlength=5).tolist(),
        "excess by fifth": np.bincount(fifths, said - data.y_new, 5).tolist(),
        "top inclusion": float(model.inclusion_probabilities_.max()),
    }


def report(rows: list[Row], setting: tuple) -> list:
    own = select(rows, setting=setting, method="classifier")
    gaps = []
    for rival in RIVALS:
        theirs = column(select(rows, setting=setting, method=rival), "loss")
        gaps.append(with_error(mean_and_error(theirs - column(own, "loss")[: len(theirs)])))
    counts, excess = (column(own, f"{name} by fifth").sum(axis=0) for name in ("rows", "excess"))
    return [
        *setting,
        f"{column(own, 'loss').mean():.3f}",
        *gaps,
        f"{np.abs(excess / np.maximum(counts, 1)).max():.3f}",
        f"{column(own, 'coverage').mean():.3f}",
    ]


def main() -> None:
    options = make_parser(__doc__).parse_args()
    settings = [(40, 60, 2, 2.0)] if options.quick else SETTINGS
    tasks = [
        {"setting": setting, "method": method, "seed": seed}
        for seed in range(2 if options.quick else N_DATA_SETS)
        for setting in [*settings, NOISE]
        for method in ["classifier", *RIVALS * (seed < N_CONTESTED and setting != NOISE)]
    ]
    rows = run("two_classes", work, tasks, options, PEERS)
    header = ["n", "p", "s", "size", "log loss", *(f"{rival}: more by" for rival in RIVALS)]
    lines = [report(rows, setting) for setting in settings]
    print(table([*header, "said less true, in the worst fifth", "coverage"], lines))
    noise = select(rows, setting=NOISE)
    excess = mean_and_error(column(noise, "loss") - column(noise, "frequency's loss"))
    print(
        f"Pure noise: log loss above the class frequency's by {with_error(excess)}; a feature "
        f"above 0.5 in {np.sum(column(noise, 'top inclusion') > 0.5)} of {len(noise)} data sets"
    )


if __name__ == "__main__":
    main()
