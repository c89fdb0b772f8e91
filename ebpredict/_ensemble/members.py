"""Fitting the members of a blend, on a fold or on all rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.parameters import Settings
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.model import Member, in_views
from ebpredict._ensemble.recipes import Recipe
from ebpredict._ensemble.shrinkage import adaptive_ridge, averaged_lasso
from ebpredict._mixture.coefficients import in_user_units
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import Posterior, ridge_posterior, sample_posterior
from ebpredict._posterior.preparation import PreparedDesign, RowStructure, prepare


@dataclass(frozen=True)
class Plan:
    """What to fit: each recipe to each response."""

    recipes: list[Recipe]
    responses: Floats  # (responses, rows)
    structure: RowStructure

    @property
    def data(self) -> TrainingData:
        return self.recipes[0].data

    @property
    def is_linear(self) -> bool:
        return self.recipes[0].transform == "linear"


class Job(NamedTuple):
    recipe: Recipe
    response: int
    settings: Settings


class Fitted(NamedTuple):
    member: Member
    posterior: Posterior | None  # if it was sampled


class FoldResult(NamedTuple):
    """Means and standard deviations, of shape (responses, test rows, recipes)."""

    means: Floats
    deviations: Floats
    n_sure: Floats  # the same in every row
    outlier_probabilities: Floats  # 0 for the test rows


def fit_fold(plan: Plan, train: Ints, test: Ints, seed: np.random.SeedSequence) -> FoldResult:
    """Fit every member roughly on the training rows, and predict the test rows."""
    data, n_responses = plan.data, len(plan.responses)
    weights = data.rows.weights * np.bincount(train, minlength=len(data.y))
    jobs = [Job(r, k, r.settings.brief()) for r in plan.recipes for k in range(n_responses)]
    # A row of no precision has no weight either, and is predicted as a usual one.
    precisions = data.rows.precisions[test]
    precisions = np.where(precisions > 0, precisions, data.rows.usual_precision)
    means, deviations = np.full((2, n_responses, len(test), len(plan.recipes)), np.nan)
    n_sure = np.zeros(means.shape)
    outliers, see = np.zeros(len(data.y)), in_views(data.X[test])
    for job, (member, posterior) in zip(jobs, fit_members(plan, jobs, weights, seed), strict=True):
        place = job.response, slice(None), job.recipe.number
        seen = job.recipe.seen().X[test] if job.recipe.method == "curved" else see(member)
        means[place] = member.mean(seen)
        if member.mixture is not None:
            deviations[place] = member.deviation(seen, precisions)
        if posterior is not None:
            outliers = np.maximum(outliers, posterior.outlier_probabilities)
            given = job.recipe.given
            n_sure[place] = posterior.n_sure + (0 if given is None else len(given))
    return FoldResult(means, deviations, n_sure, outliers)


def fit_members(
    plan: Plan, jobs: list[Job], weights: Floats, seed: np.random.SeedSequence
) -> Iterator[Fitted]:
    """Do the jobs in turn. A recipe that cannot flag outliers drops those that the first found."""
    workbench, outliers = _Workbench(plan, jobs), np.zeros(len(weights))
    for recipe, response, settings in jobs:
        samples = recipe.selects or (settings.robust and recipe.number == 0)
        kept = weights if samples else weights * (outliers <= 0.5)
        transform, designs = workbench.prepare(recipe, kept, samples)
        prepared, design = designs[response], designs[response].compact
        if not recipe.has_spread:
            lasso = recipe.method == "lasso"
            coefs = averaged_lasso(design, prepared.pilot) if lasso else adaptive_ridge(design)
            yield Fitted(Member(transform, None, *in_user_units(design.scaling, coefs)), None)
        elif samples:
            key = (*seed.spawn_key, recipe.number + response * len(plan.recipes))
            own_seed = np.random.SeedSequence(seed.entropy, spawn_key=key)
            posterior = sample_posterior(prepared, settings, own_seed, Progress(False))
            if recipe.number == 0:
                outliers = np.maximum(outliers, posterior.outlier_probabilities)
            row_map = prepared.row_map and replace(
                prepared.row_map, marks=posterior.indicators[prepared.data.rows.present]
            )
            yield Fitted(Member.of(transform, posterior.mixture, row_map), posterior)
        else:
            wrong_share = float(np.average(outliers, weights=weights))
            mixture = ridge_posterior(prepared, settings, wrong_share)
            yield Fitted(Member.of(transform, mixture, prepared.row_map), None)


class _Workbench:
    """Keeps the last view and the last designs, which the next job can often use."""

    def __init__(self, plan: Plan, jobs: list[Job]) -> None:
        self.plan = plan
        self.rotate = any(job.settings.ridge_term and job.recipe.method != "curved" for job in jobs)
        self.schedule = jobs[0].settings.schedule
        self.view_key: Any = None
        self.key: Any = None

    def prepare(
        self, recipe: Recipe, weights: Floats, samples: bool
    ) -> tuple[Any, list[PreparedDesign]]:
        """The view, and the design of each response in it."""
        data, curved = recipe.data.with_weights(weights), recipe.method == "curved"
        robust = recipe.settings.robust and samples
        settings = replace(
            recipe.settings, robust=robust, ridge_term=self.rotate or curved, schedule=self.schedule
        )
        view_key = (id(recipe.data), recipe.transform, weights.tobytes())
        key = (view_key, curved, robust, settings.hyper.noise_known)
        if key != self.key:
            # Letting go of the last designs first halves the memory.
            self.last: tuple[Any, list[PreparedDesign]] = None, []
            if view_key != self.view_key and recipe.views is not None and not curved:
                compress = recipe.transform == "compressed"
                self.columns, self.view_key = (
                    recipe.views.clipped(recipe.data, data, compress=compress),
                    view_key,
                )
            transform = None
            if curved:
                transform, X = recipe.seen()
                assert isinstance(transform, KernelFeatures)
                data = transform.training(data, X)
            elif recipe.views is not None:
                transform, data = self.columns.transform, replace(data, X=self.columns.X)
            if recipe.given is not None:
                data = replace(data, forced=np.union1d(data.forced, recipe.given))
            responses, structure = self.plan.responses, self.plan.structure
            self.last = (
                transform,
                prepare(data, responses, settings, structure, equal_scales=curved),
            )
        self.key = key
        return self.last
