"""Protecting the effect of a forced column from the features that predict it.

A sparse prior drops a feature that drives a forced column strongly and y weakly, and the forced
column then takes its effect. So such *confounders* are forced too, which is the double selection of
Belloni, Chernozhukov and Hansen (2014). Where they are too many to force, or have gaps, the
column's interval is widened instead.
"""

from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ebpredict._data.columns.principal_components import lone_cells
from ebpredict._data.rows.replicates import (
    average_replicates,
    average_responses,
    averaging_matrix,
    renumbered,
)
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, build_designs
from ebpredict._design.rotation import rotate
from ebpredict._design.standardise import orthonormalise
from ebpredict._model.ridge import RidgeLevels, log_marginal, ridge_term_fits
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, find_among, reciprocal

# Each confounder adds σ²/n to the error of prediction, so this keeps their cost under a tenth.
_ROWS_PER_CONFOUNDER = 10
# With no more rows than this beyond the forced columns, nothing can be seen to predict them.
_FEWEST_ROWS = 6
# Forward selection takes at most this many steps, among this many of the most correlated features.
_MOST_STEPS, _SHORTLIST = 30, 200
# A column that keeps less than this share of its squared norm is fitted exactly.
_LEAST_LEFT = 1e-8
# A Bayes factor of 5, in logs. A randomised treatment reaches it about once in a hundred times.
_LEAST_EVIDENCE, _FALSE_ALARM = np.log(5), 0.01


@dataclass(frozen=True)
class Confounding:
    """The forced columns whose intervals are widened, in ascending order, and by what factors."""

    columns: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    factors: Floats = field(default_factory=lambda: np.empty(0))

    def of_columns(self, columns: Ints) -> Floats:
        factors, (is_widened, places) = np.ones(len(columns)), find_among(self.columns, columns)
        factors[is_widened] = self.factors[places]
        return factors

    def widened(self, values: Floats, coefs: Floats) -> Floats:
        """Move ends of intervals or draws away from `coefs`. The last axis is the column."""
        values[..., self.columns] += (self.factors - 1) * (values - coefs)[..., self.columns]
        return values


class Study(NamedTuple):
    data: TrainingData
    responses: Floats  # (responses, rows)
    gaps: Matrix  # which cells of X were filled

    def averaged(self, sets: Ints) -> "Study":
        return Study(
            average_replicates(self.data, sets),
            average_responses(self.data, sets, self.responses),
            averaging_matrix(self.data, sets) @ self.gaps,
        )


def find_confounders(
    study: Study, treatments: Ints, most: float | None
) -> tuple[Ints, Confounding]:
    """Return at most `most` confounders of the `treatments`, which are forced, and what is left.

    The choice of confounders does not look at the responses, so all folds can share it.
    """
    parts, data = [(study, treatments)], study.data
    if (groups := data.rows.groups) is not None:
        # For a treatment that was given to whole groups, the groups are the observations.
        sets = renumbered(groups, data.rows.weights)
        values, weights = dense(data.X[:, treatments]).T, data.rows.weights
        within = (values - average_responses(data, sets, values)[:, sets]) ** 2 @ weights
        total = (values - np.average(values, 1, weights)[:, None]) ** 2 @ weights
        by_group = 2 * within < total * (1 - (sets.max() + 1) / weights.sum())
        parts = [(study, treatments[~by_group])]
        if by_group.any():
            parts.append((study.averaged(sets), treatments[by_group]))
    confounders, factors = treatments[:0], np.ones(data.X.shape[1])
    for part, columns in parts:
        if len(columns) and part.data.rows.weights.sum() - len(data.forced) > _FEWEST_ROWS:
            room = np.inf if most is None else most - len(confounders)
            found, widening = _adjust(part, columns, room)
            factors[data.forced] *= widening
            confounders = np.union1d(confounders, found)
    widened = np.flatnonzero(factors > 1 + 1e-6)
    return confounders, Confounding(widened, factors[widened])


def _adjust(study: Study, treatments: Ints, most: float) -> tuple[Ints, Floats]:
    """Return the confounders, and a factor on the interval of each of the forced columns."""
    # The forced columns become responses, so that the features keep their correlations with them.
    data = study.data
    unforced = replace(data.without(data.forced), forced=data.forced[:0])
    targets = np.vstack([dense(data.X[:, data.forced]).T, study.responses])
    designs = build_designs(unforced, targets, discount_duplicates=False)
    design, vectors = designs[0], np.array([each.response for each in designs])
    independent, axes, inverse = orthonormalise(vectors[: len(data.forced)])
    factors, features = np.ones(len(data.forced)), design.scaling.features
    places = np.flatnonzero(np.isin(data.forced[independent], treatments))
    if not design.n_features or not len(places):
        return treatments[:0], factors

    # Each of these is what the other forced columns leave of a treatment, in terms of the axes.
    directions = inverse[places] / np.linalg.norm(inverse[places], axis=1, keepdims=True)
    loadings, dof, steps = design.columns.times(axes), design.dof - len(axes), []
    left = 1 - np.einsum("ij,ij->i", loadings, loadings)
    for direction in directions:
        squares = (loadings @ direction) ** 2
        scores = squares * reciprocal((left + squares) * (left > _LEAST_LEFT))
        others = axes - np.outer(direction, direction @ axes)
        steps.append(_select_forward(design, scores, direction @ axes, others, dof))
        steps[-1] += _whole_categories(data, design, direction @ axes, others, steps[-1])
    ranked = dict.fromkeys(column for _, column in sorted(chain(*steps)))
    chosen = np.fromiter(ranked, np.int64)[: int(min(dof / _ROWS_PER_CONFOUNDER, most))]

    fixed = np.vstack([vectors[independent], design.columns.take(chosen)])
    kept, axes, inverse = orthonormalise(fixed)
    errors = np.array([_unexplained(design, axes, y) for y in vectors[len(data.forced) :]])
    dof = design.dof - len(axes)
    plains = inverse[places] @ axes / np.sum(inverse[places] ** 2, axis=1, keepdims=True)
    for place, plain, own in zip(independent[places], plains, steps, strict=True):
        columns = np.array([column for _, column in own], dtype=np.int64)
        gaps = dense(study.gaps[:, features[columns]][data.rows.present]).T
        # Where a confounder is missing the treatment stands in for it, and so has another slope.
        slopes = design.standardise.plainly(gaps * plain / design.standardise.whitening.roots)
        omitted = np.vstack([design.columns.take(np.setdiff1d(columns, chosen)), slopes])
        omitted -= omitted @ axes.T @ axes - np.outer(omitted @ plain, plain / (plain @ plain))
        factors[place] = _stretch(plain, omitted, errors, dof)
    if ridge_term_fits(*design.columns.shape):
        for_ridge = _ridge_stretches(design, fixed[kept], places, errors, dof)
        factors[independent[places]] = np.maximum(factors[independent[places]], for_ridge)
    return features[chosen], factors


def _select_forward(
    design: Design, scores: Floats, target: Floats, given: Floats, dof: float
) -> list[tuple[float, int]]:
    """Return the features that predict a target, each with the share that it leaves of the rest.

    The rows of `given` project out the other columns, and `scores` rank the features. A feature
    joins while it gains more log likelihood than the best of so many would by chance.
    """
    listed = np.argsort(-scores.round(9), kind="stable")[:_SHORTLIST]
    # A feature that one or two rows have says nothing of the others, and would give those away.
    listed = listed[(scores[listed] > 0) & ~lone_cells(design.columns.take(listed).T).any(axis=0)]
    columns = design.columns.take(listed)
    columns = columns - columns @ given.T @ given
    steps: list[tuple[float, int]] = []
    while len(steps) < min(_MOST_STEPS, len(listed), dof / 2) and target @ target > _LEAST_LEFT:
        squares = np.einsum("ij,ij->i", columns, columns)
        gains = (columns @ target) ** 2 * reciprocal(squares * (squares > _LEAST_LEFT))
        best = int(gains.round(9).argmax())
        share = max(1 - gains[best] / (target @ target), _LEAST_LEFT)
        chance = 1 + np.log(design.n_features / (len(steps) + 1))
        if -0.5 * (dof - len(steps)) * np.log(share) <= chance:
            break
        steps.append((round(share, 9), int(listed[best])))
        axis = columns[best] / np.sqrt(squares[best])
        target, columns = target - target @ axis * axis, columns - np.outer(columns @ axis, axis)
    return steps


def _whole_categories(
    data: TrainingData,
    design: Design,
    target: Floats,
    given: Floats,
    steps: list[tuple[float, int]],
) -> list[tuple[float, int]]:
    """Return the other levels of each category that is begun, or that predicts what is left."""
    spans = {} if data.layout is None else data.layout.spans()
    taken = np.array([column for _, column in steps], dtype=np.int64)
    axes = orthonormalise(np.vstack([given, design.columns.take(taken)]))[1]
    rest, further = target - target @ axes.T @ axes, []
    scores = design.dof * design.columns.times(rest) ** 2 / max(float(rest @ rest), _LEAST_LEFT)
    for span in spans.values():
        levels = find_among(design.scaling.features, np.arange(span.start, span.stop))[1]
        is_begun, levels = np.isin(levels, taken).any(), np.setdiff1d(levels, taken)
        chance = chdtrc(len(levels), scores[levels].sum()) * len(spans)
        if len(levels) > 2 and (is_begun or chance < _FALSE_ALARM):
            levels = levels[~lone_cells(design.columns.take(levels).T).any(axis=0)]
            further += [(round(1 + 1 / (1 + scores[k]), 9), int(k)) for k in levels]
    return further


def _stretch(plain: Floats, omitted: Floats, errors: Floats, dof: float) -> float:
    """Return by how many of its standard errors a treatment's estimate may be off.

    `plain` and `omitted` are what the other fixed columns leave of the treatment, and of some
    further confounders. Least squares with those is nearly unbiased, but too noisy to predict with.
    """
    axes = orthonormalise(omitted * reciprocal(np.linalg.norm(omitted, axis=1))[:, None])[1]
    adjusted = plain - plain @ axes.T @ axes
    # A treatment keeps at least one row's share of its information.
    information = max(adjusted @ adjusted, plain @ plain / dof)
    shifts = errors @ adjusted / information
    return float(np.sqrt(plain @ plain * (1 / information + dof * np.max(shifts**2))))


def _ridge_stretches(
    design: Design, fixed: Floats, places: Ints, errors: Floats, dof: float
) -> Floats:
    """Return the factors for the treatments, which are these `places` among the `fixed` columns.

    If a ridge regression clearly predicts a treatment, its fitted value is one more confounder.
    """
    stacked = [replace(design, response=vector) for vector in (*fixed, *errors)]
    rotated, eigenvalues = rotate(stacked, may_defer=True)
    fixed, errors = np.split(np.array([each.response for each in rotated]), [len(fixed)])

    # One inverse gives the restricted likelihood of each column's regression on all the others.
    levels = RidgeLevels.over(design, eigenvalues)
    weighted = fixed / levels.row_variances[:, None]
    grams = weighted @ fixed.T
    inverses = np.linalg.inv(grams)[:, places]
    rss = 1 / inverses[:, np.arange(len(places)), places]
    determinants = np.log(levels.row_variances).sum(axis=1) + np.linalg.slogdet(grams)[1]
    fits = log_marginal(determinants[:, None] - np.log(rss), rss, dof + 1)
    evidence = np.logaddexp.reduce(fits[1:]) - np.log(len(fits) - 1) - fits[0]
    factors = np.ones(len(places))
    for k in np.flatnonzero(evidence > _LEAST_EVIDENCE):
        plain, unfitted = (
            rss[level, k] * inverses[level, k] @ weighted[level]
            for level in (0, fits[:, k].argmax())
        )
        factors[k] = _stretch(plain, (plain - unfitted)[None], errors, dof)
    return factors


def _unexplained(design: Design, axes: Floats, y: Floats) -> Floats:
    """Return the residuals of y, on the fixed columns and its own features, at unit norm."""
    y = y - y @ axes.T @ axes
    steps = _select_forward(design, design.columns.times(y) ** 2, y, axes, design.dof - len(axes))
    columns = design.columns.take(np.array([column for _, column in steps], dtype=np.int64))
    axes = orthonormalise(np.vstack([axes, columns]))[1]
    y = y - y @ axes.T @ axes
    return y * reciprocal(np.sqrt([y @ y * (y @ y > _LEAST_LEFT**2)]))
