"""The link for a response with a floor, and the distribution of new rows under it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ebpredict._ensemble.stacking import OutOfFold, Stack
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

# The terms' prior standard deviations: these, plus the second row times the share of rows on the
# floor. Those rows are encoded above their latent values, which the first three terms undo.
_PRIOR_SDS = np.array([[0.0, 0.0, 0.0, 0.1, 0.25], [3.0, 3.0, 0.3, 1.0, 0.0]])
# One Student t fits both the floor and the rest only roughly, so the rows expected on the floor are
# held to their number. Its variance is that of two rows, plus a tenth of the binomial one.
_MASS_SLACK = np.array([4.0, 0.1])
# A term of the covariance is below the rows' correlation to this power.
_HERMITE_TERMS = 40


@dataclass(frozen=True)
class BoundCalibration:
    """From the blend's mean and spread to the centre and scale of the encoded response.

    Three terms move the centre: a shift that fades out at the highest prediction, a slope below
    the mean prediction, and one throughout. Two are in the log scale: a level, and a trend.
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
        shape: StudentCalibration,
        scale: ResponseScale,
    ) -> "BoundCalibration":
        """The posterior mode, under a Student t that is censored at the floor."""
        if scored is None:
            return cls(np.zeros(5), np.zeros(4), 0.0, shape.dof)
        values, counts, (errors, units) = scored.observed, scored.counts, scored.stacked(stack)
        means = values + errors
        # A fold's intercept leans away from its own rows, which is no trend to learn from.
        leans = np.bincount(scored.folds, counts * (errors - np.average(errors, weights=counts)))
        levels = means - leans[scored.folds] / counts.sum()
        mean, width = np.average(levels, weights=counts), np.ptp(levels) or 1.0
        sd = width * np.sqrt(np.average(((levels - mean) / width) ** 2, weights=counts))
        summary = np.array([levels.min(), mean, levels.max(), sd])
        calibration = cls(np.zeros(5), summary, float(np.average(units, weights=counts)), shape.dof)
        censored = scale.is_reached & (values <= scale.threshold)
        values = np.where(censored, scale.threshold, values)
        prior_sds = np.array([1.0, np.average(censored, weights=counts)]) @ _PRIOR_SDS
        shifts, stretches = (part * prior_sds for part in calibration._effects(levels))
        spreads, n_censored = shape.scale * units, counts @ censored
        slack = _MASS_SLACK @ [1.0, n_censored * (1 - n_censored / counts.sum())]

        def loss(dof: float, terms: Floats) -> tuple[float, Floats]:
            logs = np.clip(stretches @ terms, -30, 30)
            own = spreads * np.exp(logs)
            misses = (values - means - shifts @ terms) / own
            densities, masses = standard_log_density(misses, dof), np.zeros(len(misses))
            masses[censored] = log_student_cdf(misses[censored], dof)
            fits = np.where(censored, masses, densities - logs)
            slopes = -(dof + 1) * misses / (dof + misses**2)
            slopes = counts * np.where(censored, np.exp(densities - masses), slopes)
            gradient = (slopes / own) @ shifts + (slopes * misses + counts * ~censored) @ stretches
            value = 0.5 * terms @ terms - counts @ fits
            if n_censored:
                reach = (scale.threshold - means - shifts @ terms) / own
                excess = counts @ special.stdtr(dof, reach) - n_censored
                rates = np.exp(standard_log_density(reach, dof))
                moves = (counts * rates / own) @ shifts + (counts * rates * reach) @ stretches
                value, gradient = value + 0.5 * excess**2 / slack, gradient - excess / slack * moves
            return float(value), terms + gradient

        # Ties on the floor make the misses look heavy-tailed, which the latent values need not be.
        dofs = sorted({shape.dof, NEARLY_NORMAL if censored.any() else shape.dof})
        modes = [(dof, find_mode(partial(loss, dof), calibration.terms)) for dof in dofs]
        dof, terms = min(modes, key=lambda mode: round(loss(*mode)[0], 6))
        return replace(calibration, terms=terms * prior_sds, dof=dof)

    def __call__(self, means: Floats, spreads: Floats) -> tuple[Floats, Floats]:
        shifts, stretches = self._effects(means)
        return means + shifts @ self.terms, spreads * np.exp(stretches @ self.terms)

    def _effects(self, means: Floats) -> tuple[Floats, Floats]:
        """What each term adds to the centre, and to the log scale."""
        least, mean, greatest, sd = self.predictions
        # Predictions that differ by rounding alone say nothing.
        varies = sd > 1e-9 * self.usual_spread
        inside, zeros = np.clip(means, least, greatest), np.zeros(len(means))
        fading = (greatest - inside) / (greatest - mean) if varies else zeros + 1
        shifts = [self.usual_spread * fading, np.minimum(means - mean, 0), means - mean]
        stretches = [zeros + 1, (inside - mean) / sd if varies else zeros]
        return np.column_stack([*shifts, zeros, zeros]), np.column_stack([*[zeros] * 3, *stretches])


@dataclass(frozen=True)
class BoundedPredictive:
    """Each row is a Student t on the response's scale, and the rows are joined as normal ones."""

    encoded: StudentPredictive
    calibration: BoundCalibration
    scale: ResponseScale

    def mean(self, X: Matrix, precisions: Floats | None = None) -> Floats:
        return self.scale.moments(*self._student(X, precisions))[0]

    def standard_deviation(self, X: Matrix, precisions: Floats | None) -> Floats:
        return self.scale.moments(*self._student(X, precisions))[1]

    def quantiles(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None, *, noise: bool = True
    ) -> Floats:
        ensemble, (centres, spreads, dof) = self.encoded.ensemble, self._student(X, precisions)
        steps = StudentCalibration(1.0, dof).quantiles(tails)
        if noise:
            return self.scale.decode(centres[:, None] + np.outer(spreads, steps))
        # The mean of y at each quantile of the centre, under the noise alone.
        doubts = ensemble.stds(X, precisions, noise=False)
        shares = (doubts / ensemble.stds(X, precisions))[:, 0]
        left = spreads * np.sqrt(np.maximum(1 - shares**2, 0.0))
        moved = (centres + step * shares * spreads for step in steps)
        return np.column_stack([self.scale.moments(own, left, dof)[0] for own in moved])

    def log_density(self, X: Matrix, y: Floats, precisions: Floats | None) -> Floats:
        return self.scale.log_density(y, *self._student(X, precisions))

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        """By Mehler's formula, from each row's coefficients on the Hermite polynomials."""
        correlations = self.encoded.covariance(X, precisions)
        roots = np.sqrt(correlations.diagonal())
        correlations /= np.outer(roots, roots)
        student = self._student(X, precisions)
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
        ensemble, (centres, spreads, dof) = self.encoded.ensemble, self._student(X, precisions)
        draws = ensemble.draw_errors(0, X, n_samples, rng, precisions)
        draws /= ensemble.stds(X, precisions)
        for rows in blocks(len(draws), n_samples, at_least=max(2**20 // n_samples, 1)):
            values = centres[rows, None] + spreads[rows, None] * to_student(draws[rows], dof)
            draws[rows] = self.scale.decode(values)
        return draws

    def _student(self, X: Matrix, precisions: Floats | None) -> tuple[Floats, Floats, float]:
        ensemble, shape = self.encoded.ensemble, self.encoded.calibration
        spreads = shape.scale * ensemble.stds(X, precisions)[:, 0]
        return *self.calibration(ensemble.means(X)[:, 0], spreads), self.calibration.dof
