"""Protecting the effect of a forced column from the features that predict it.

A sparse prior drops a feature that drives a forced column strongly and y weakly, and the forced
column then takes its effect. So such *confounders* are forced too, which is the double selection of
Belloni, Chernozhukov and Hansen (2014). Where many features each predict a little, there are too
many to force, and the column's interval is widened instead.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ebpredict._data.columns.principal_components import lone_cells
from ebpredict._data.rows.replicates import average_replicates, average_responses, renumbered
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, build_designs
from ebpredict._design.rotation import rotate
from ebpredict._design.standardise import orthonormalise
from ebpredict._model.ridge import RidgeLevels, log_marginal, ridge_term_fits
from ebpredict._numerics.arrays import Floats, Ints, dense, find_among, reciprocal

# Each confounder adds σ²/n to the error of prediction, so this keeps their cost under a tenth.
_ROWS_PER_CONFOUNDER = 10
# Forward selection takes at most this many steps, among this many of the most correlated features.
_MOST_STEPS, _SHORTLIST = 30, 200
# A column that keeps less than this share of its squared norm is fitted exactly.
_LEAST_LEFT = 1e-8
# A Bayes factor of 5, in logs. A randomised treatment reaches it about once in a hundred times.
_LEAST_EVIDENCE = np.log(5)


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


def find_confounders(
    data: TrainingData, responses: Floats, treatments: Ints, most: float
) -> tuple[Ints, Confounding]:
    """Return at most `most` confounders of the `treatments`, which are forced, and what is left.

    The choice of confounders does not look at the `responses`, so all folds can share it.
    """
    parts = [(data, responses, treatments)]
    if (groups := data.rows.groups) is not None:
        # For a treatment that was given to whole groups, the groups are the observations.
        sets = renumbered(groups, data.rows.weights)
        values, weights = dense(data.X[:, treatments]).T, data.rows.weights
        within = (values - average_responses(data, sets, values)[:, sets]) ** 2 @ weights
        total = (values - np.average(values, 1, weights)[:, None]) ** 2 @ weights
        by_group = 2 * within < total * (1 - (sets.max() + 1) / weights.sum())
        averages = average_replicates(data, sets), average_responses(data, sets, responses)
        parts = [(data, responses, treatments[~by_group]), (*averages, treatments[by_group])]
    confounders, factors = treatments[:0], np.ones(data.X.shape[1])
    for rows, ys, columns in parts:
        if len(columns) and rows.rows.weights.sum() - len(rows.forced) > _ROWS_PER_CONFOUNDER:
            found, widening = _adjust(rows, ys, columns, most - len(confounders))
            factors[rows.forced] *= widening
            confounders = np.union1d(confounders, found)
    widened = np.flatnonzero(factors > 1)
    return confounders, Confounding(widened, factors[widened])


def _adjust(
    data: TrainingData, responses: Floats, treatments: Ints, most: float
) -> tuple[Ints, Floats]:
    """Return the confounders, and a factor on the interval of each of the forced columns."""
    # The forced columns become responses, so that the features keep their correlations with them.
    unforced = replace(data.without(data.forced), forced=data.forced[:0])
    targets = np.vstack([dense(data.X[:, data.forced]).T, responses])
    designs = build_designs(unforced, targets, discount_duplicates=False)
    design, vectors = designs[0], np.array([each.response for each in designs])
    independent, axes, inverse = orthonormalise(vectors[: len(data.forced)])
    ys, factors = vectors[len(data.forced) :], np.ones(len(data.forced))
    places = np.flatnonzero(np.isin(data.forced[independent], treatments))
    if not design.n_features or not len(places):
        return treatments[:0], factors

    # Each of these is what the other forced columns leave of a treatment, in terms of the axes.
    directions = inverse[places] / np.linalg.norm(inverse[places], axis=1, keepdims=True)
    loadings, steps = design.columns.times(axes), []
    left = 1 - np.einsum("ij,ij->i", loadings, loadings)
    for direction in directions:
        squares = (loadings @ direction) ** 2
        scores = squares * reciprocal((left + squares) * (left > _LEAST_LEFT))
        others = axes - np.outer(direction, direction @ axes)
        steps += _select_forward(design, scores, direction @ axes, others, design.dof - len(axes))
    ranked = list(dict.fromkeys(column for _, column in sorted(steps)))
    chosen = ranked[: int(min((design.dof - len(axes)) / _ROWS_PER_CONFOUNDER, most))]

    if ridge_term_fits(*design.columns.shape):
        fixed = np.vstack([vectors[independent], design.columns.take(np.array(chosen, np.int64))])
        factors[independent[places]] = _widening(design, fixed, places, ys)
    return design.scaling.features[chosen], factors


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


def _widening(design: Design, fixed: Floats, places: Ints, ys: Floats) -> Floats:
    """Return the factors for the treatments, which are these `places` among the `fixed` columns.

    If a ridge regression clearly predicts a treatment, its fitted value is one more confounder.
    Least squares with that is nearly unbiased, but too noisy to predict with. So it only shows how
    many standard errors the plain estimate may be off by.
    """
    independent, axes, _ = orthonormalise(fixed)
    fixed, dof, factors = fixed[independent], design.dof - len(axes), np.ones(len(places))
    errors = np.array([_unexplained(design, axes, y) for y in ys])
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
    for k in np.flatnonzero(evidence > _LEAST_EVIDENCE):
        plain, unfitted = (
            rss[level, k] * inverses[level, k] @ weighted[level]
            for level in (0, fits[:, k].argmax())
        )
        fitted = plain - unfitted
        adjusted = plain - plain @ fitted / (fitted @ fitted) * fitted
        # A treatment keeps at least one row's share of its information.
        information = max(adjusted @ adjusted, plain @ plain / dof)
        shifts = errors @ adjusted / information
        factors[k] = np.sqrt(plain @ plain * (1 / information + dof * np.max(shifts**2)))
    return factors


def _unexplained(design: Design, axes: Floats, y: Floats) -> Floats:
    """Return the residuals of y, on the fixed columns and its own features, at unit norm."""
    y = y - y @ axes.T @ axes
    steps = _select_forward(design, design.columns.times(y) ** 2, y, axes, design.dof - len(axes))
    columns = design.columns.take(np.array([column for _, column in steps], dtype=np.int64))
    axes = orthonormalise(np.vstack([axes, columns]))[1]
    y = y - y @ axes.T @ axes
    return y * reciprocal(np.sqrt([y @ y * (y @ y > _LEAST_LEFT**2)]))
