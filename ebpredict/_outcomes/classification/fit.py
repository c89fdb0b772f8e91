"""Classes as the outcome. Each is encoded as an indicator, and the link is in `softmax`.

Least squares on indicators wastes information when a few strong features are the truth, so the
linked blend is pooled with a probit posterior of each class against the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.folds import rows_needed
from ebpredict._data.rows.replicates import find_class_replicates
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.cross_validation import (
    LOOSEST,
    Blended,
    assemble,
    fit_all_rows,
    observations,
    over_folds,
    run_folds,
    stack_from,
)
from ebpredict._ensemble.members import Plan
from ebpredict._ensemble.recipes import Recipe
from ebpredict._ensemble.stacking import OutOfFold, Stack
from ebpredict._numerics.arrays import Floats, Ints, reciprocal
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.classification.calibration import SoftmaxCalibration, pool_weight
from ebpredict._outcomes.classification.model import (
    ClassModel,
    for_all,
    log_probabilities,
    modelled,
    probit_scores,
)
from ebpredict._outcomes.classification.probit_member import (
    fit_final_probits,
    fit_probit_fold,
    probit_odds,
)
from ebpredict._posterior.probit import ProbitPosterior
from ebpredict._posterior.regression import estimate_row_structure


@dataclass(frozen=True)
class _Evidence:
    """What the folds predicted, with one entry for each time that a row was held out."""

    responses: list[OutOfFold]
    probit: Floats  # (entries, classes), scores

    def take(self, entries: np.ndarray) -> "_Evidence":
        return _Evidence([own.take(entries) for own in self.responses], self.probit[entries])

    def labels(self, plan: Plan) -> Ints:
        return plan.data.y[self.responses[0].rows].astype(np.int64)

    def counts(self, plan: Plan) -> Floats:
        return stratified(plan, self.responses[0].rows, self.responses[0].counts)

    def stack(self) -> Stack:
        """The classes share their weights, as each alone has too few rows to learn them."""
        return OutOfFold.joining(self.responses).stack()

    def blended(self, plan: Plan, stack: Stack) -> tuple[Floats, Floats]:
        pairs = np.array([own.blended(stack) for own in self.responses])
        errors, spreads = pairs.transpose(1, 2, 0)
        return for_all(plan.responses.T[self.responses[0].rows] + errors, 1.0), for_all(spreads)


@dataclass(frozen=True)
class ClassificationFit:
    plan: Plan
    blended: list[Blended]
    probits: list[ProbitPosterior]
    model: ClassModel
    # For each time that a row was held out. The probabilities owe nothing to its own fold.
    rows: Ints
    counts: Floats
    log_probabilities: Floats
    probit_log_probabilities: Floats  # before the classes' weights


def fit_classes(
    recipes: list[Recipe],
    shifts: Floats,
    folds: Sequence[Fold],
    seed: np.random.SeedSequence,
    progress: Progress,
) -> ClassificationFit:
    """The recipes' y numbers the classes, and their weights are numbers of observations."""
    survey_seed, blend_seed, probit_seed, *fold_seeds = seed.spawn(3 + 2 * len(folds))
    data, n_classes = recipes[0].data, len(shifts)
    responses = (data.y == np.array(modelled(n_classes))[:, None]).astype(np.float64)
    structure = estimate_row_structure(
        data, responses, _replicates(data), recipes[0].settings, survey_seed
    )
    plan = Plan(recipes, responses, structure)
    # Averaging takes observations from a class, and its odds must not change with that.
    totals = np.bincount(data.y.astype(np.int64), data.rows.weights)
    shifts = shifts + np.log(totals / _shares(plan))
    shifts -= shifts.mean()

    stack, calibration, weight = (
        stack_from(None, plan),
        SoftmaxCalibration.prior(_shares(plan)),
        0.5,
    )
    entries: Sequence[OutOfFold | None] = [None] * len(responses)
    rows, counts, held_out = np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, n_classes))
    judged, probit = None, held_out
    if folds:
        entries = ran = run_folds(plan, folds, fold_seeds[::2], progress)
        results = over_folds(fit_probit_fold, plan, folds, fold_seeds[1::2], progress, "probit")
        probit = probit_scores(np.vstack([r.log_odds for r in results]), plan.is_linear)
        evidence, rows, counts = _Evidence(ran, probit), ran[0].rows, ran[0].counts
        held_out = _hold_out(plan, evidence, [result.odds for result in results])
        if len(np.unique(data.y[rows[counts > 0]])) < 2:
            counts = np.zeros(len(rows))
        else:
            judged = evidence.take(counts > 0)
            stack, calibration, linked = _learn_link(plan, judged)
            weight = _weigh(plan, judged, linked, float(np.mean([r.odds for r in results])))

    stacks, unjudged = [stack] * len(responses), [None] * len(responses)
    # These members give no inclusion probabilities, so only their predictions need be precise.
    fitted = fit_all_rows(plan, stacks, unjudged, blend_seed, progress, 2 * LOOSEST)
    # The two models' Monte Carlo errors add in squares, each times its weight.
    probits = fit_final_probits(plan, min(1 / max(weight, 1e-9), LOOSEST), probit_seed, progress)
    odds = probit_odds(plan, probits)
    weight = odds / (1 + odds) if judged is None else _weigh(plan, judged, linked, odds)
    blended = [Blended(stack, *parts) for parts in zip(fitted, entries, strict=True)]
    ensemble, draws = assemble(plan, blended), [own.draws for own in probits]
    # The probit averages replicates before it takes its view, so its rows are not the blend's.
    row_map = (
        None if ensemble.X is None or structure.replicate_sets is not None else probits[0].row_map
    )
    model = ClassModel(ensemble, calibration, draws, weight, shifts, row_map)
    logs = log_probabilities(held_out + shifts), log_probabilities(probit)
    return ClassificationFit(plan, blended, probits, model, rows, counts, *logs)


def _replicates(data: TrainingData) -> Ints | None:
    replicate_sets = find_class_replicates(data)
    if replicate_sets is not None and replicate_sets.max() + 1 < rows_needed(data):
        raise ValueError(
            f"Each group holds one class, which leaves {replicate_sets.max() + 1} independent "
            "observations: what marks a class cannot be told from what marks its group. Add "
            "groups; or, if you accept that, fit without groups=."
        )
    return replicate_sets


def _learn_link(plan: Plan, judged: _Evidence) -> tuple[Stack, SoftmaxCalibration, Floats]:
    """Also returns the scores that those give the entries."""
    stack = judged.stack()
    means, spreads = judged.blended(plan, stack)
    given = None if plan.is_linear else spreads
    calibration = SoftmaxCalibration.learn(
        means, given, judged.labels(plan), judged.counts(plan), _shares(plan)
    )
    return stack, calibration, calibration.scores(means, spreads)


def _weigh(plan: Plan, judged: _Evidence, linked: Floats, odds: float) -> float:
    return pool_weight(linked, judged.probit, judged.labels(plan), judged.counts(plan), odds)


def _hold_out(plan: Plan, evidence: _Evidence, odds: list[float]) -> Floats:
    """Each fold's scores, under weights and a link that were learnt from the other folds."""
    scores = np.empty(evidence.probit.shape)
    for (own, others), own_odds in zip(evidence.responses[0].by_fold(), odds, strict=True):
        stack, calibration = stack_from(None, plan), SoftmaxCalibration.prior(_shares(plan))
        weight = own_odds / (1 + own_odds)
        if len(np.unique(evidence.labels(plan)[others])) > 1:
            stack, calibration, linked = _learn_link(plan, judged := evidence.take(others))
            weight = _weigh(plan, judged, linked, own_odds)
        linked = calibration.scores(*evidence.take(own).blended(plan, stack))
        scores[own] = (1 - weight) * linked + weight * evidence.probit[own]
    return scores


def stratified(plan: Plan, rows: Ints, counts: Floats) -> Floats:
    """The entries' counts, with each class at its share of all rows, whatever was held out."""
    labels, shares = plan.data.y[rows].astype(np.int64), _shares(plan)
    held = np.bincount(labels, counts, len(shares)).astype(np.float64)
    return counts * (counts.sum() * shares * reciprocal(held))[labels]


def _shares(plan: Plan) -> Floats:
    totals = np.bincount(plan.data.y.astype(np.int64), observations(plan))
    return totals / totals.sum()
