"""A mixture of the predictive distributions on two scales of y, with or without bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ebpredict._data.columns.gaps import GapScale
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._mixture.predictive import Tail, interval_tails
from ebpredict._numerics.arrays import Floats, Ints, Matrix
from ebpredict._outcomes.regression.bounded import BoundCalibration, BoundedPredictive
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive
from ebpredict._outcomes.regression.scale import ResponseScale
from ebpredict._outcomes.regression.student import (
    NEARLY_NORMAL,
    StudentCalibration,
    StudentPredictive,
)
from ebpredict._posterior.noise_terms import NoiseTerms

_BISECTIONS = 60
# A row's Student t on a scale: its centres, spreads and degrees of freedom.
Student = tuple[Floats, Floats, Floats | float]


def mixed_quantiles(
    scales: Sequence[ResponseScale], students: Sequence[Student], weights: Floats, tail: Tail
) -> Floats:
    """Return a quantile of each row's mixture. It lies between those of the components."""
    sign, parts = -1.0 if tail.upper else 1.0, list(zip(scales, students, strict=True))
    own = [
        scale.unbounded(c + sign * s * special.stdtrit(dof, tail.mass)).clip(*scale.bounds)
        for scale, (c, s, dof) in parts
    ]
    low, high = np.min(own, axis=0), np.max(own, axis=0)
    for _ in range(_BISECTIONS):
        middle = low + (high - low) / 2
        masses = [
            special.stdtr(dof, sign * (scale.encode_within_bounds(middle) - c) / s)
            for scale, (c, s, dof) in parts
        ]
        is_below = sign * (weights @ np.array(masses) - tail.mass) < 0
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    # The first scale has every bound. A quantile that the others take beyond it stays there.
    quantiles, first = low + (high - low) / 2, scales[0]
    is_inside = (first.bounds[0] <= high) & (low <= first.bounds[1])
    return np.where(is_inside, first.snapped(quantiles), first.on_steps(quantiles))


@dataclass(frozen=True)
class MixedPredictive:
    """One component gives all the rows of a joint draw."""

    parts: list[BoundedPredictive]
    weights: Floats

    def mean(self, X: Matrix, precisions: Floats | None = None) -> Floats:
        means = self.weights @ np.array([part.mean(X, precisions) for part in self.parts])
        return np.clip(means, *self._bounds(0.0))

    def _bounds(self, least: float) -> tuple[float, float]:
        """Return the widest bounds of the first component, and any with more than this weight."""
        kept = [0, *np.flatnonzero(self.weights > least)]
        lows, highs = zip(*(self.parts[k].scale.bounds for k in kept), strict=True)
        return min(lows), max(highs)

    def standard_deviation(self, X: Matrix, precisions: Floats | None) -> Floats:
        moments = [part.scale.moments(*part.student(X, precisions)) for part in self.parts]
        means, sds = np.swapaxes(moments, 0, 1)
        sizes = np.hypot(sds, means - self.weights @ means)
        return np.hypot.reduce(np.sqrt(self.weights)[:, None] * sizes)

    def quantiles(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None, *, noise: bool = True
    ) -> Floats:
        if not noise:
            return self._quantiles_of_mean(X, tails, precisions)
        scales, students = (
            [p.scale for p in self.parts],
            [p.student(X, precisions) for p in self.parts],
        )
        return np.column_stack([mixed_quantiles(scales, students, self.weights, t) for t in tails])

    def log_density(self, X: Matrix, y: Floats, precisions: Floats | None) -> Floats:
        logs = np.array([part.log_density(X, y, precisions) for part in self.parts])
        # Beside a probability of its own, a density counts for nothing.
        has_mass = np.array([part.scale.is_point_mass(y) for part in self.parts])
        logs[has_mass.any(axis=0) & ~has_mass] = -np.inf
        return np.logaddexp.reduce(logs + np.log(self.weights)[:, None])

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        mean, total = self.mean(X, precisions), np.zeros((X.shape[0], X.shape[0]))
        for weight, part in zip(self.weights, self.parts, strict=True):
            gaps = part.mean(X, precisions) - mean
            total += weight * (part.covariance(X, precisions) + np.outer(gaps, gaps))
        return total

    def sample(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Floats:
        draws, owners = (
            np.empty((X.shape[0], n_samples)),
            rng.choice(len(self.parts), n_samples, p=self.weights),
        )
        for number in np.unique(owners):
            own = owners == number
            draws[:, own] = self.parts[number].sample(X, int(own.sum()), rng, precisions)
        return draws

    def _quantiles_of_mean(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None
    ) -> Floats:
        """Average the components' ends, and widen them for the gap between their means."""
        ends = np.array([part.quantiles(X, tails, precisions, noise=False) for part in self.parts])
        means = np.array([part.mean(X, precisions) for part in self.parts])
        mean, ends = self.weights @ means, np.tensordot(self.weights, ends, 1)
        between = np.hypot.reduce(np.sqrt(self.weights)[:, None] * (means - mean))
        steps = StudentCalibration(1.0, NEARLY_NORMAL).quantiles(tails)
        halves = np.hypot(ends - mean[:, None], np.outer(between, steps))
        return np.clip(mean[:, None] + np.sign(steps) * halves, *self._bounds(tails[0].mass))


@dataclass(frozen=True)
class MixedOutOfFold:
    parts: list[OutOfFoldPredictive]
    weights: Floats

    @property
    def rows(self) -> Ints:
        return self.parts[0].rows

    @property
    def scale(self) -> ResponseScale | None:
        return self.parts[0].scale

    def predictions(self) -> Floats:
        return self.weights @ np.array([part.predictions() for part in self.parts])

    def intervals(self, coverage: float) -> Floats:
        scales = [part.scale for part in self.parts if part.scale is not None]
        students = [(part.means, part.scales, part.dofs) for part in self.parts]
        tails = interval_tails(coverage)
        return np.column_stack([mixed_quantiles(scales, students, self.weights, t) for t in tails])


@dataclass(frozen=True)
class ScaleLink:
    """What turns an ensemble's score on one scale into a distribution of y."""

    weight: float  # in the mixture of the scales
    student: StudentCalibration
    bounds: BoundCalibration | None  # these two are None for a y with no bounds
    scale: ResponseScale | None
    gaps: GapScale = field(default_factory=GapScale)
    noise: NoiseTerms | None = None

    @classmethod
    def of(
        cls,
        weight: float,
        predictive: StudentPredictive | BoundedPredictive,
        noise: NoiseTerms | None,
    ) -> "ScaleLink":
        if isinstance(predictive, StudentPredictive):
            return cls(weight, predictive.calibration, None, None, noise=noise)
        student = predictive.encoded.calibration
        return cls(weight, student, predictive.calibration, predictive.scale, noise=noise)

    def predictives(
        self, ensemble: StackedEnsemble
    ) -> list[tuple[float, StudentPredictive | BoundedPredictive]]:
        """Return the weighted distributions: with the bounds, and without any that are in doubt."""
        encoded = StudentPredictive(ensemble, self.student)
        if self.bounds is None or self.scale is None:
            return [(self.weight, encoded)]
        return [
            (self.weight * chance, BoundedPredictive(encoded, self.bounds, scale))
            for chance, scale in self.scale.alternatives()
        ]
