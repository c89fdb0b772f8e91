"""The calibration for numbers: a Student t about the ensemble's mean, with a rescaled spread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from ebpredict._data.columns.gaps import Widening
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.stacking import OutOfFold, Stack
from ebpredict._ensemble.widened import WidenedEnsemble
from ebpredict._explanation.score import Link
from ebpredict._mixture.predictive import Tail
from ebpredict._numerics.arrays import Floats, Matrix
from ebpredict._numerics.student import standard_log_density

# The learners' own 95% interval counts as this many rows, when it is averaged with the out-of-fold
# quantile.
_PRIOR_ROWS, _COVERAGE = 100.0, 0.95
NEARLY_NORMAL = 200.0
_DOFS = np.array([4.0, 6.0, 10.0, 20.0, 50.0, NEARLY_NORMAL])


@dataclass(frozen=True)
class StudentCalibration:
    """The Student t of a row for which the ensemble gives a standard deviation of 1."""

    scale: float
    dof: float

    @classmethod
    def learn(cls, scored: OutOfFold | None, stack: Stack) -> "StudentCalibration":
        """Fit the out-of-fold errors. Without any, return a nearly normal t of variance 1."""
        if scored is None:
            return cls(float(np.sqrt(1 - 2 / NEARLY_NORMAL)), NEARLY_NORMAL)
        errors, stds = scored.stacked(stack)
        # A fold whose y is nearly constant has a tiny spread, so its standardised errors need a
        # cap.
        most = np.abs(errors).max() / np.average(stds, weights=scored.counts)
        return cls(*_calibrate(np.abs(errors / stds), scored.counts, most))

    def quantiles(self, tails: Sequence[Tail]) -> Floats:
        signs = [-1.0 if tail.upper else 1.0 for tail in tails]
        return self.scale * special.stdtrit(self.dof, [tail.mass for tail in tails]) * signs

    @property
    def std(self) -> float:
        return float(self.scale * np.sqrt(self.dof / (self.dof - 2)))


@dataclass(frozen=True)
class StudentPredictive:
    """The predictive distribution of new rows, from a stacked ensemble for one response."""

    ensemble: StackedEnsemble | WidenedEnsemble
    calibration: StudentCalibration

    @property
    def encoded(self) -> "StudentPredictive":
        """Return the distribution on the scale that the learners fit, which here is y itself."""
        return self

    @property
    def stacked(self) -> StackedEnsemble:
        return self.ensemble.plain if isinstance(self.ensemble, WidenedEnsemble) else self.ensemble

    def widened(self, widening: Widening) -> "StudentPredictive":
        """Return the distribution for the rows whose gaps gave that widening."""
        return replace(self, ensemble=WidenedEnsemble(self.stacked, widening))

    def mean(self, X: Matrix, precisions: Floats | None = None) -> Floats:
        return self.ensemble.means(X)[:, 0]

    def link(self, X: Matrix, precisions: Floats | None) -> Link:
        """Return the map from a change in the ensemble's mean to that in the mean of y."""
        return Link.straight(1.0)

    def quantiles(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None, *, noise: bool = True
    ) -> Floats:
        unit = self.ensemble.stds(X, precisions, noise=noise)
        return self.ensemble.means(X) + unit * self.calibration.quantiles(tails)

    def standard_deviation(self, X: Matrix, precisions: Floats | None) -> Floats:
        return self.calibration.std * self.ensemble.stds(X, precisions)[:, 0]

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        return self.ensemble.covariance(0, X, precisions) * self.calibration.std**2

    def log_density(self, X: Matrix, y: Floats, precisions: Floats | None) -> Floats:
        scales = self.calibration.scale * self.ensemble.stds(X, precisions)[:, 0]
        return stats.t.logpdf(y, self.calibration.dof, self.mean(X), scales)

    def sample(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Floats:
        draws, dof = (
            self.ensemble.draw_errors(0, X, n_samples, rng, precisions),
            self.calibration.dof,
        )
        draws *= self.calibration.scale * np.sqrt(dof / rng.chisquare(dof, n_samples))
        draws += self.ensemble.means(X)
        return draws


def _calibrate(errors: Floats, counts: Floats, most: float) -> tuple[float, float]:
    """Return the scale and the degrees of freedom, given absolute standardised errors.

    The 95% half-width is the errors' quantile, shrunk towards the normal's 1.96. Among the Student
    t distributions with that half-width, the one with the highest likelihood is chosen.
    """
    order, n = np.argsort(errors), counts.sum()
    rank = np.searchsorted(np.cumsum(counts[order]), _COVERAGE * (n + 1) - 1e-9)
    nominal = special.ndtri(0.5 + _COVERAGE / 2)
    observed = min(errors[order[min(rank, len(order) - 1)]], most)
    if rank >= len(order) - 1:
        # The quantile is the largest error, which may be an outlier.
        observed = min(observed, 3 * nominal)
    half_width = (_PRIOR_ROWS * nominal + n * observed) / (_PRIOR_ROWS + n)
    scales = half_width / special.stdtrit(_DOFS, 0.5 + _COVERAGE / 2)
    fits = counts @ (
        standard_log_density(np.minimum(errors, 1e100)[:, None] / scales, _DOFS) - np.log(scales)
    )
    best = np.argmax(fits)
    return float(scales[best]), float(_DOFS[best])
