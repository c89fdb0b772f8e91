"""Fitting the members of a blend, on a fold or on all rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ebpredict._inputs.training import Training
from ebpredict._mixture.blend import Member
from ebpredict._mixture.coefficients import in_user_units
from ebpredict._model.replicates import average_replicates
from ebpredict._model.shrinkage import averaged_lasso, focused_background
from ebpredict._model.views import ColumnView, CurvedView
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._sampler.progress import Progress
from ebpredict.estimators._posterior import (
    Posterior,
    Prepared,
    background_alone,
    prepare,
    sample_posterior,
)
from ebpredict.estimators._real_rows import for_single_rows
from ebpredict.estimators._recipes import Recipe


class RowFacts(NamedTuple):
    """What all members take from the whole data."""

    specimens: Ints | None
    group_share: float


class Fitted(NamedTuple):
    member: Member
    posterior: Posterior | None  # if it was sampled
    outlier_probabilities: Floats


class FoldResult(NamedTuple):
    """Means and standard deviations, of shape (test rows, members)."""

    means: Floats
    deviations: Floats
    outlier_probabilities: Floats  # 0 for the test rows


def fit_fold(
    recipes: Sequence[Recipe],
    facts: RowFacts,
    train: Ints,
    test: Ints,
    seed: np.random.SeedSequence,
) -> FoldResult:
    """Fit every member roughly on the training rows, and predict the test rows."""
    data = recipes[0].data
    weights = data.rows.weights * np.bincount(train, minlength=len(data.y))
    brief = [replace(recipe, settings=recipe.settings.brief()) for recipe in recipes]
    precisions, X = data.rows.given_precisions[test], data.X[test]
    # A row of no precision has no weight either, and is predicted as a usual one.
    precisions = np.where(precisions > 0, precisions, data.rows.usual_precision)
    means, deviations = np.full((2, len(test), len(recipes)), np.nan)
    outliers = np.zeros(len(data.y))
    for index, (member, _, flagged) in enumerate(fit_members(brief, facts, weights, seed)):
        seen = member.see(X)
        means[:, index] = member.mean(seen)
        if member.mixture is not None:
            deviations[:, index] = member.deviation(seen, precisions)
        outliers = np.maximum(outliers, flagged)
    return FoldResult(means, deviations, outliers)


def fit_members(
    recipes: Sequence[Recipe], facts: RowFacts, weights: Floats, seed: np.random.SeedSequence
) -> Iterator[Fitted]:
    """Fit the recipes in turn. One that cannot flag outliers drops those that the first found."""
    workbench, outliers = _Workbench(facts, recipes), np.zeros(len(weights))
    for recipe in recipes:
        samples = recipe.selects or (recipe.settings.robust and recipe is recipes[0])
        kept = weights if samples else weights * (outliers <= 0.5)
        view, seen, specimens, prepared = workbench.prepare(recipe, kept, samples)
        posterior, flagged, design = None, np.zeros(len(weights)), prepared.design
        if not recipe.has_spread:
            lasso = recipe.method == "lasso"
            coefs = averaged_lasso(design, prepared.pilot) if lasso else focused_background(design)
            yield Fitted(Member(view, None, *in_user_units(design.units, coefs)), None, flagged)
            continue
        if samples:
            key = (*seed.spawn_key, recipe.number)
            own_seed = np.random.SeedSequence(seed.entropy, spawn_key=key)
            posterior = sample_posterior(prepared, recipe.settings, own_seed, Progress(False))
            mixture, flagged = posterior.mixture, posterior.outlier_probabilities
        else:
            wrong_share = float(np.average(outliers, weights=weights))
            mixture = background_alone(prepared, recipe.settings, wrong_share)
        if specimens is not None:
            mixture = for_single_rows(mixture, seen, specimens)
            flagged = flagged[specimens] * (specimens >= 0) if samples else flagged
        outliers = flagged if recipe is recipes[0] else outliers
        yield Fitted(Member.of(view, mixture), posterior, flagged)


class _Workbench:
    """Keeps the last view and the last design, which the next recipe can often use."""

    def __init__(self, facts: RowFacts, recipes: Sequence[Recipe]) -> None:
        self.facts = facts
        self.rotate = any(r.settings.background and r.method != "curved" for r in recipes)
        self.view_key: Any = None
        self.key: Any = None

    def prepare(
        self, recipe: Recipe, weights: Floats, samples: bool
    ) -> tuple[Any, Training, Ints | None, Prepared]:
        """The view, the data in it, the numbers of their averages, and the design."""
        data, curved = recipe.data.with_weights(weights), recipe.method == "curved"
        robust = recipe.settings.robust and samples
        settings = replace(recipe.settings, robust=robust, background=self.rotate or curved)
        view_key = (id(recipe.data), recipe.view)
        key = (view_key, curved, robust, settings.hyper.noise_known, weights.tobytes())
        if view_key != self.view_key:
            linear, compress = recipe.view == "linear", recipe.view == "compressed"
            self.columns = None if linear else ColumnView.learn(data, compress=compress)
        if key != self.key:
            view: Any = self.columns
            if curved:
                view = CurvedView.learn(data, view)
                data = view.training(data)
            elif recipe.view == "compressed":
                data = replace(data, X=view(data.X))
            specimens = _renumbered(self.facts.specimens, weights)
            averaged = data if specimens is None else average_replicates(data, specimens)
            prepared = prepare(averaged, settings, self.facts.group_share, equal_scales=curved)
            self.last = (view, data, specimens, prepared)
        self.view_key, self.key = view_key, key
        return self.last


def _renumbered(specimens: Ints | None, weights: Floats) -> Ints | None:
    if specimens is None:
        return None
    numbers = np.full(len(specimens), -1)
    numbers[weights > 0] = np.unique(specimens[weights > 0], return_inverse=True)[1]
    return numbers
