"""The likelihood of the intraclass correlation (ICC), given some configurations.

The coefficients, the noise variance, the ridge term and its variance are all integrated out. If the
ridge term were sampled instead, it would absorb whatever the current ICC leaves unexplained, and so
would confirm any ICC.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logsumexp

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, build_designs
from ebpredict._design.rotation import principal_axes
from ebpredict._design.whitening import Whitening
from ebpredict._model.log_posterior import RSS_FLOOR
from ebpredict._model.ridge import RidgeLevels
from ebpredict._numerics.arrays import Floats, Ints, dense, reciprocal
from ebpredict._numerics.workers import interruptibly

# The likelihood is smooth in the log odds, so a spline through points this far apart is enough.
_STEP = 1.0
# An ICC whose log likelihood is this far below the peak has negligible probability.
_NEGLIGIBLE = 10.0
# Estimates lie on this grid, so that rounding in the data cannot move them. At its end, the
# groups' offsets are ten million times the noise within them.
LOG_ODDS = np.linspace(-6, 33, 391)
ICC_GRID = np.append(0.0, expit(LOG_ODDS))


@dataclass(frozen=True)
class IccLikelihood:
    """The data that the likelihood needs. Vectors have an entry for each row of positive weight."""

    rows: Rows
    design: Design  # built as if the rows were independent
    fixed: Floats  # the intercept and the forced columns
    y: Floats
    factor: Floats  # F, where F'F is the covariance of the ridge term; empty if there is none

    @classmethod
    def of(
        cls, data: TrainingData, *, ridge_term: bool, discount_duplicates: bool
    ) -> "IccLikelihood":
        (design,) = build_designs(data, data.y[None], discount_duplicates=discount_duplicates)
        present, roots = data.rows.present, design.standardise.whitening.roots
        fixed = dense(data.X[:, design.scaling.forced][present]).T
        fixed = design.standardise.plainly(fixed) / roots
        fixed = np.vstack([np.ones((int(data.fit_intercept), len(roots))), fixed])
        factor = np.empty((0, len(roots)))
        if ridge_term and design.n_features > len(roots):
            eigenvalues, axes = principal_axes(design.columns, design.n_features)
            factor = (axes * np.sqrt(eigenvalues)).T
        elif ridge_term:
            factor = design.columns.take(slice(None))
        y = design.standardise.plainly(data.y[None, present]) / roots
        return cls(data.rows, design, fixed, y, factor / roots)

    def __call__(self, columns: Floats, configurations: list[Ints]) -> Floats:
        """Return the log likelihood at each point of ICC_GRID, averaged over the configurations.

        `columns` has a row for each column, and each configuration is an index into those.
        """
        roots = self.design.standardise.whitening.roots
        vectors = np.vstack([self.design.standardise.plainly(columns) / roots, self.fixed, self.y])
        common = np.arange(len(columns), len(vectors))
        column_sets = [np.append(configuration, common) for configuration in configurations]
        knots, values = [LOG_ODDS[0]], [self._at(expit(LOG_ODDS[0]), vectors, column_sets)]
        while knots[-1] < LOG_ODDS[-1] and (
            len(knots) < 4 or values[-1] > max(values) - _NEGLIGIBLE
        ):
            knots.append(knots[-1] + _STEP)
            values.append(self._at(expit(knots[-1]), vectors, column_sets))
        curve = CubicSpline(knots, values, extrapolate=False)(LOG_ODDS)
        return np.append(self._at(0.0, vectors, column_sets), np.nan_to_num(curve, nan=-np.inf))

    def _at(self, icc: float, vectors: Floats, column_sets: list[Ints]) -> float:
        """Return the mean restricted log likelihood at one ICC, with a flat prior on coefficients.

        Each of the `column_sets` indexes `vectors`, and ends with y.
        """
        rows = self.rows
        assert rows.groups is not None
        masses = (rows.weights * rows.relative_precisions)[rows.present]
        totals = np.bincount(rows.groups[rows.present], masses)
        whitening = replace(Whitening.of(rows, icc), roots=np.sqrt(masses))
        vectors, factor = vectors.copy(), self.factor.copy()
        whitening.apply(vectors)
        norms = np.linalg.norm(vectors, axis=1)
        vectors *= reciprocal(norms)[:, None]
        grams, level_terms = (vectors @ vectors.T)[None], np.zeros(1)
        if len(factor):
            whitening.apply(factor)
            factor *= np.sqrt(self.design.n_features) / np.linalg.norm(factor)
            eigenvalues, axes = interruptibly(np.linalg.eigh, factor @ factor.T)
            levels = RidgeLevels.over(self.design, np.maximum(eigenvalues, 0.0))
            loadings = vectors @ factor.T @ axes
            gains = levels.ridges[:, None] / levels.row_variances
            grams = grams - (loadings * gains[:, None]) @ loadings.T
            level_terms = levels.log_priors - 0.5 * np.log(levels.row_variances).sum(axis=1)
        # This small diagonal lets the Cholesky factorisation succeed when a fit is exact.
        grams = grams + 1e3 * RSS_FLOOR * np.eye(len(vectors))
        fits = []
        for members in column_sets:
            roots = np.linalg.cholesky(grams[:, members[:, None], members])
            logs = np.log(np.einsum("kii->ki", roots) * np.maximum(norms[members], 1e-150))
            dof = self.design.n_observations - len(members) + 1
            fits.append(logsumexp(level_terms - logs[:, :-1].sum(axis=1) - dof * logs[:, -1]))
        return float(np.mean(fits) - 0.5 * np.log1p(totals * icc / (1 - icc)).sum())
