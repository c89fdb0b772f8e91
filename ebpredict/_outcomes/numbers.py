"""A number as the outcome. It is its own encoding, and the link is in `student`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ebpredict._blend import report
from ebpredict._blend.clear_truth import clear_sparse_truth
from ebpredict._blend.cross_validation import (
    Blended,
    assemble,
    cross_validate,
    fit_all_rows,
    stack_from,
)
from ebpredict._blend.members import Job, Plan, fit_members
from ebpredict._blend.recipes import Recipe
from ebpredict._blend.stacking import OutOfFold
from ebpredict._inputs.folds import Fold
from ebpredict._model.replicates import find_replicates
from ebpredict._model.ties import tied_share
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._outcomes.student import Shape, StudentBlend
from ebpredict._posterior.group_share import reported_share
from ebpredict._posterior.real_rows import averaged, learn_row_facts, too_rare_for_ties
from ebpredict._sampler.progress import Progress


@dataclass(frozen=True)
class HeldOut:
    """Out-of-fold answers, under weights and a shape that the entry's own fold had no part in."""

    rows: Ints
    means: Floats
    scales: Floats
    dofs: Floats

    @classmethod
    def of(cls, entries: OutOfFold | None, plan: Plan) -> "HeldOut":
        if entries is None:
            return cls(np.empty(0, dtype=np.int64), *np.empty((3, 0)))
        means, scales, dofs = np.empty((3, len(entries.rows)))
        for own, rest in entries.by_fold():
            others = entries.take(rest) if rest.any() else None
            stack = stack_from(others, plan)
            shape, (errors, unit) = Shape.learn(others, stack), entries.take(own).blended(stack)
            means[own] = plan.responses[0, entries.rows[own]] + errors
            scales[own], dofs[own] = shape.scale * unit, shape.dof
        return cls(entries.rows, means, scales, dofs)

    def half_widths(self, coverage: float) -> Floats:
        return -self.scales * stdtrit(self.dofs, (1 - coverage) / 2)


@dataclass(frozen=True)
class NumbersFit:
    plan: Plan
    blended: Blended
    distribution: StudentBlend
    held_out: HeldOut
    overruled: bool  # whether the folds lost a sparse truth that all the rows reveal
    notes: list[str]

    def scores(self) -> dict[str, float]:
        if (judged := self.blended.judged) is None:
            return {"cv_r2": np.nan, "cv_coverage": np.nan}
        y, held_out = self.plan.data.y, self.held_out
        counted = np.isin(held_out.rows, judged.rows)
        misses = (held_out.means - y[held_out.rows])[counted]
        covered = np.abs(misses) <= held_out.half_widths(0.95)[counted]
        return {
            "cv_r2": float(1 - judged.mean_squares(misses) / report.variance_of(y, judged)),
            "cv_coverage": float(np.average(covered, weights=judged.counts)),
        }

    def group_share(self) -> float:
        if (leader := report.leader(self.blended)) is None:
            return self.plan.facts.group_share
        return reported_share(leader, self.plan.data, self.plan.facts)


def fit_numbers(
    recipes: list[Recipe], folds: Sequence[Fold], seed: np.random.SeedSequence, progress: Progress
) -> NumbersFit:
    survey_seed, *seeds = seed.spawn(2 + len(folds))
    data, settings = recipes[0].data, recipes[0].settings
    facts = learn_row_facts(data, data.y[None], find_replicates(data), settings, survey_seed)
    plan, notes = _without_rare_features(Plan(recipes, data.y[None], facts), survey_seed)
    (blended,) = cross_validate(plan, folds, seeds, progress)

    judged = blended.judged
    clear = clear_sparse_truth(blended.posteriors, judged, blended.stack) if judged else None
    if clear is not None:
        blended, winner = replace(blended, stack=clear.stack), int(clear.stack.weights.argmax())
        error = blended.posteriors[winner].diagnostics["mc_error"]
        if error > recipes[winner].settings.schedule.tol:
            (fitted,) = fit_all_rows(plan, [clear.stack], [None], seeds[0], progress)
            blended = replace(blended, fitted=fitted)
    overruled = clear is not None and clear.folds_lost_it
    shape = Shape.learn(None if overruled else judged, blended.stack)
    distribution = StudentBlend(assemble([blended]), shape)
    held_out = HeldOut.of(blended.entries, plan)
    return NumbersFit(plan, blended, distribution, held_out, overruled, notes)


def _without_rare_features(plan: Plan, seed: np.random.SeedSequence) -> tuple[Plan, list[str]]:
    """If y is mostly one value, a rough fit shows whether rare features take advantage of that."""
    first, data = plan.recipes[0], averaged(plan.data, plan.facts.specimens)
    if not tied_share(data) or not first.selects:
        return plan, []
    trial = [Job(first, 0, first.settings.brief())]
    posterior = next(fit_members(plan, trial, plan.data.rows.weights, seed)).posterior
    assert posterior is not None
    rare, notes = too_rare_for_ties(data, posterior)
    reduced = {id(recipe.data): recipe.data.without(rare) for recipe in plan.recipes}
    recipes = [replace(recipe, data=reduced[id(recipe.data)]) for recipe in plan.recipes]
    return replace(plan, recipes=recipes), notes
