"""A number as the outcome.

On the linear scale it is its own encoding, and the link is in `student`. One with a floor is
encoded by its `scale`, and the link is in `floored`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebpredict._data.columns.ranges import Line, Ranges
from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.replicates import find_replicates
from ebpredict._data.targets.ties import tied_share
from ebpredict._data.training import TrainingData
from ebpredict._ensemble import report
from ebpredict._ensemble.cross_validation import (
    Blended,
    assemble,
    entry_counts,
    fit_weighted,
    run_folds,
)
from ebpredict._ensemble.lost_features import (
    error_per_spread,
    find_lost_features,
    with_lost_features,
)
from ebpredict._ensemble.members import Job, Plan, fit_members
from ebpredict._ensemble.recipes import Recipe
from ebpredict._ensemble.stacking import OutOfFold
from ebpredict._model.evidence import has_clear_signal
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.regression.bounded import BoundCalibration, BoundedPredictive
from ebpredict._outcomes.regression.held_out import HeldOut
from ebpredict._outcomes.regression.scale import ResponseScale
from ebpredict._outcomes.regression.student import StudentCalibration, StudentPredictive
from ebpredict._posterior.gaussian import Posterior
from ebpredict._posterior.icc import icc_notes, reported_icc
from ebpredict._posterior.regression import averaged, estimate_row_structure, too_rare_for_ties


@dataclass(frozen=True)
class RegressionFit:
    y: Floats
    plan: Plan  # for the encoded y
    blended: Blended
    distribution: StudentPredictive | BoundedPredictive
    held_out: HeldOut
    trials: list[
        tuple[ResponseScale | None, float]
    ]  # each scale's out-of-fold CRPS, if several were tried
    n_lost: int  # the features of all the rows, if some fold could not find them
    were_given: bool  # whether the folds then ran again, with those
    notes: list[str]

    def scores(self) -> dict[str, float]:
        """Over all rows, and over those that are not flagged as outliers."""
        entries, found = self.blended.entries, dict[str, float]()
        everything = entries and replace(entries, counts=entry_counts(self.plan, entries.rows))
        y, (lower, upper) = self.y[self.held_out.rows], self.held_out.intervals(0.95).T
        misses, covered = self.held_out.predictions() - y, (lower <= y) & (y <= upper)
        for suffix, chosen in (("", everything), ("_unflagged", entries)):
            r2 = coverage = np.nan
            if chosen is not None and (counted := chosen.counts > 0).any():
                chosen = chosen.take(counted)
                error = float(chosen.mean_squares(misses[counted]))
                r2 = 1 - error / report.variance_of(self.y, chosen)
                coverage = np.average(covered[counted], weights=chosen.counts)
            found |= {f"cv_r2{suffix}": float(r2), f"cv_coverage{suffix}": float(coverage)}
        return found

    def encoded_r2(self) -> float:
        """Out of fold, on the scale that the members fit, and without the flagged rows."""
        judged = self.blended.judged
        if judged is None or self.held_out.scale is None:
            return self.scores()["cv_r2_unflagged"]
        error = judged.mean_squares(judged.blended(self.blended.stack)[0])
        return float(1 - error / report.variance_of(self.plan.data.y, judged))

    def line(self) -> Line:
        """Of the encoded y, if no member has a view."""
        data, model = self.plan.data, self.distribution.encoded
        (coef,), (intercept,) = model.ensemble.line()
        usual = np.median(model.standard_deviation(data.X[data.rows.present][:100], None))
        return Line(coef, float(intercept), Ranges.of(data, coef, float(usual)))

    def icc(self) -> float:
        if (leader := report.leader(self.blended)) is None:
            return self.plan.structure.icc
        return reported_icc(leader, self.plan.data, self.plan.structure)


def fit_numbers(
    recipes: list[Recipe],
    scales: list[ResponseScale | None],
    folds: Sequence[Fold],
    seed: np.random.SeedSequence,
    progress: Progress,
    *,
    own_folds: bool,
) -> RegressionFit:
    """Only our `own_folds` may be given features. A user's are there to doubt them."""
    survey_seed, *seeds = seed.spawn(2 + len(folds))
    y, scales = recipes[0].data.y, scales if folds else scales[:1]
    plans = [_plan(recipes, scale, survey_seed) for scale in scales]
    rare, notes = _too_rare(plans[0], survey_seed)
    plans = [_changed(plan, lambda data: data.without(rare)) for plan in plans]
    runs = _run_folds(plans, folds, seeds[1:], progress)
    answers = [HeldOut.of(*parts) for parts in zip(runs, plans, scales, strict=True)]
    trials, best = [], 0
    if len(scales) > 1 and (counts := entry_counts(plans[0], answers[0].rows)).any():
        losses = np.array([counts @ own.ranked_scores(y) for own in answers]) / counts.sum()
        trials = list(zip(scales, losses.tolist(), strict=True))
        best = int((losses / (losses.max() or 1.0)).round(9).argmin())
    scale, plan, held_out = scales[best], plans[best], answers[best]
    (blended,) = fit_weighted(plan, [runs[best]], seeds[0], progress)

    lost, again = find_lost_features(blended), None
    if lost is not None and own_folds:
        again = with_lost_features(plan, blended, lost, folds, seeds, progress)
    if again is not None:
        blended, held_out = again, HeldOut.of(again.entries, plan, scale)
    notes += icc_notes(averaged(plan.data, plan.structure.replicate_sets), plan.structure)
    n_lost, model = 0 if lost is None else len(lost[1]), _distribution(plan, blended, scale)
    if lost is not None and again is None:
        model = _no_surer_than(model, error_per_spread(blended, lost[0]))
    return RegressionFit(
        y, plan, blended, model, held_out, trials, n_lost, again is not None, notes
    )


def _plan(recipes: list[Recipe], scale: ResponseScale | None, seed: np.random.SeedSequence) -> Plan:
    data = recipes[0].data
    data = data if scale is None else replace(data, y=scale.encode(data.y))
    structure = estimate_row_structure(
        data, data.y[None], find_replicates(data, has_clear_signal), recipes[0].settings, seed
    )
    return _changed(Plan(recipes, data.y[None], structure), lambda own: replace(own, y=data.y))


def _changed(plan: Plan, change: Callable[[TrainingData], TrainingData]) -> Plan:
    """Recipes that share their data still do, and so share their views."""
    changed = {id(recipe.data): change(recipe.data) for recipe in plan.recipes}
    return replace(plan, recipes=[replace(r, data=changed[id(r.data)]) for r in plan.recipes])


def _run_folds(
    plans: list[Plan],
    folds: Sequence[Fold],
    seeds: Sequence[np.random.SeedSequence],
    progress: Progress,
) -> Sequence[OutOfFold | None]:
    if not folds:
        return [None] * len(plans)
    if plans[0].data.rows.groups is None and not any(r.settings.robust for r in plans[0].recipes):
        together = replace(plans[0], responses=np.vstack([plan.responses for plan in plans]))
        return run_folds(together, folds, seeds, progress)
    # The groups' share and the outliers differ between the scales.
    return [run_folds(plan, folds, seeds, progress)[0] for plan in plans]


def _distribution(
    plan: Plan, blended: Blended, scale: ResponseScale | None
) -> StudentPredictive | BoundedPredictive:
    judged, stack = blended.judged, blended.stack
    encoded = StudentPredictive(assemble(plan, [blended]), StudentCalibration.learn(judged, stack))
    if scale is None:
        return encoded
    return BoundedPredictive(
        encoded,
        BoundCalibration.learn(judged, stack, encoded.calibration, scale, plan.data.y),
        scale,
    )


def _no_surer_than(
    model: StudentPredictive | BoundedPredictive, deviation: float
) -> StudentPredictive | BoundedPredictive:
    """Widened, if need be, to so many times the members' standard deviation."""
    shape = model.encoded.calibration
    shape = replace(shape, scale=shape.scale * max(deviation / shape.deviation, 1.0))
    encoded = replace(model.encoded, calibration=shape)
    return replace(model, encoded=encoded) if isinstance(model, BoundedPredictive) else encoded


def _too_rare(plan: Plan, seed: np.random.SeedSequence) -> tuple[Ints, list[str]]:
    """If y is mostly one value, a rough fit shows whether rare features take advantage of that."""
    data = averaged(plan.data, plan.structure.replicate_sets)
    if not tied_share(data) or not plan.recipes[0].selects:
        return np.empty(0, dtype=np.int64), []
    return too_rare_for_ties(data, rough_posterior(plan, seed))


def rough_posterior(plan: Plan, seed: np.random.SeedSequence) -> Posterior:
    """Of the first member, which must select."""
    trial = [Job(plan.recipes[0], 0, plan.recipes[0].settings.brief())]
    posterior = next(fit_members(plan, trial, plan.data.rows.weights, seed)).posterior
    assert posterior is not None
    return posterior
