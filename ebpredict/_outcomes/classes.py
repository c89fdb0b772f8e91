"""Classes as the outcome. Each is encoded as an indicator, and the link is in `softmax`.

Least squares on indicators wastes information when a few strong features are the truth, so the
linked blend is pooled with a probit posterior of each class against the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ebpredict._blend.cross_validation import (
    LOOSEST,
    Blended,
    assemble,
    fit_all_rows,
    observations,
    over_folds,
    run_folds,
    stack_from,
)
from ebpredict._blend.members import Plan
from ebpredict._blend.recipes import Recipe
from ebpredict._blend.stacking import OutOfFold, Stack
from ebpredict._inputs.folds import Fold, rows_needed
from ebpredict._inputs.parameters import PROBIT_DEFAULTS, Settings
from ebpredict._inputs.training import Training
from ebpredict._model.background import background_fits
from ebpredict._model.replicates import find_class_replicates, renumbered
from ebpredict._numerics.arrays import Floats, Ints, reciprocal
from ebpredict._outcomes.class_blend import (
    ClassBlend,
    for_all,
    log_odds_of,
    log_probabilities,
    modelled,
    probit_scores,
)
from ebpredict._outcomes.softmax import Softmax, pool_weight
from ebpredict._posterior.probit import ProbitPosterior, fit_probits
from ebpredict._posterior.real_rows import averaged, learn_row_facts
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT
from ebpredict._sampler.progress import Progress


class _ProbitFold(NamedTuple):
    log_odds: Floats  # (test rows, responses)
    odds: float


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
        errors, spreads = np.array([own.blended(stack) for own in self.responses]).transpose(
            1, 2, 0
        )
        return for_all(plan.responses.T[self.responses[0].rows] + errors, 1.0), for_all(spreads)


@dataclass(frozen=True)
class ClassesFit:
    plan: Plan
    blended: list[Blended]
    probits: list[ProbitPosterior]
    model: ClassBlend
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
) -> ClassesFit:
    """The recipes' y numbers the classes, and their weights are numbers of observations."""
    survey_seed, blend_seed, probit_seed, *fold_seeds = seed.spawn(3 + 2 * len(folds))
    data, n_classes = recipes[0].data, len(shifts)
    responses = (data.y == np.array(modelled(n_classes))[:, None]).astype(np.float64)
    facts = learn_row_facts(data, responses, _replicates(data), recipes[0].settings, survey_seed)
    plan = Plan(recipes, responses, facts)
    # Averaging takes observations from a class, and its odds must not change with that.
    shifts = shifts + np.log(
        np.bincount(data.y.astype(np.int64), data.rows.weights) / _shares(plan)
    )
    shifts -= shifts.mean()

    stack, link, weight = stack_from(None, plan), Softmax.prior(_shares(plan)), 0.5
    entries: Sequence[OutOfFold | None] = [None] * len(responses)
    rows, counts, held_out = np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, n_classes))
    judged, probit = None, held_out
    if folds:
        entries = ran = run_folds(plan, folds, fold_seeds[::2], progress)
        results = over_folds(fit_probit_fold, plan, folds, fold_seeds[1::2], progress, "probit")
        probit = probit_scores(np.vstack([r.log_odds for r in results]), _is_linear(plan))
        evidence, rows, counts = _Evidence(ran, probit), ran[0].rows, ran[0].counts
        held_out = _hold_out(plan, evidence, [result.odds for result in results])
        if len(np.unique(data.y[rows[counts > 0]])) < 2:
            counts = np.zeros(len(rows))
        else:
            judged = evidence.take(counts > 0)
            stack, link, linked = _learn_link(plan, judged)
            weight = _weigh(plan, judged, linked, float(np.mean([r.odds for r in results])))

    # The two models' Monte Carlo errors add in squares, each times its weight.
    fitted = fit_all_rows(
        plan, [stack] * len(responses), [None] * len(responses), blend_seed, progress
    )
    probits = _fit_probits(plan, min(1 / max(weight, 1e-9), LOOSEST), probit_seed, progress)
    odds = _probit_odds(plan, probits)
    weight = odds / (1 + odds) if judged is None else _weigh(plan, judged, linked, odds)
    blended = [Blended(stack, *parts) for parts in zip(fitted, entries, strict=True)]
    model = ClassBlend(assemble(blended), link, [own.draws for own in probits], weight, shifts)
    logs = log_probabilities(held_out + shifts), log_probabilities(probit)
    return ClassesFit(plan, blended, probits, model, rows, counts, *logs)


def _replicates(data: Training) -> Ints | None:
    specimens = find_class_replicates(data)
    if specimens is not None and specimens.max() + 1 < rows_needed(data):
        raise ValueError(
            f"Each group holds one class, which leaves {specimens.max() + 1} independent "
            "observations: what marks a class cannot be told from what marks its group. Add "
            "groups; or, if you accept that, fit without groups=."
        )
    return specimens


def fit_probit_fold(
    plan: Plan, train: Ints, test: Ints, seed: np.random.SeedSequence
) -> _ProbitFold:
    """Fit roughly on the training rows, and predict the test rows."""
    data = _for_probit(
        plan, plan.data.rows.weights * np.bincount(train, minlength=len(plan.data.y))
    )
    labels = np.array(modelled(int(plan.data.y.max()) + 1))
    seen = np.isin(labels, data.y[data.rows.present])
    settings = _probit_settings(plan, 1.0).brief()
    probits = list(
        fit_probits(data, labels[seen].tolist(), settings, _is_linear(plan), seed, Progress(False))
    )
    # A class that these rows lack gets half a row's chance.
    log_odds = np.full((len(test), len(labels)), logit(0.5 / (data.rows.weights.sum() + 1)))
    log_odds[:, seen] = np.column_stack([log_odds_of(p.draws, plan.data.X[test]) for p in probits])
    return _ProbitFold(log_odds, _probit_odds(plan, probits))


def _fit_probits(
    plan: Plan, slack: float, seed: np.random.SeedSequence, progress: Progress
) -> list[ProbitPosterior]:
    data, labels = _for_probit(plan, plan.data.rows.weights), modelled(int(plan.data.y.max()) + 1)
    settings, probits = _probit_settings(plan, slack), []
    progress.show("probit", 0, len(labels))
    for probit in fit_probits(data, labels, settings, _is_linear(plan), seed, Progress(False)):
        probits.append(probit)
        progress.show("probit", len(probits), len(labels))
    return probits


def _for_probit(plan: Plan, weights: Floats) -> Training:
    """Replicates are averaged. Other groups count for as many rows as their shared noise leaves."""
    data, (specimens, share) = plan.data.with_weights(weights), plan.facts
    data = averaged(data, None if specimens is None else renumbered(specimens, weights))
    if (groups := data.rows.groups) is None:
        return data
    sizes = np.bincount(groups, data.rows.weights)[groups]
    return data.with_weights(data.rows.weights / (1 + share * np.maximum(sizes - 1, 0.0)))


def _probit_settings(plan: Plan, slack: float) -> Settings:
    data, schedule = plan.data, plan.recipes[0].settings.schedule
    background = background_fits(int(np.count_nonzero(data.rows.weights)), len(data.eligible))
    own = {"tol": slack * schedule.tol * PROBABILITY_UNIT, "n_jobs": schedule.n_jobs}
    return Settings.of(PROBIT_DEFAULTS | own | {"dense_background": background})


def _probit_odds(plan: Plan, probits: list[ProbitPosterior]) -> float:
    """The probit's prior odds in the pool: 1, and 1 more for each feature of which it is sure.

    The folds cannot settle this alone. With a fifth fewer rows, they lose such features.
    """
    inclusion = np.array([own.selection.inclusion(plan.data.X.shape[1]) for own in probits])
    return 1 + float(np.sum(inclusion[:, plan.data.eligible] ** 2)) / len(probits)


def _learn_link(plan: Plan, judged: _Evidence) -> tuple[Stack, Softmax, Floats]:
    """Also returns the scores that those give the entries."""
    stack = judged.stack()
    means, spreads = judged.blended(plan, stack)
    given = None if _is_linear(plan) else spreads
    link = Softmax.learn(means, given, judged.labels(plan), judged.counts(plan), _shares(plan))
    return stack, link, link.scores(means, spreads)


def _weigh(plan: Plan, judged: _Evidence, linked: Floats, odds: float) -> float:
    return pool_weight(linked, judged.probit, judged.labels(plan), judged.counts(plan), odds)


def _hold_out(plan: Plan, evidence: _Evidence, odds: list[float]) -> Floats:
    """Each fold's scores, under weights and a link that were learnt from the other folds."""
    scores = np.empty(evidence.probit.shape)
    for (own, others), own_odds in zip(evidence.responses[0].by_fold(), odds, strict=True):
        stack, link = stack_from(None, plan), Softmax.prior(_shares(plan))
        weight = own_odds / (1 + own_odds)
        if len(np.unique(evidence.labels(plan)[others])) > 1:
            stack, link, linked = _learn_link(plan, judged := evidence.take(others))
            weight = _weigh(plan, judged, linked, own_odds)
        linked = link.scores(*evidence.take(own).blended(plan, stack))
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


def _is_linear(plan: Plan) -> bool:
    return plan.recipes[0].view == "linear"
