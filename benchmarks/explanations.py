"""Judge effects and contributions against simulated truths."""

import numpy as np
from common.awkward import chained
from common.harness import Row, column, make_parser, run, select, table

from ebpredict import (
    EmpiricalBayesClassifier,
    EmpiricalBayesClassifierCV,
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesSurvivalCV,
)

# Each has the size of its effects. Labels and times are less informative, so theirs are larger.
MODELS = {
    "regressor": (EmpiricalBayesRegressor, 0.7),
    "CV regressor": (EmpiricalBayesRegressorCV, 0.7),
    "classifier": (EmpiricalBayesClassifier, 1.5),
    "CV classifier": (EmpiricalBayesClassifierCV, 1.5),
    "survival": (EmpiricalBayesSurvivalCV, 1.0),
}


def sparse_truth(method: str, r: float, n_signals: int, seed: int) -> Row:
    """The truth is linear in the mean, the log odds, or minus the log time with normal noise."""
    rng, (kind, size) = np.random.default_rng([seed, int(100 * r)]), MODELS[method]
    X, coefs = chained(rng, 200, 400, r), np.zeros(400)
    coefs[50::100][:n_signals] = size * rng.choice([-1, 1], n_signals)
    y = X @ coefs + (rng.logistic if "classifier" in method else rng.normal)(size=200)
    if method == "survival":
        due, leaves = np.exp(-y), rng.exponential(4, 200)
        y = np.c_[np.minimum(due, leaves), due <= leaves]
    model = kind(random_state=seed).fit(X, y > 0 if "classifier" in method else y)
    if not n_signals:
        found = model.effects(X)
        return {"exclude 0": float(np.mean((found["lower"] > 0) | (found["upper"] < 0)))}
    sets = model.credible_sets(X)
    found, covariance = model.effects(X, sets), np.cov(X.T, bias=True)
    # The truth moves the set's members as the effect does.
    moves = (covariance[own.indices[0], own.indices] @ coefs[own.indices] for own in sets)
    truth = np.fromiter(moves, float) / X.std(axis=0)[[own.indices[0] for own in sets]]
    true_values = (X - X.mean(axis=0)) * coefs
    return {
        "sets": len(sets),
        "with a signal": int(np.sum(truth != 0)),
        "right sign": int(np.sum(found["effect"] * truth > 0)),
        # A risk is on a scale of its own.
        "held": np.nan
        if method == "survival"
        else int(np.sum((found["lower"] <= truth) & (truth <= found["upper"]))),
        "away from 0": int(np.sum((found["lower"] > 0) | (found["upper"] < 0))),
        "correlation": np.corrcoef(model.explain(X).values.ravel(), true_values.ravel())[0, 1],
    }


def main() -> None:
    options = make_parser(__doc__).parse_args()
    settings = [(0.5, 4), (0.9, 4), (0.99, 4), (0.5, 0)]
    cells = [{"method": m, "r": r, "n_signals": s} for m in MODELS for r, s in settings]
    cells, seeds = (cells[:1], range(1)) if options.quick else (cells, range(12))
    rows = run("effects", sparse_truth, [c | {"seed": k} for c in cells for k in seeds], options)
    lines = []
    for cell in cells:
        own = select(rows, **cell)
        if not cell["n_signals"]:
            lines.append([*cell.values(), *"–" * 3, f"{column(own, 'exclude 0').mean():.4f}", "–"])
            continue
        sets, real, *counts = (column(own, name).sum() for name in list(own[0])[4:9])
        shares = np.divide(counts, np.maximum([real, sets, sets], 1))
        lines.append(
            [
                *cell.values(),
                int(sets),
                *np.append(shares, column(own, "correlation").mean()).round(3),
            ]
        )
    header = ["sets", "right sign", "hold the truth", "exclude 0", "contributions' correlation"]
    print(table(["model", "r", "signals", *header], lines))


if __name__ == "__main__":
    main()
