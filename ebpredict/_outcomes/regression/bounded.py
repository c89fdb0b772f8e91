"""The calibration and the predictive distribution for a response with bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ebpredict._data.columns.gaps import Widening
from ebpredict._ensemble.stacking import OutOfFold, Stack
from ebpredict._explanation.score import Link
from ebpredict._mixture.predictive import Tail
from ebpredict._numerics.arrays import Floats, Matrix, blocks
from ebpredict._numerics.optimise import find_mode
from ebpredict._numerics.student import standard_log_density
from ebpredict._outcomes.regression.scale import (
    MASSES,
    SCORES,
    ResponseScale,
    log_student_cdf,
    to_student,
)
from ebpredict._outcomes.regression.student import (
    NEARLY_NORMAL,
    StudentCalibration,
    StudentPredictive,
)

# The terms' prior standard deviations are the first row, plus the others times the shares of rows
# at the lower and the upper bound. Those rows are encoded short of their latent values, which the
# terms that move the centre correct.
_PRIOR_SDS = np.array(
    [
        [0.0, 0.0, 0.0, 0.1, 0.25, 0.0, 0.0],
        [3.0, 3.0, 0.3, 1.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.3, 1.0, 0.0, 3.0, 3.0],
    ]
)
# One Student t fits both the bound and the rest only roughly, so a Gaussian penalty keeps the
# expected number of rows at each bound near the observed one. Its variance is 2², plus a tenth of
# the binomial variance.
_COUNT_VARIANCE = np.array([4.0, 0.1])
# Mehler's series is cut off here. Its k-th term is at most the rows' correlation to the power k.
_HERMITE_TERMS = 40


@dataclass(frozen=True)
class BoundCalibration:
    """A map from the ensemble's mean and spread to the centre and scale of the encoded y.

    Three terms move the centre: a shift that fades out at the highest prediction, a slope below the
    mean prediction, and a slope throughout. Two move the log scale: a constant, and a trend in the
    predicted mean. The last two are the mirror images of the first two, for an upper bound.
    """

    terms: Floats
    predictions: Floats  # the least, the mean, the greatest and the standard deviation, out of fold
    usual_spread: float
    dof: float

    @classmethod
    def learn(
        cls,
        scored: OutOfFold | None,
        stack: Stack,
        student: StudentCalibration,
        scale: ResponseScale,
    ) -> "BoundCalibration":
        """Return the posterior mode, under a Student t that is censored at the bounds."""
        if scored is None:
            return cls(np.zeros(7), np.zeros(4), 0.0, student.dof)
        values, counts, (errors, units) = scored.observed, scored.counts, scored.stacked(stack)
        means = values + errors
        # A fold's intercept is biased away from its held-out rows. Remove that, or it would be
        # learnt as a trend.
        biases = np.bincount(scored.folds, counts * (errors - np.average(errors, weights=counts)))
        levels = means - biases[scored.folds] / counts.sum()
        mean, width = np.average(levels, weights=counts), np.ptp(levels) or 1.0
        sd = width * np.sqrt(np.average(((levels - mean) / width) ** 2, weights=counts))
        summary = np.array([levels.min(), mean, levels.max(), sd])
        calibration = cls(
            np.zeros(7), summary, float(np.average(units, weights=counts)), student.dof
        )
        # A row's side is 1 at the lower bound, -1 at the upper, and 0 between them.
        sides, edges = np.zeros(len(values)), {}
        for side, own in ((1.0, scale), (-1.0, scale.mirror)):
            if (
                own.lower.is_reached
                and (
                    is_on := side * scored.observed <= own.threshold + 1e-12 * abs(own.threshold)
                ).any()
            ):
                sides[is_on], edges[side] = side, side * own.threshold
                values = np.where(is_on, edges[side], values)
        shares, censored = (
            [np.average(sides == side, weights=counts) for side in (1, -1)],
            sides != 0,
        )
        prior_sds = np.array([1.0, *shares]) @ _PRIOR_SDS
        shifts, stretches = (part * prior_sds for part in calibration._effects(levels))
        spreads = student.scale * units

        def loss(dof: float, terms: Floats) -> tuple[float, Floats]:
            logs = np.clip(stretches @ terms, -30, 30)
            own, centres = spreads * np.exp(logs), means + shifts @ terms
            residuals = (values - centres) / own
            densities, masses = standard_log_density(residuals, dof), np.zeros(len(residuals))
            masses[censored] = log_student_cdf((sides * residuals)[censored], dof)
            fits = np.where(censored, masses, densities - logs)
            slopes = -(dof + 1) * residuals / (dof + residuals**2)
            slopes = counts * np.where(censored, sides * np.exp(densities - masses), slopes)
            gradient = (slopes / own) @ shifts + (
                slopes * residuals + counts * ~censored
            ) @ stretches
            value = 0.5 * terms @ terms - counts @ fits
            for side, edge in edges.items():
                reach, n_on = (edge - centres) / own, counts @ (sides == side)
                excess = counts @ special.stdtr(dof, side * reach) - n_on
                variance = _COUNT_VARIANCE @ [1.0, n_on * (1 - n_on / counts.sum())]
                rates = side * counts * np.exp(standard_log_density(reach, dof))
                value += 0.5 * excess**2 / variance
                gradient -= (
                    excess / variance * ((rates / own) @ shifts + (rates * reach) @ stretches)
                )
            return float(value), terms + gradient

        # Ties at the bound make the residuals look heavy-tailed, so a normal is tried too.
        dofs = sorted({student.dof, NEARLY_NORMAL if censored.any() else student.dof})
        modes = [(dof, find_mode(partial(loss, dof), calibration.terms)) for dof in dofs]
        dof, terms = min(modes, key=lambda mode: round(loss(*mode)[0], 6))
        return replace(calibration, terms=terms * prior_sds, dof=dof)

    def __call__(self, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
        shifts, stretches = self._effects(means)
        return means + shifts @ self.terms, spreads * np.exp(stretches @ self.terms)

    def _effects(self, means: Floats) -> tuple[Floats, Floats]:
        """Return what a unit of each term adds to the centre, and to the log scale."""
        least, mean, greatest, sd = self.predictions
        # Predictions that differ by rounding alone carry no trend.
        varies = sd > 1e-9 * self.usual_spread
        inside, zeros = np.clip(means, least, greatest), np.zeros(len(means))
        low, high = (
            self.usual_spread * ((far - inside) / (far - mean) if varies else zeros + 1)
            for far in (greatest, least)
        )
        shifts = [low, np.minimum(means - mean, 0), means - mean, zeros, zeros]
        stretches = [zeros, zeros, zeros, zeros + 1, (inside - mean) / sd if varies else zeros]
        mirrored = [-high, np.maximum(means - mean, 0)]
        return np.column_stack(shifts + mirrored), np.column_stack([*stretches, zeros, zeros])


@dataclass(frozen=True)
class BoundedPredictive:
    """Each row is a Student t on the response scale, and a Gaussian copula joins the rows."""

    encoded: StudentPredictive
    calibration: BoundCalibration
    scale: ResponseScale

    def widened(self, widening: Widening) -> "BoundedPredictive":
        return replace(self, encoded=self.encoded.widened(widening))

    def mean(self, X: Matrix, precisions: Floats | None = None) -> Floats:
        return self.scale.moments(*self.student(X, precisions))[0]

    def link(self, X: Matrix, precisions: Floats | None) -> Link:
        """Return the map from a change in the ensemble's mean to that in the mean of y."""
        ensemble, student = self.encoded.ensemble, self.encoded.calibration
        means, spreads = ensemble.means(X), student.scale * ensemble.stds(X, precisions)

        def moved(changes: Floats) -> Floats:
            own = self.calibration((means + changes).ravel(), spreads.repeat(changes.shape[1]))
            return self.scale.moments(*own, self.calibration.dof)[0].reshape(changes.shape)

        start = moved(0 * means)
        return Link(lambda changes: moved(changes) - start, float(spreads.min()))

    def standard_deviation(self, X: Matrix, precisions: Floats | None) -> Floats:
        return self.scale.moments(*self.student(X, precisions))[1]

    def quantiles(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None, *, noise: bool = True
    ) -> Floats:
        ensemble, (centres, spreads, dof) = self.encoded.ensemble, self.student(X, precisions)
        steps = StudentCalibration(1.0, dof).quantiles(tails)
        if noise:
            return self.scale.decode(centres[:, None] + np.outer(spreads, steps))
        # The mean of y at each quantile of the centre, under the noise alone.
        mean_stds = ensemble.stds(X, precisions, noise=False)
        shares = (mean_stds / ensemble.stds(X, precisions))[:, 0]
        left = spreads * np.sqrt(np.maximum(1 - shares**2, 0.0))
        moved = (centres + step * shares * spreads for step in steps)
        return np.column_stack([self.scale.moments(own, left, dof)[0] for own in moved])

    def log_density(self, X: Matrix, y: Floats, precisions: Floats | None) -> Floats:
        return self.scale.log_density(y, *self.student(X, precisions))

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        """Return the covariance by Mehler's formula, from each row's Hermite coefficients."""
        correlations = self.encoded.covariance(X, precisions)
        roots = np.sqrt(correlations.diagonal())
        correlations /= np.outer(roots, roots)
        student = self.student(X, precisions)
        means, sds = self.scale.moments(*student)
        cells = (self.scale.cells(*student) - means[:, None]) * MASSES
        total, power = np.zeros(correlations.shape), np.ones(correlations.shape)
        before, polynomial = np.zeros(len(SCORES)), np.ones(len(SCORES))
        for k in range(1, _HERMITE_TERMS + 1):
            following = (SCORES * polynomial - np.sqrt(k - 1) * before) / np.sqrt(k)
            before, polynomial = polynomial, following
            power *= correlations
            total += power * np.outer(cells @ polynomial, cells @ polynomial)
        np.fill_diagonal(total, sds**2)
        return total

    def sample(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Floats:
        ensemble, (centres, spreads, dof) = self.encoded.ensemble, self.student(X, precisions)
        draws = ensemble.draw_errors(0, X, n_samples, rng, precisions)
        draws /= ensemble.stds(X, precisions)
        for rows in blocks(len(draws), n_samples, at_least=max(2**20 // n_samples, 1)):
            values = centres[rows, None] + spreads[rows, None] * to_student(draws[rows], dof)
            draws[rows] = self.scale.decode(values)
        return draws

    def student(self, X: Matrix, precisions: Floats | None) -> tuple[Floats, Floats, float]:
        ensemble, student = self.encoded.ensemble, self.encoded.calibration
        spreads = student.scale * ensemble.stds(X, precisions)[:, 0]
        return *self.calibration(ensemble.means(X)[:, 0], spreads), self.calibration.dof
