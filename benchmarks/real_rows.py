"""Test the regressors on simulated clustered, weighted, contaminated and tied data."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import awkward
from common.awkward import Case
from common.harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from common.methods import score, warm_up
from sklearn.model_selection import LeaveOneGroupOut

from ebpredict import EmpiricalBayesRegressor, EmpiricalBayesRegressorCV

ESTIMATORS = {"default": EmpiricalBayesRegressor, "CV": EmpiricalBayesRegressorCV}
Make = Callable[..., Any]


def timed_fit(model: Any, X: np.ndarray, y: np.ndarray, **facts: Any) -> float:
    started = time.perf_counter()
    model.fit(X, y, **facts)
    return time.perf_counter() - started


def held_out_scores(model: Any, case: Case) -> Row:
    scores = score(case.y_new, model.predict(case.X_new), model.predict_interval(case.X_new))
    return {"R²": 1 - scores["error"] / case.y_new.var(), "coverage": scores["coverage"]}


def error(model: Any, case: Case) -> float:
    """Return the mean squared error against the true mean if it is known, or else the new y."""
    return float(np.mean((model.predict(case.X_new) - case.facts.get("mean", case.y_new)) ** 2))


def replicates(make: Make, seed: int) -> Row:
    case, model = awkward.replicates(seed), make()
    seconds = timed_fit(model, case.X, case.y, **case.facts)
    by_hand = timed_fit(make(), case.X.reshape(40, 3, -1).mean(axis=1), case.y[::3])
    return held_out_scores(model, case) | {"time / a fit on the means": seconds / by_hand}


def records(make: Make, seed: int, share: float, within: float) -> Row:
    case = awkward.repeated_records(seed, share, within)
    model = make().fit(case.X, case.y, **case.facts)
    return held_out_scores(model, case) | {"group_share_": model.group_share_}


def known_errors(make: Make, seed: int) -> Row:
    case = awkward.known_errors(seed)
    model = make().fit(case.X, case.y, precision=case.facts["precision"])
    precision = case.facts["new precision"]
    lower, upper = model.predict_interval(case.X_new, precision=precision).T
    covered = (lower <= case.y_new) & (case.y_new <= upper)
    return {
        "coverage of the precise half": covered[precision > np.median(precision)].mean(),
        "coverage of the other": covered[precision <= np.median(precision)].mean(),
        "error / unweighted": error(model, case) / error(make().fit(case.X, case.y), case),
    }


def typing_error(make: Make, seed: int) -> Row:
    case = awkward.typing_error(seed)
    model, without = make(robust=True).fit(case.X, case.y), make().fit(case.X[1:], case.y[1:])
    return held_out_scores(model, case) | {
        "root error / row deleted": np.sqrt(error(model, case) / error(without, case)),
        "the row's probability": model.outlier_probabilities_[0],
    }


def noise(make: Make, seed: int, dof: float) -> Row:
    case, model, plain = awkward.heavy_noise(seed, dof), make(robust=True), make()
    seconds = timed_fit(model, case.X, case.y) / timed_fit(plain, case.X, case.y)
    return held_out_scores(model, case) | {
        "error of the mean / plain": error(model, case) / error(plain, case),
        "error / plain": (1 - model.score(case.X_new, case.y_new))
        / (1 - plain.score(case.X_new, case.y_new)),
        "time / plain": seconds,
    }


def counts(make: Make, seed: int) -> Row:
    case = awkward.long_tailed_counts(seed)
    return held_out_scores(make().fit(case.X, case.y), case)


def weak_signals(make: Make, seed: int, **params: bool) -> Row:
    case = awkward.weak_signals(seed)
    model = make(**params).fit(case.X, case.y)
    ends = model.predict_interval(case.X_new, kind="mean")
    covered = score(case.facts["mean"], case.facts["mean"], ends)["coverage"]
    return held_out_scores(model, case) | {"coverage of the mean": covered}


def mild_curve(make: Make, seed: int) -> Row:
    case = awkward.mild_curve(seed)
    model = make().fit(case.X, case.y)
    ends = model.predict_interval(case.X_new, kind="mean")
    covered = score(case.facts["mean"], case.facts["mean"], ends)["coverage"]
    return held_out_scores(model, case) | {"coverage of the mean": covered}


def one_setting(make: Make, seed: int) -> Row:
    """Return how often the average of joint draws for 200 duplicates of a row covers its mean."""
    case = awkward.smooth_surface(seed)
    model, truth = make().fit(case.X, case.y), case.facts["mean"][:15]
    means = [
        model.sample_predictive([row] * 200, 300, seed).mean(axis=0) for row in case.X_new[:15]
    ]
    ends = np.quantile(means, [0.025, 0.975], axis=1).T
    return {"coverage of the mean": score(truth, truth, ends)["coverage"]}


def batches(make: Make, seed: int) -> Row:
    case = awkward.batches(seed, 25)
    model = make().fit(case.X, case.y, **case.facts)
    return {"least inclusion of a signal": model.inclusion_probabilities_[:3].min()}


def dense_in_groups(make: Make, seed: int, share: float) -> Row:
    case = awkward.dense_in_groups(seed, share)
    model = make().fit(case.X, case.y, **case.facts)
    low, high = model.diagnostics_["group_share_interval"]
    return held_out_scores(model, case) | {
        "group_share_": model.group_share_,
        "its interval holds the truth": low <= share <= high,
    }


def sites(make: Make, seed: int) -> Row:
    case = awkward.sites(seed)
    folds = LeaveOneGroupOut().split(case.X, groups=case.facts["sites"])
    model = make(cv=list(folds)).fit(case.X, case.y)
    ratio = error(model, case) / error(make().fit(case.X, case.y), case)
    return held_out_scores(model, case) | {"error / shuffled folds'": ratio}


def mostly_zeros(make: Make, seed: int) -> Row:
    case = awkward.mostly_zeros(seed)
    model = make().fit(case.X, case.y)
    ratio = np.sqrt(model.sigma2_) / case.y.std()
    return {
        "noise within a factor of 2 of y's": float(0.5 < ratio < 2),
        "a false feature above 0.9": float(model.inclusion_probabilities_.max() > 0.9),
    }


def pure_noise(make: Make, seed: int) -> Row:
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((80, 500)), rng.standard_normal(80)
    return {
        "R² of cv_predictions_": 1 - np.mean((make().fit(X, y).cv_predictions_ - y) ** 2) / y.var()
    }


BOTH = list(ESTIMATORS)
CASES: dict[str, tuple[Callable[..., Row], list[str]]] = {
    "replicates, `groups`": (replicates, BOTH),
    "records, share 0.5, X varies": (partial(records, share=0.5, within=0.5), BOTH),
    "records, share 0.5, X does not": (partial(records, share=0.5, within=0.0), ["default"]),
    "records, share 0": (partial(records, share=0.0, within=0.5), ["default"]),
    "known errors, `precision`": (known_errors, BOTH),
    "typing error, `robust`": (typing_error, BOTH),
    "t noise, `robust`": (partial(noise, dof=3), BOTH),
    "clean, `robust`": (partial(noise, dof=np.inf), BOTH),
    "long-tailed counts": (counts, BOTH),
    "weak signals": (weak_signals, BOTH),
    "weak signals, sparse": (partial(weak_signals, dense_background=False), ["default"]),
    "a mild curve": (mild_curve, ["CV"]),
    "one setting many times": (one_setting, ["CV"]),
    "large batch effects, `groups`": (batches, BOTH),
    "dense truth, share 0": (partial(dense_in_groups, share=0.0), ["CV"]),
    "dense truth, share 0.8": (partial(dense_in_groups, share=0.8), ["CV"]),
    "new sites, left out in turn": (sites, ["CV"]),
    "mostly zeros": (mostly_zeros, ["default"]),
    "pure noise": (pure_noise, ["CV"]),
}


def work(method: str, seed: int) -> Row:
    warm_up()
    case, estimator = method.split(": ")
    found = CASES[case][0](partial(ESTIMATORS[estimator], random_state=seed), seed)
    return {"figures": {name: float(value) for name, value in found.items()}}


def main() -> None:
    options = make_parser(__doc__).parse_args()
    methods = [f"{case}: {name}" for case, (_, names) in CASES.items() for name in names]
    seeds = range(1 if options.quick else 20)
    rows = run(
        "real_rows", work, [{"method": m, "seed": s} for m in methods for s in seeds], options
    )
    lines = []
    for method in methods:
        figures = [row["figures"] for row in select(rows, method=method)]
        for name in figures[0]:
            values = column(figures, name)
            ends = f"{values.min():.3g} to {values.max():.3g}"
            lines.append([method, name, with_error(mean_and_error(values)), ends])
    print(table(["data: estimator", "figure", "mean", "range"], lines))


if __name__ == "__main__":
    main()
