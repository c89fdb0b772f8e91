"""Check the guide's advice on missing cells and on matched pairs."""

import numpy as np
from common.harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from common.workloads import simulate
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from ebpredict import EmpiricalBayesClassifier, EmpiricalBayesRegressorCV, predict_interval

SIGNALS, MISSING = [0, 50, 100], 0.1


def missing_cells(seed: int, in_training: bool) -> Row:
    data, rng = simulate(100, 200, SIGNALS, n_new=1000, seed=seed), np.random.default_rng([1, seed])
    X, X_new = (np.where(rng.random(x.shape) < MISSING, np.nan, x) for x in (data.X, data.X_new))
    model = make_pipeline(SimpleImputer(), EmpiricalBayesRegressorCV(random_state=seed))
    lower, upper = predict_interval(model.fit(X if in_training else data.X, data.y), X_new).T
    held = (lower <= data.y_new) & (data.y_new <= upper)
    lacks = np.isnan(X_new[:, SIGNALS]).any(axis=1)
    return {
        "coverage": held.mean(),
        "of rows that lack a signal": held[lacks].mean(),
        "of the others": held[~lacks].mean(),
    }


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
    seeds = range(2 if options.quick else 20)
    for work, switch in [(missing_cells, "in_training"), (matched_pairs, "differences")]:
        tasks = [{switch: on, "seed": seed} for on in (True, False) for seed in seeds]
        rows = run(work.__name__, work, tasks, options)
        names = [name for name in rows[0] if name not in (switch, "seed", "warnings")]
        lines = [
            [on, *(with_error(mean_and_error(column(own, name))) for name in names)]
            for on in (True, False)
            for own in [select(rows, **{switch: on})]
        ]
        print(table([switch, *names], lines))


if __name__ == "__main__":
    main()
