"""A number as the outcome. It is its own encoding, and the link is in `student`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ebpredict._blend import report
from ebpredict._blend.cross_validation import (
    Blended,
    assemble,
    cross_validate,
    entry_counts,
    stack_from,
)
from ebpredict._blend.lost_in_folds import find_lost_features, with_lost_features
from ebpredict._blend.members import Job, Plan, fit_members
from ebpredict._blend.recipes import Recipe
from ebpredict._blend.stacking import OutOfFold
from ebpredict._inputs.folds import Fold
from ebpredict._model.replicates import find_replicates
from ebpredict._model.ties import tied_share
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._outcomes.student import Shape, StudentBlend
from ebpredict._posterior.group_share import reported_share, share_notes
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
    n_lost: int  # the features of all the rows, if some fold could not find them
    were_given: bool  # whether the folds then ran again, with those
    notes: list[str]

    def scores(self) -> dict[str, float]:
        """Over all rows, and over those that are not flagged as outliers."""
        entries, found = self.blended.entries, dict[str, float]()
        everything = entries and replace(entries, counts=entry_counts(self.plan, entries.rows))
        for suffix, chosen in (("", everything), ("_unflagged", entries)):
            r2 = coverage = np.nan
            if chosen is not None and chosen.counts.any():
                y, held_out = self.plan.data.y, self.held_out
                misses = np.where(chosen.counts > 0, held_out.means - y[chosen.rows], 0.0)
                variance = report.variance_of(y, chosen.take(chosen.counts > 0))
                r2 = float(1 - chosen.mean_squares(misses) / variance)
                covered = np.abs(misses) <= held_out.half_widths(0.95)
                coverage = float(np.average(covered, weights=chosen.counts))
            found |= {f"cv_r2{suffix}": r2, f"cv_coverage{suffix}": coverage}
        return found

    def group_share(self) -> float:
        if (leader := report.leader(self.blended)) is None:
            return self.plan.facts.group_share
        return reported_share(leader, self.plan.data, self.plan.facts)


def fit_numbers(
    recipes: list[Recipe],
    folds: Sequence[Fold],
    discount: float,
    seed: np.random.SeedSequence,
    progress: Progress,
    *,
    own_folds: bool,
) -> NumbersFit:
    """Only our `own_folds` may be given features. A user's are there to doubt them."""
    survey_seed, *seeds = seed.spawn(2 + len(folds))
    data, settings = recipes[0].data, recipes[0].settings
    facts = learn_row_facts(data, data.y[None], find_replicates(data), settings, survey_seed)
    plan, notes = _without_rare_features(Plan(recipes, data.y[None], facts, discount), survey_seed)
    notes += share_notes(averaged(data, facts.specimens), facts)
    (blended,) = cross_validate(plan, folds, seeds, progress)

    lost, again = find_lost_features(blended), None
    if lost is not None and own_folds:
        again = with_lost_features(plan, blended, lost, folds, seeds, progress)
    blended, n_lost = again or blended, 0 if lost is None else len(lost[1])
    distribution = StudentBlend(assemble([blended]), Shape.learn(blended.judged, blended.stack))
    held_out = HeldOut.of(blended.entries, plan)
    return NumbersFit(plan, blended, distribution, held_out, n_lost, again is not None, notes)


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
