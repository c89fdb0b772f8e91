"""Switch each learner off in turn, and measure how much the ensemble's loss rises.

The learners are cross-validated and fitted once, with the folds' short runs and y on its own scale.
Only the stacking and the calibration are then repeated without each of them. That needs the
package's private parts.
"""

from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common.awkward import chained
from common.harness import (
    Row,
    make_parser,
    mean_and_error,
    parse_with_data,
    run,
    select,
    table,
    with_error,
)
from common.workloads import N_FOLDS, Split, list_tasks, suite_fold

from ebpredict import EmpiricalBayesClassifierCV, EmpiricalBayesRegressorCV
from ebpredict._ensemble.cross_validation import cross_validate
from ebpredict._ensemble.learners import catalogue
from ebpredict._ensemble.predictors import SpreadPredictor
from ebpredict._ensemble.stacking import stack_allowing_sparse_truth
from ebpredict._ensemble.task import Seeds
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.classification.model import for_all, log_probabilities, probit_scores
from ebpredict._outcomes.classification.outcome import Classification
from ebpredict._outcomes.classification.pooling import ClassPredictions, probit_prior_odds
from ebpredict._outcomes.regression.outcome import Regression

TRUTHS = ["3", "10", "30", "500", "3 and 500", "log", "long", "curves", "factors", "none"]
# The classifier goes without these learners, so they are switched on in turn instead.
SPARE = ["background", "focused background"]


def simulate(task: str, seed: int) -> Split:
    """Return 500 AR(1) features. A number names how many of them have equal linear effects."""
    truth, n = task.partition(":")[2], 150 if "/" in task else 100
    rng = np.random.default_rng([seed, *truth.encode()])
    X, factors = chained(rng, n + 1000, 500, 0.5), rng.normal(size=(n + 1000, 5))

    def linear(count: int) -> np.ndarray:
        return X[:, rng.choice(500, count, replace=False)] @ rng.choice([-1, 1], count) / count**0.5

    def signal() -> np.ndarray:
        a, b, c = X[:, rng.choice(500, 3, replace=False)].T
        others = {
            "3 and 500": 0.7 * (linear(3) + linear(500)),
            "log": linear(4),
            "long": np.exp(0.7 * np.array([a, b, c])).sum(axis=0) / 1.8,
            "curves": (a**2 / 1.4 + np.sin(2 * b) + c) / 1.6,
            "factors": factors @ rng.normal(size=5) / 2.2,
            "none": 0 * a,
        }
        found = others[truth] if truth in others else linear(int(truth))
        return found - found.mean()

    if "/" in task:
        scores = np.column_stack([signal() for _ in range(2 if "binary" in task else 3)])
        scores[:, 0] *= "binary" not in task
        y = rng.gumbel(2.75 * scores).argmax(axis=1)
    else:
        y = rng.normal(2 * signal())
    seen = {"log": np.exp(1.5 * X), "long": np.exp(0.7 * X)}
    seen["factors"] = X + 0.25 * factors @ rng.normal(size=(5, 500))
    X = seen.get(truth, X)
    return Split(X[:n], y[:n], X[n:], y[n:])


def task_and_folds(data: Split, for_classes: bool, seed: int) -> tuple[Any, Any]:
    """Return what the estimator hands to its outcome, with the spare learners for classes."""
    model = (EmpiricalBayesClassifierCV if for_classes else EmpiricalBayesRegressorCV)()
    entries = catalogue._built_in(for_classes=for_classes)
    entries += [
        own for own in catalogue._built_in(for_classes=False) if own.name in SPARE
    ] * for_classes
    outcome = Classification if for_classes else Regression
    with (
        mock.patch.object(catalogue, "_built_in", return_value=entries),
        mock.patch.object(outcome, "fit", side_effect=InterruptedError) as fit,
    ):
        try:
            model.set_params(random_state=seed).fit(data.X, data.y)
        except InterruptedError:
            return fit.call_args.args[:2]
    raise AssertionError("The estimator did not reach its outcome.")


def work(folder: Path | None, task: str, fold: int) -> Row:
    data = simulate(task, fold) if ":" in task else suite_fold(folder, task, fold)
    own, folds = task_and_folds(data, for_classes := "/" in task, fold)
    seeds = Seeds.spawn(np.random.SeedSequence(fold), own, len(folds.splits))
    runs = cross_validate(own, folds.splits, seeds, Progress(False))
    brief = {
        k: one.with_schedule(one.settings.schedule.brief()) for k, one in enumerate(own.learners)
    }
    means, stds, n_sure = np.zeros((3, len(runs), len(data.y_new), len(brief)))
    for number, response, fit in own.fit_learners(brief, own.data.rows.weights, seeds.final):
        place, Z = (response, slice(None), number), fit.predictor.features(data.X_new)
        means[place], n_sure[place] = fit.predictor.mean(Z), fit.n_sure
        if isinstance(fit.predictor, SpreadPredictor):
            stds[place] = fit.predictor.std(Z, None)

    def loss(kept: np.ndarray, uses_probit: bool = True) -> float:
        chosen = [entries.of_learners(kept) for entries in runs]
        if not for_classes:
            weights = stack_allowing_sparse_truth(chosen[0], []).weights
            return float(np.mean((means[0][:, kept] @ weights - data.y_new) ** 2))
        held_out = ClassPredictions.of(own, chosen)
        stack, calibration = held_out.calibrate()
        share = held_out.probit_weight(stack, calibration, probit_prior_odds(n_sure[:, 0, -1]))
        share *= uses_probit
        stacked = calibration.scores(
            for_all((means[..., kept][..., :-1] @ stack.weights).T, 1.0),
            for_all((stds[..., kept][..., :-1] @ stack.spread_weights).T),
        )
        scores = (1 - share) * stacked + share * probit_scores(means[..., -1].T, False)
        return float(-log_probabilities(scores)[np.arange(len(scores)), data.y_new].mean())

    names = np.array([one.name for one in own.learners])
    usual = ~np.isin(names, SPARE * for_classes)
    losses = {name: loss(usual ^ (names == name)) for name in names if name != "probit"}
    losses["all"] = loss(usual)
    if for_classes:
        losses["probit"] = loss(usual, uses_probit=False)
    return {"losses": losses}


def gains(rows: list[Row], tasks: list[str], name: str) -> str:
    """Return the learner's mean gain: in log loss for classes, and else in log squared error."""
    own, usual = (
        np.array(
            [np.mean([row["losses"][key] for row in select(rows, task=task)]) for task in tasks]
        )
        for key in (name, "all")
    )
    if "/" not in tasks[0]:
        return with_error(mean_and_error(np.log(own / usual)), 4)
    return with_error(mean_and_error((own - usual) * (-1 if name in SPARE else 1)), 4)


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    for kind, prefixes in [("numbers", [""]), ("classes", ["binary/", "classes/"])]:
        real = [task for prefix in prefixes for task in list_tasks(options.data, prefix)]
        simulated = [f"{prefix}:{truth}" for prefix in prefixes for truth in TRUTHS]
        real, simulated = (own[:2] if options.quick else own for own in (real, simulated))
        folds = range(1 if options.quick else N_FOLDS)
        tasks = [{"task": task, "fold": fold} for task in real + simulated for fold in folds]
        rows = run(f"learners_for_{kind}", partial(work, options.data), tasks, options)
        lines = [
            [catalogue.standard_term(name), gains(rows, real, name), gains(rows, simulated, name)]
            for name in rows[0]["losses"]
            if name != "all"
        ]
        print(table(["learner", "gain on real data", "on simulations"], lines))


if __name__ == "__main__":
    main()
