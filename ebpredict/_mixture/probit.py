"""The posterior draws that a fitted probit model keeps, and all that is computed from them.

Each draw has a configuration, its coefficients and a level of the ridge term. The ridge
coefficients stay integrated out, so given a draw, a new row's linear predictor is normal.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit, log_expit, log_ndtr, ndtr

from ebpredict._data.columns.transforms import LongTailTransform
from ebpredict._design.design import Scaling
from ebpredict._mixture.linear_forms import LinearForms, forms_of_rows
from ebpredict._mixture.ridge_term import RidgeTerm
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    matvec,
    offsets_of,
    reciprocal,
    unsparse,
)
from ebpredict._numerics.lazy import lazy

# No probability is nearer than 1e-12 to 0 or 1.
MOST_LOG_ODDS = 27.6
# The levels of the quantiles that lie one standard deviation from a normal mean.
ONE_SD = ndtr([-1.0, 1.0]).tolist()


@dataclass(frozen=True)
class ProbitDraws:
    """Posterior draws in the coordinates of the design. `members` and `coefs` are ragged."""

    scaling: Scaling
    transform: LongTailTransform | None
    ridge_term: RidgeTerm
    ridges: Floats  # by level, the prior variance of each ridge coefficient
    shares: Floats  # (2, levels): for rows and for coefficients; see `Compression`
    levels: Ints  # by draw, an index into `ridges`
    sizes: Ints
    members: Ints
    coefs: Floats
    fixed: Floats  # (draws, 1 + forced)
    pulls: Floats  # by draw; see `RidgeTerm`
    normals: Floats  # by draw, a standard normal value for the ridge term's deviation in intervals
    report_scales: Floats  # by draw, the factor from the probit scale to log odds

    by_draw: ClassVar[tuple[str, ...]] = ("levels", "sizes", "fixed", "pulls", "report_scales")

    def log_odds(self, X: Matrix) -> Floats:
        """Return the log odds of each row's posterior mean probability of the second class."""
        odds = np.empty(X.shape[0])
        for rows, means, variances in self.moments(X):
            margins = means / np.sqrt(1 + variances)
            # Each class's mean comes from the nearer tails, where the digits are.
            tails, is_second = ndtr(-np.abs(margins)), margins > 0
            others = 1 - tails
            first, second = (
                np.where(is_second, a, b).sum(axis=1) for a, b in ((tails, others), (others, tails))
            )
            odds[rows] = np.log(second + 1e-300) - np.log(first + 1e-300)
        return np.clip(odds, -MOST_LOG_ODDS, MOST_LOG_ODDS)

    def log_odds_quantiles(
        self, X: Matrix, levels: list[float], ratios: Floats | None = None
    ) -> Floats:
        """Return posterior quantiles of each row's log odds, at the probabilities `levels`.

        With `ratios`, the draws are resampled to a prior with those factors on the ridge levels.
        """
        ends, chosen = np.empty((X.shape[0], len(levels))), np.arange(len(self.levels))
        if ratios is not None:
            totals = np.cumsum(ratios[self.levels])
            chosen = np.searchsorted(totals, (chosen + 0.5) * (totals[-1] / len(chosen)))
        for rows, means, variances in self.moments(X):
            values = means[:, chosen] + np.sqrt(variances[:, chosen]) * self.normals
            ends[rows] = np.quantile(values, levels, axis=1).T
        return np.clip(log_ndtr(ends) - log_ndtr(-ends), -MOST_LOG_ODDS, MOST_LOG_ODDS)

    def sample_classes(self, X: Matrix, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Return whether each row is of the second class, with a column for each joint draw."""
        result = np.empty((X.shape[0], n_samples), dtype=bool)
        for columns in blocks(n_samples, len(self.scaling.features), at_least=256):
            chosen = rng.integers(len(self.sizes), size=columns.stop - columns.start)
            free = self._draw_free(chosen, rng, for_rows=True)
            for rows in blocks(X.shape[0], X.shape[1] + len(chosen)):
                forms = forms_of_rows(self.scaling, self._transformed(X[rows]))
                predictors = forms.fixed @ self.fixed[chosen].T + forms.free @ free
                result[rows, columns] = predictors > rng.standard_normal(predictors.shape)
        return result

    def mean_coefs(self) -> tuple[Floats, float]:
        """Return the posterior mean coefficients and intercept, as log odds in the user's units."""
        scales = self.report_scales / len(self.levels)
        free = self.coef_matrix().T @ scales + self.ridge_term.columns @ (scales @ self.pulls)
        scaling, fixed = self.scaling, scales @ self.fixed
        coefs = self._in_user_units(fixed[:, None], free[:, None])[0]
        centred = (
            coefs[scaling.features] @ scaling.centres
            + coefs[scaling.forced] @ scaling.forced_centres
        )
        return coefs, float(fixed[0] * scaling.intercept_norm - centred)

    def line_factor(self, X: Matrix, weights: Floats) -> float:
        """Return the factor, at most 1, that brings the mean line nearest to the mean probability.

        The line alone ignores the coefficients' uncertainty, and so is too confident.
        """
        (coefs, intercept), wanted = self.mean_coefs(), expit(self.log_odds(X))
        line = matvec(X, coefs) + intercept

        def slope_of_loss(factor: float) -> float:
            return float(weights @ ((expit(factor * line) - wanted) * line))

        if not slope_of_loss(0.0) < 0 < slope_of_loss(1.0):
            return 1.0
        return float(brentq(slope_of_loss, 0.0, 1.0))

    def steps(self, low: Floats, high: Floats) -> Floats:
        """Return about what each column adds to the log odds, between two rows."""
        return self.mean_coefs()[0] * np.diff(self._transformed(np.array([low, high])), axis=0)[0]

    def sample_coefs(self, n_samples: int, rng: np.random.Generator) -> Floats:
        result = np.empty((n_samples, self.scaling.n_features))
        for rows in blocks(n_samples, self.scaling.n_features, at_least=256):
            chosen = rng.integers(len(self.sizes), size=rows.stop - rows.start)
            scales, twin = self.report_scales[chosen], deepcopy(rng)
            fixed, forced = self.fixed[chosen].T * scales, self.scaling.forced
            result[rows] = self._in_user_units(fixed, self._draw_free(chosen, rng) * scales)
            if len(forced):
                # These take the rows' share of the same draws; see `LinearForms.shares`.
                free = self._draw_free(chosen, twin, for_rows=True) * scales
                result[rows, forced] = self._in_user_units(fixed, free)[:, forced]
        return result

    def values_of(self, forms: LinearForms) -> Floats:
        """Return each draw's value, in log odds, of each form."""
        means, variances = self._moments_of(forms)
        return (means + np.sqrt(variances) * self.normals) * self.report_scales

    def coef_quantiles(self, levels: list[float]) -> Floats:
        scaling, ends = self.scaling, np.zeros((self.scaling.n_features, len(levels)))
        identity = sparse.eye_array(len(scaling.features), format="csr")
        for block in blocks(len(scaling.features), len(self.sizes)):
            forms = LinearForms(
                np.zeros((block.stop - block.start, self.fixed.shape[1])), identity[block]
            )
            found = np.quantile(self.values_of(forms), levels, axis=1)
            ends[scaling.features[block]] = (found / scaling.scales[block]).T
        sizes = np.abs(scaling.forced_inverse).max(axis=1, initial=0.0)[:, None]
        forced = scaling.forced_inverse * reciprocal(sizes)
        values = self.values_of(
            LinearForms(np.c_[np.zeros(len(forced)), forced], -forced @ scaling.loadings)
        )
        ends[scaling.forced] = sizes * np.quantile(values, levels, axis=1).T
        return ends

    def selection(self, forced: Ints, rivals: Sequence[tuple[Ints, Floats]] = ()) -> Selection:
        return Selection.of(self.sizes, self.scaling.features[self.members], forced, rivals)

    def _transformed(self, X: Matrix) -> Matrix:
        return X if self.transform is None else self.transform(X)

    def coef_matrix(self) -> sparse.csr_array:
        layout = (self.coefs, self.members, offsets_of(self.sizes))
        return sparse.csr_array(layout, (len(self.sizes), len(self.scaling.features)), copy=True)

    @lazy
    def _coefs_by_column(self) -> sparse.csr_array:
        return self.coef_matrix().T.tocsr()

    def moments(self, X: Matrix) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield blocks of rows, with the linear predictor's mean and variance by row and draw."""
        for rows in blocks(X.shape[0], X.shape[1] + len(self.sizes), at_least=64):
            forms = forms_of_rows(self.scaling, self._transformed(X[rows]))
            yield rows, *self._moments_of(forms)

    def _moments_of(self, forms: LinearForms) -> tuple[Floats, Floats]:
        """Return the mean and variance of each form under each draw."""
        term, projected = self.ridge_term, self.ridge_term.project(forms.free)
        by_level = [
            term.variances(projected, ridge, forms.shares(*shares))
            for ridge, shares in zip(self.ridges, self.shares.T, strict=True)
        ]
        means = unsparse(forms.free @ self._coefs_by_column) + projected.along @ self.pulls.T
        means += forms.fixed @ self.fixed.T
        return means, np.column_stack(by_level)[:, self.levels]

    def _draw_free(
        self, chosen: Ints, rng: np.random.Generator, *, for_rows: bool = False
    ) -> Floats:
        """Return the design's coefficients, ridge term included, with a column per chosen draw."""
        term, levels = self.ridge_term, self.levels[chosen]
        free = self.coef_matrix()[chosen].toarray().T + term.columns @ self.pulls[chosen].T
        for level in np.unique(levels[self.ridges[levels] > 0]):
            ridge, draws = self.ridges[level], np.flatnonzero(levels == level)
            normals = rng.standard_normal((len(free), len(draws)))
            share = self.shares[0 if for_rows else 1, level]
            free[:, draws] += np.sqrt(ridge) * term.times(normals, ridge, share, 0.5)
        return free

    def _in_user_units(self, fixed: Floats, free: Floats) -> Floats:
        scaling, coefs = self.scaling, np.zeros((free.shape[1], self.scaling.n_features))
        coefs[:, scaling.features] = free.T / scaling.scales
        coefs[:, scaling.forced] = (
            scaling.forced_inverse @ (fixed[1:] - scaling.loadings @ free)
        ).T
        return coefs


def relabelled(
    is_second: np.ndarray, log_odds: Floats, wanted: Floats, rng: np.random.Generator
) -> np.ndarray:
    """Flip just enough of each row's sampled labels to move its log odds to `wanted`.

    `is_second` has a column for each draw, and was sampled with the log odds `log_odds`.
    """
    signs = np.where(wanted < log_odds, 1.0, -1.0)
    kept = np.exp(log_expit(signs * wanted) - log_expit(signs * log_odds))
    too_common = is_second == (signs > 0)[:, None]
    return is_second ^ (too_common & (rng.random(is_second.shape) > kept[:, None]))
