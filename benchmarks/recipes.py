"""Check the guide's claims on missing cells and on matched pairs."""

import numpy as np
from common.harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from common.workloads import simulate
from scipy import special
from sklearn.model_selection import ParameterGrid

from ebpredict import (
    EmpiricalBayesClassifier,
    EmpiricalBayesClassifierCV,
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesSurvivalCV,
)

SIGNALS, MISSING = [0, 50, 100], 0.1
MODELS = {
    "regressor": EmpiricalBayesRegressor,
    "CV regressor": EmpiricalBayesRegressorCV,
    "classifier": EmpiricalBayesClassifier,
    "CV classifier": EmpiricalBayesClassifierCV,
    "survival": EmpiricalBayesSurvivalCV,
}


def _with_gaps(seed: int, n: int, gaps_in: str, size: float = 2.0) -> tuple:
    """Return the complete data, the training and new rows with gaps, and which lack a signal."""
    data = simulate(n, 200, SIGNALS, size=size, n_new=1000, seed=seed)
    rng = np.random.default_rng([1, seed])
    X, X_new = (np.where(rng.random(x.shape) < MISSING, np.nan, x) for x in (data.X, data.X_new))
    return data, X if gaps_in == "all rows" else data.X, X_new, np.isnan(X_new[:, SIGNALS]).any(1)


def missing_cells(seed: int, model: str, gaps_in: str) -> Row:
    data, X, X_new, lacks = _with_gaps(seed, 100, gaps_in)
    lower, upper = MODELS[model](random_state=seed).fit(X, data.y).predict_interval(X_new).T
    held = (lower <= data.y_new) & (data.y_new <= upper)
    return {"rows that lack a signal": held[lacks].mean(), "the others": held[~lacks].mean()}


def probabilities_with_gaps(seed: int, model: str, gaps_in: str) -> Row:
    """Judge the chance of y > 0, as a class or as surviving a time of 1, against the true chance.

    The slope is that of a logistic regression on the predicted log odds, and 1 is calibrated.
    """
    data, X, X_new, lacks = _with_gaps(seed, 200, gaps_in, 1.0)
    fitted, truth = (
        MODELS[model](random_state=seed),
        special.ndtr(data.X_new[:, SIGNALS].sum(axis=1)),
    )
    if model == "survival":
        due, leaves = np.exp(data.y), np.random.default_rng(seed).uniform(0, 12, len(X))
        fitted.fit(X, np.c_[np.minimum(due, leaves), due <= leaves])
        said = fitted.predict_survival(X_new, [1.0])[:, 0]
        ends = fitted.predict_survival_interval(X_new, [1.0])[:, 0]
    else:
        said = fitted.fit(X, data.y > 0).predict_proba(X_new)[:, 1]
        ends = fitted.predict_proba_interval(X_new)
    held, slopes = (ends[:, 0] <= truth) & (truth <= ends[:, 1]), np.arange(0.3, 2.5, 0.01)
    chances = special.expit(np.outer(slopes, special.logit(said.clip(1e-9, 1 - 1e-9)))).clip(
        1e-12, 1 - 1e-12
    )
    fits = truth * np.log(chances) + (1 - truth) * np.log1p(-chances)
    return {
        f"{figure}, {name}": value
        for name, rows in (("lacking", lacks), ("others", ~lacks))
        for figure, value in (
            ("distance from 0.5", np.abs(said[rows] - 0.5).mean()),
            ("slope", slopes[fits[:, rows].sum(axis=1).argmax()]),
            ("coverage", held[rows].mean()),
        )
    }


def detection_limits(seed: int, features: str, below: float) -> Row:
    """Return the error with gaps below each column's limit, over that with its minimum in them."""
    signals = SIGNALS if features != "many signals" else range(0, 200, 5)
    size = 1.7 / np.sqrt(len(signals))
    data = simulate(
        120, 200, signals, size=size, r=0.95 if features == "correlated" else 0.5, seed=seed
    )
    X, X_new = (np.exp(x) if features == "log-normal" else x for x in (data.X, data.X_new))
    limits = np.quantile(X, below, axis=0)
    X, X_new = (np.where(x < limits, np.nan, x) for x in (X, X_new))
    model = EmpiricalBayesRegressorCV(random_state=seed)
    errors = [
        np.mean((model.fit(fill(X), data.y).predict(fill(X_new)) - data.y_new) ** 2)
        for fill in (np.asarray, lambda x: np.where(np.isnan(x), np.nanmin(X, axis=0), x))
    ]
    return {"error over the minimum's": errors[0] / errors[1]}


def matched_pairs(seed: int, differences: bool) -> Row:
    """Score credible sets on case-control pairs that share most of each feature's variance."""
    rng, n, p = np.random.default_rng(seed), 80, 200
    first, second = 3 * rng.normal(size=(n, p)) + rng.normal(size=(2, n, p))
    is_first = rng.logistic(size=n) < (first - second)[:, SIGNALS].sum(axis=1)
    if differences:
        model = EmpiricalBayesClassifier(linear=True, fit_intercept=False, random_state=seed)
        X, y = first - second, is_first
    else:
        model = EmpiricalBayesClassifier(linear=True, random_state=seed)
        X, y = np.vstack([first, second]), np.append(is_first, ~is_first)
    sets = [found.indices for found in model.fit(X, y).credible_sets(X)]
    right = sum(bool(np.isin(indices, SIGNALS).any()) for indices in sets)
    return {"signals found": right / len(SIGNALS), "false sets": len(sets) - right}


def main() -> None:
    options = make_parser(__doc__).parse_args()
    gaps_in, features = (
        ["all rows", "new rows"],
        ["normal", "correlated", "log-normal", "many signals"],
    )
    parts = {
        missing_cells: {"model": list(MODELS)[:2], "gaps_in": gaps_in},
        probabilities_with_gaps: {"model": list(MODELS)[2:], "gaps_in": gaps_in},
        detection_limits: {"features": features, "below": [0.15, 0.4]},
        matched_pairs: {"differences": [True, False]},
    }
    for work, grid in parts.items():
        settings = list(ParameterGrid(grid))[: 1 if options.quick else None]
        seeds = range(2 if options.quick else 20)
        tasks = [setting | {"seed": seed} for setting in settings for seed in seeds]
        rows = run(work.__name__, work, tasks, options)
        names = [name for name in rows[0] if name not in (*grid, "seed", "warnings")]
        lines = [
            [*map(setting.get, grid), *(with_error(mean_and_error(column(own, k))) for k in names)]
            for setting in settings
            for own in [select(rows, **setting)]
        ]
        print(table([*grid, *names], lines))


if __name__ == "__main__":
    main()
