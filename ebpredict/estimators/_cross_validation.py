"""From recipes and folds to a fitted blend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from joblib import delayed

from ebpredict._inputs.folds import Fold
from ebpredict._inputs.training import Training
from ebpredict._mixture import coefficients
from ebpredict._mixture.stacking import OutOfFold, Stack
from ebpredict._model.replicates import average_replicates, find_replicates
from ebpredict._model.ties import features_that_ties_favour, tied_share
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.workers import run_calls, workers
from ebpredict._sampler.progress import Progress
from ebpredict.estimators._clear_truth import clear_sparse_truth
from ebpredict.estimators._members import Fitted, RowFacts, fit_fold, fit_members
from ebpredict.estimators._real_rows import learn_group_share, without_rare_features
from ebpredict.estimators._recipes import Recipe

# A member's share of the error allows it a wider tolerance, up to this many times.
_LOOSEST = 2.5


class HeldOut(NamedTuple):
    """Out-of-fold answers, under weights that the entry's own fold had no part in."""

    rows: np.ndarray
    means: Floats
    scales: Floats
    dofs: Floats


@dataclass(frozen=True)
class CrossValidated:
    recipes: list[Recipe]
    fitted: dict[int, Fitted]  # by the recipe's number
    stack: Stack
    out_of_fold: OutOfFold | None  # of the rows that count
    held_out: HeldOut
    facts: RowFacts
    overruled: bool
    notes: list[str]


def cross_validate(
    recipes: list[Recipe], folds: Sequence[Fold], seed: np.random.SeedSequence, progress: Progress
) -> CrossValidated:
    survey_seed, final_seed, *fold_seeds = seed.spawn(2 + len(folds))
    recipes, facts, notes = _survey(recipes, survey_seed)
    data, has_spread = recipes[0].data, np.array([recipe.has_spread for recipe in recipes])
    stack, judged = Stack.uncalibrated(has_spread / has_spread.sum(), has_spread), None
    held_out = HeldOut(np.empty(0, dtype=np.int64), *np.empty((3, 0)))
    if folds:
        entries = _run_folds(recipes, facts, folds, fold_seeds, progress)
        held_out = _hold_out(entries, data.y, stack)
        if entries.counts.any():
            judged = entries.take(entries.counts > 0)
            stack = judged.stack()

    fitted = _fit_all_rows(recipes, stack, judged, facts, final_seed, progress)
    posteriors = {k: fit.posterior for k, fit in fitted.items() if fit.posterior is not None}
    clear = None if judged is None else clear_sparse_truth(posteriors, judged, stack)
    if clear is not None:
        stack, winner = clear.stack, int(clear.stack.weights.argmax())
        if posteriors[winner].diagnostics["mc_error"] > recipes[winner].settings.schedule.tol:
            fitted = _fit_all_rows(recipes, stack, None, facts, final_seed, progress)
    overruled = clear is not None and clear.folds_lost_it
    return CrossValidated(recipes, fitted, stack, judged, held_out, facts, overruled, notes)


def _survey(
    recipes: list[Recipe], seed: np.random.SeedSequence
) -> tuple[list[Recipe], RowFacts, list[str]]:
    """Settle once what the rows are like: replicates, the groups' share, and ties in y."""
    data, settings = recipes[0].data, recipes[0].settings
    specimens = find_replicates(data)
    averaged = data if specimens is None else average_replicates(data, specimens)
    facts = RowFacts(specimens, learn_group_share(averaged, settings, seed))
    if not tied_share(averaged) or not recipes[0].selects:
        return recipes, facts, []
    trial = replace(recipes[0], settings=settings.brief())
    mixture = next(fit_members([trial], facts, data.rows.weights, seed)).member.mixture
    assert mixture is not None
    inclusion = coefficients.inclusion_probabilities(mixture, data.forced)
    if not len(rare := features_that_ties_favour(averaged, inclusion)):
        return recipes, facts, []
    reduced = {id(recipe.data): without_rare_features(recipe.data, rare) for recipe in recipes}
    recipes = [replace(recipe, data=reduced[id(recipe.data)][0]) for recipe in recipes]
    return recipes, facts, reduced[id(data)][1]


def _run_folds(
    recipes: list[Recipe],
    facts: RowFacts,
    folds: Sequence[Fold],
    seeds: Sequence[np.random.SeedSequence],
    progress: Progress,
) -> OutOfFold:
    data, results = recipes[0].data, []
    calls = (
        delayed(fit_fold)(recipes, facts, *fold, seed)
        for fold, seed in zip(folds, seeds, strict=True)
    )
    progress.show("folds", 0, len(folds))
    with workers(recipes[0].settings.schedule.n_jobs, one_by_one=True) as pool:
        for result in run_calls(pool, calls):
            results.append(result)
            progress.show("folds", len(results), len(folds))
    rows = np.concatenate([test for _, test in folds])
    n_rows = len(data.y)
    # A row that the folds which saw it take for wrong has no say.
    times_seen = np.bincount(np.concatenate([train for train, _ in folds]), minlength=n_rows)
    sound = sum(result.outlier_probabilities for result in results) <= 0.5 * times_seen
    counts = _observations(data, facts) * sound / np.maximum(np.bincount(rows, minlength=n_rows), 1)
    share, precisions = facts.group_share, data.rows.precisions
    return OutOfFold(
        rows=rows,
        folds=np.repeat(np.arange(len(folds)), [len(test) for _, test in folds]),
        errors=np.vstack([result.means for result in results]) - data.y[rows, None],
        deviations=np.vstack([result.deviations for result in results]),
        counts=counts[rows],
        precisions=(precisions / (1 - share + share * precisions))[rows],
    )


def _observations(data: Training, facts: RowFacts) -> Floats:
    """What each row counts for. The replicates of a specimen share one observation."""
    weights, specimens = data.rows.weights, facts.specimens
    if specimens is None:
        return weights
    totals = np.bincount(specimens[specimens >= 0], weights[specimens >= 0])
    return weights / totals[specimens]


def _hold_out(entries: OutOfFold, y: Floats, fallback: Stack) -> HeldOut:
    means, scales, dofs = np.empty((3, len(entries.rows)))
    for fold in np.unique(entries.folds):
        own = entries.folds == fold
        others = ~np.isin(entries.rows, entries.rows[own]) & (entries.counts > 0)
        stack = entries.take(others).stack() if others.any() else fallback
        means[own] = y[entries.rows[own]] + entries.errors[own] @ stack.weights
        scales[own] = stack.scale * np.nan_to_num(entries.deviations[own]) @ stack.spread_weights
        dofs[own] = stack.dof
    return HeldOut(entries.rows, means, scales, dofs)


def _fit_all_rows(
    recipes: list[Recipe],
    stack: Stack,
    judged: OutOfFold | None,
    facts: RowFacts,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> dict[int, Fitted]:
    """Fit the members that have weight, the best that selects, and the one that flags outliers."""
    selects = np.array([recipe.selects for recipe in recipes])
    needed = (stack.weights > 0) | (stack.spread_weights > 0)
    needed[0] |= recipes[0].settings.robust
    if judged is not None and selects.any():
        uncompressed = selects & [recipe.view != "compressed" for recipe in recipes]
        errors = np.abs(judged.errors).T @ judged.counts
        needed[np.where(uncompressed, errors, np.inf).argmin()] = True
    # The members' Monte Carlo errors add in squares, each times its weight.
    slack = np.maximum(stack.weights * (stack.weights @ selects), _LOOSEST**-2) ** -0.5
    chosen = [_loosened(recipes[k], float(slack[k])) for k in np.flatnonzero(needed)]
    fitted: dict[int, Fitted] = {}
    progress.show("members", 0, len(chosen))
    fits = fit_members(chosen, facts, recipes[0].data.rows.weights, seed)
    for recipe, fit in zip(chosen, fits, strict=True):
        fitted[recipe.number] = fit
        progress.show("members", len(fitted), len(chosen))
    return fitted


def _loosened(recipe: Recipe, factor: float) -> Recipe:
    schedule = replace(recipe.settings.schedule, tol=factor * recipe.settings.schedule.tol)
    return replace(recipe, settings=replace(recipe.settings, schedule=schedule))
