"""From a plan and folds to a fitted blend."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from joblib import delayed

from ebpredict._data.rows.assignment import Fold
from ebpredict._ensemble.members import Fitted, Job, Plan, fit_fold, fit_members
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.recipes import Recipe
from ebpredict._ensemble.stacking import OutOfFold, Stack
from ebpredict._numerics.arrays import Floats, Ints, narrowest_copy
from ebpredict._numerics.progress import Progress
from ebpredict._numerics.weighted import column_moments
from ebpredict._numerics.workers import run_calls, workers
from ebpredict._posterior.gaussian import Posterior

# A member's share of the error allows it a wider tolerance, up to this many times.
LOOSEST = 5.0
# Tables that are rebuilt on loading agree only to rounding, which a small model need not suffer.
MOST_CELLS_SAVED_WHOLE = 2**16
Result = TypeVar("Result")


@dataclass(frozen=True)
class Blended:
    """The blend of one response."""

    stack: Stack
    fitted: dict[int, Fitted]  # on all rows, by the recipe's number
    entries: OutOfFold | None

    @property
    def judged(self) -> OutOfFold | None:
        return counted(self.entries)

    @property
    def posteriors(self) -> dict[int, Posterior]:
        return {k: fit.posterior for k, fit in self.fitted.items() if fit.posterior is not None}


def fit_weighted(
    plan: Plan,
    entries: Sequence[OutOfFold | None],
    seed: np.random.SeedSequence,
    progress: Progress,
) -> list[Blended]:
    """For each response, weigh the members by its folds' entries, and fit them to all rows."""
    judged = [counted(own) for own in entries]
    stacks = [stack_from(own, plan) for own in judged]
    fitted = fit_all_rows(plan, stacks, judged, seed, progress)
    return [Blended(*parts) for parts in zip(stacks, fitted, entries, strict=True)]


def counted(entries: OutOfFold | None) -> OutOfFold | None:
    """The entries that have a say, if there are any."""
    return entries.take(entries.counts > 0) if entries and entries.counts.any() else None


def stack_from(judged: OutOfFold | None, plan: Plan) -> Stack:
    if judged is None:
        return Stack.even(np.array([recipe.has_spread for recipe in plan.recipes]))
    return judged.stack(judged.weights_with_sparse_truth())


def assemble(plan: Plan, results: Sequence[Blended]) -> StackedEnsemble:
    """The members that have weight, with those of one recipe, and so one view, side by side."""
    weights, spreads = np.array([result.stack for result in results]).transpose(1, 2, 0)
    numbers, responses = np.nonzero(weights + spreads)
    pairs = zip(numbers.tolist(), responses.tolist(), strict=True)
    members = [results[response].fitted[number].member for number, response in pairs]
    serves = np.eye(len(results))[responses]
    X = plan.data.X
    kept = any(m.row_map for m in members) and math.prod(X.shape) > MOST_CELLS_SAVED_WHOLE
    # A weight of 0 deletes a row, so its values must not travel with the model.
    rows = narrowest_copy(X, blank=plan.data.rows.weights == 0) if kept else None
    return StackedEnsemble(members, weights[numbers] * serves, spreads[numbers] * serves, rows)


def over_folds(
    work: Callable[..., Result],
    plan: Plan,
    folds: Sequence[Fold],
    seeds: Sequence[np.random.SeedSequence],
    progress: Progress,
    phase: str = "folds",
) -> list[Result]:
    """Call ``work(plan, train, test, seed)`` for each fold, on joblib's workers."""
    calls = (delayed(work)(plan, *fold, seed) for fold, seed in zip(folds, seeds, strict=True))
    results = []
    progress.show(phase, 0, len(folds))
    with workers(plan.recipes[0].settings.schedule.n_jobs, one_by_one=True) as pool:
        for result in run_calls(pool, calls):
            results.append(result)
            progress.show(phase, len(results), len(folds))
    return results


def run_folds(
    plan: Plan, folds: Sequence[Fold], seeds: Sequence[np.random.SeedSequence], progress: Progress
) -> list[OutOfFold]:
    if not plan.is_linear:
        # Workers would each learn the views again.
        for recipe in plan.recipes:
            recipe.seen()
    data, results = plan.data, over_folds(fit_fold, plan, folds, seeds, progress)
    rows = np.concatenate([test for _, test in folds])
    n_rows = len(data.y)
    # A row that the folds which saw it take for wrong has no say.
    times_seen = np.bincount(np.concatenate([train for train, _ in folds]), minlength=n_rows)
    sound = sum(result.outlier_probabilities for result in results) <= 0.5 * times_seen
    share, precisions = plan.structure.icc, data.rows.relative_precisions
    return [
        OutOfFold(
            rows=rows,
            folds=np.repeat(np.arange(len(folds)), [len(test) for _, test in folds]),
            errors=np.vstack([result.means[response] for result in results]) - y[rows, None],
            deviations=np.vstack(
                [
                    _spreads(result.deviations[response], y, train, data.rows.weights)
                    for result, (train, _) in zip(results, folds, strict=True)
                ]
            ),
            n_sure=np.vstack([result.n_sure[response] for result in results]),
            counts=entry_counts(plan, rows) * sound[rows],
            emphases=(precisions / (1 - share + share * precisions))[rows],
        )
        for response, y in enumerate(plan.responses)
    ]


def _spreads(deviations: Floats, y: Floats, train: Ints, weights: Floats) -> Floats:
    """A fold that saw one value of y knows nothing of the noise, and takes the spread of all."""
    if np.ptp(y[train[weights[train] > 0]]) > 0 or np.ptp(y[weights > 0]) == 0:
        return deviations
    return np.where(np.isnan(deviations), np.nan, column_moments(y[:, None], weights)[1])


def fit_all_rows(
    plan: Plan,
    stacks: Sequence[Stack],
    judged: Sequence[OutOfFold | None],
    seed: np.random.SeedSequence,
    progress: Progress,
    loosest: float = LOOSEST,
) -> list[dict[int, Fitted]]:
    jobs = [
        job
        for response, pair in enumerate(zip(stacks, judged, strict=True))
        for job in _jobs(plan.recipes, response, *pair, loosest)
    ]
    jobs.sort(key=lambda job: job.recipe.number)
    fitted: list[dict[int, Fitted]] = [{} for _ in stacks]
    progress.show("members", 0, len(jobs))
    fits = fit_members(plan, jobs, plan.data.rows.weights, seed)
    for done, (job, fit) in enumerate(zip(jobs, fits, strict=True), 1):
        fitted[job.response][job.recipe.number] = fit
        progress.show("members", done, len(jobs))
    return fitted


def _jobs(
    recipes: list[Recipe], response: int, stack: Stack, judged: OutOfFold | None, loosest: float
) -> list[Job]:
    """The members that have weight, the best that selects, and the one that flags outliers."""
    selects = np.array([recipe.selects for recipe in recipes])
    needed = (stack.weights > 0) | (stack.spread_weights > 0)
    needed[0] |= recipes[0].settings.robust
    if judged is not None and selects.any():
        uncompressed = selects & [recipe.transform != "compressed" for recipe in recipes]
        errors = np.abs(judged.errors).T @ judged.counts
        needed[np.where(uncompressed, errors, np.inf).argmin()] = True
    # The members' Monte Carlo errors add in squares, each times its weight.
    tolerance_factor = np.maximum(stack.weights * (stack.weights @ selects), loosest**-2) ** -0.5
    jobs = []
    for number in np.flatnonzero(needed):
        settings = recipes[number].settings
        schedule = settings.schedule.loosened(float(tolerance_factor[number]))
        jobs.append(Job(recipes[number], response, replace(settings, schedule=schedule)))
    return jobs


def entry_counts(plan: Plan, rows: Ints) -> Floats:
    """What each entry counts for, as a row may be held out several times."""
    return observations(plan)[rows] / np.bincount(rows)[rows]


def observations(plan: Plan) -> Floats:
    """What each row counts for. The replicates of a specimen share one observation."""
    weights, replicate_sets = plan.data.rows.weights, plan.structure.replicate_sets
    if replicate_sets is None:
        return weights
    totals = np.bincount(replicate_sets[replicate_sets >= 0], weights[replicate_sets >= 0])
    return weights / np.maximum(totals[replicate_sets], 1.0)
