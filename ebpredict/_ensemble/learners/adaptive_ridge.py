"""Ridge regression that penalises a feature less the more it is correlated with y."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from ebpredict._design.design import Design
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import LinearPredictor
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._mixture.coefficients import in_user_units
from ebpredict._model.ridge import RidgeLevels, average_over_levels, log_marginal
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.columns import gram_of_rows, product_dtype
from ebpredict._numerics.shifted import best_factor, solve_shifted
from ebpredict._posterior.preparation import has_one_level

# In large data, only the most correlated columns are kept, up to this many for each row.
_COLUMNS_PER_ROW = 2


class AdaptiveRidge(Learner):
    """Each coefficient's prior standard deviation is proportional to its |correlation| with y.

    That prior uses y a second time, so the learner has no honest spread.
    """

    fixed_params: ClassVar[dict[str, Any]] = {"dense_background": True}

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        transform, designs = self._inlier_designs(rows)
        for design in (prepared.compact for prepared in designs):
            line = in_user_units(design.scaling, _posterior_mean(design))
            yield LearnerFit(LinearPredictor(transform, *line))


def _posterior_mean(design: Design) -> Floats:
    """Return the coefficients, averaged over the grid of penalties by marginal likelihood."""
    prior_sds = np.abs(design.columns.times(design.response))
    if not prior_sds.any():
        return np.zeros(design.n_features)
    levels, columns, is_large = (
        RidgeLevels.over(design, np.empty(0)),
        design.columns,
        has_one_level(design),
    )
    if is_large and design.n_features > (most := _COLUMNS_PER_ROW * columns.shape[1]):
        prior_sds *= prior_sds >= np.partition(prior_sds, -most)[-most]
    prior_sds /= np.sqrt(np.mean(prior_sds**2))
    roughly = is_large or product_dtype(columns) is np.float32
    gram = gram_of_rows(columns, design.n_features, prior_sds, roughly=roughly)
    solve = _at_best_level if is_large else _over_levels
    return prior_sds**2 * columns.times(solve(gram, levels, design))


def _over_levels(gram: Floats, levels: RidgeLevels, design: Design) -> Floats:
    """Return the posterior mean of ridge × V⁻¹y."""
    solutions, log_determinants = solve_shifted(gram, levels.ridges, design.response[None])
    rss = solutions @ design.response
    shares = average_over_levels(levels.log_priors, log_determinants, rss, design.dof)[0][:, 0]
    return (shares * levels.ridges) @ solutions[:, 0]


def _at_best_level(gram: Floats, levels: RidgeLevels, design: Design) -> Floats:
    """Return ridge × V⁻¹y at the most probable level."""

    def evidence(level: int, whitened: Floats, log_determinant: float) -> float:
        fit = log_marginal(log_determinant, whitened @ whitened, design.dof)
        return float(levels.log_priors[level] + fit)

    level, factor = best_factor(gram, levels.ridges, design.response, evidence)
    solution = linalg.cho_solve((factor, True), design.response.astype(factor.dtype))
    return levels.ridges[level] * solution.astype(np.float64)
