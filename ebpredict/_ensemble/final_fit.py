"""Fitting the learners that have weight to all the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebpredict._ensemble.extrapolation import Excess, with_trend
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.stacking import OutOfFold, Stack, stack_allowing_sparse_truth
from ebpredict._ensemble.task import Seeds, Task
from ebpredict._numerics.arrays import evenly_spaced
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import Posterior

# A learner with little weight may run to this many times the ensemble's `tol`.
MAX_TOLERANCE_FACTOR = 5.0


@dataclass(frozen=True)
class EnsembleFit:
    """All that was learnt about one response. `assemble` keeps the part that predicts."""

    task: Task
    stack: Stack
    fits: dict[int, LearnerFit]  # to all the rows, by the learner's number
    out_of_fold: OutOfFold | None

    @property
    def scored(self) -> OutOfFold | None:
        return self.out_of_fold and self.out_of_fold.scored()

    def as_given(self, entries: OutOfFold | None) -> OutOfFold | None:
        """Return the entries for a score that users read, in which rows with gaps count fully."""
        if entries is None or (factors := self.task.data.rows.gap_factors) is None:
            return entries
        return replace(entries, precisions=entries.precisions * factors[entries.rows])

    @property
    def posteriors(self) -> dict[int, Posterior]:
        found = {number: fit.posterior for number, fit in self.fits.items()}
        return {number: own for number, own in found.items() if isinstance(own, Posterior)}


def stack_and_refit(
    task: Task, out_of_fold: OutOfFold | None, seeds: Seeds, progress: Progress
) -> EnsembleFit:
    """Weigh the learners for a task with one response, and fit them to all the rows."""
    scored = out_of_fold and out_of_fold.scored()
    stack = stack_allowing_sparse_truth(scored, task.learners)
    (fits,) = refit(task, tolerance_factors(task.learners, stack, scored), seeds, progress)
    return EnsembleFit(task, stack, fits, out_of_fold)


def tolerance_factors(
    learners: Sequence[Learner],
    stack: Stack,
    scored: OutOfFold | None,
    most: float = MAX_TOLERANCE_FACTOR,
) -> dict[int, float]:
    """Return, by number, the factor on `tol` for each learner that the final fit needs.

    Those are the learners with weight, the one that flags outliers, and for the sake of inclusion
    probabilities, the best in `scored` that selects among the untransformed features.
    """
    selects = np.array([learner.selects for learner in learners])
    needed = (stack.weights > 0) | (stack.spread_weights > 0)
    needed |= [learner.flags_outliers for learner in learners]
    if scored is not None and selects.any():
        eligible = selects & [learner.transform != "compressed" for learner in learners]
        errors = np.abs(scored.errors).T @ scored.counts
        needed[np.where(eligible, errors, np.inf).argmin()] = True
    # Monte Carlo errors add in squares. With weight w, of a total W on sampled learners, a factor
    # of 1 / sqrt(wW) brings the sum to `tol`.
    factors = np.maximum(stack.weights * (stack.weights @ selects), most**-2) ** -0.5
    return {number: float(factors[number]) for number in np.flatnonzero(needed).tolist()}


def refit(
    task: Task, factors: dict[int, float], seeds: Seeds, progress: Progress
) -> list[dict[int, LearnerFit]]:
    """Fit those learners to all the rows. Return each response's fits, by the learner's number."""
    chosen = {
        number: learner.with_schedule(learner.settings.schedule.loosened(factors[number]))
        for number, learner in enumerate(task.learners)
        if number in factors
    }
    fits: list[dict[int, LearnerFit]] = [{} for _ in task.responses]
    total = len(chosen) * len(fits)
    progress.show("learners", 0, total)
    for number, response, fit in task.fit_learners(chosen, task.data.rows.weights, seeds.final):
        fits[response][number] = fit
        progress.show("learners", sum(map(len, fits)), total)
    return fits


def assemble(results: Sequence[EnsembleFit]) -> StackedEnsemble:
    """Return the ensemble of all the responses, with one learner's predictors side by side."""
    weights, spreads = np.array([result.stack for result in results]).transpose(1, 2, 0)
    kept = weights + spreads > 0
    # Intervals for effects need a learner that selects, even if none has any weight.
    if (sampled := list(results[0].posteriors)) and not kept[sampled].any():
        kept[sampled[0]] = True
    numbers, responses = np.nonzero(kept)
    pairs = zip(numbers.tolist(), responses.tolist(), strict=True)
    predictors = [results[response].fits[number].predictor for number, response in pairs]
    serves = np.eye(len(results))[responses]
    weights, spreads = weights[numbers] * serves, spreads[numbers] * serves
    ensemble = StackedEnsemble(predictors, weights, spreads, np.zeros(len(results)), 0.0)
    task = results[0].task
    if task.is_linear or (shared := task.data.loadings).margins is None:
        return ensemble
    few = task.data.X[evenly_spaced(shared.rows, 16)]
    return with_trend(ensemble, Excess.of(task.data), few)
