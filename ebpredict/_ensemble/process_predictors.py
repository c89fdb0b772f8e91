"""What a fitted Gaussian process keeps: its mean, and perhaps its spread."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._ensemble.kernel_features import Curve, KernelFeatures
from ebpredict._ensemble.predictors import LinearPredictor, PosteriorPredictor
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    dense,
    find_among,
)


@dataclass(frozen=True)
class ProcessMeanPredictor(LinearPredictor):
    """It is linear in the kernel's features, but not additive in the columns."""

    transform: KernelFeatures
    slopes: Floats  # the mean and the variance of the curve's gradient over the training rows

    @property
    def clipping(self) -> ClippedTransform:
        return self.transform.points.columns

    @property
    def curve(self) -> Curve:
        return self.transform.curve(self.coef[len(self.transform.points.forced) :])

    def contributions(self, X: Matrix, centre: Floats) -> Floats:
        forced, found = self.transform.points.forced, np.zeros(X.shape)
        points, (start,) = self._points(X), self._points(centre[None])
        found[:, self.clipping.features] = self.curve.integrated_gradients(points, start)
        values, usual = (self.mapped(dense(rows[:, forced]), forced) for rows in (X, centre[None]))
        found[:, forced] += (values - usual) * self.coef[: len(forced)]
        return found

    def changer(self, X: Matrix) -> Callable[[Moves], Floats]:
        space, points = self.transform.points, self._points(X)
        process, slopes = self.curve.changer(points), self._by_column(0.0, X.shape[1])

        def changes(moves: Moves) -> Floats:
            own, *ends = moves.ends(X, self.mapped)
            shifts, (is_inside, inside) = (
                np.array(ends) - own,
                find_among(space.columns.features, moves.columns),
            )
            straight = moves.summed(shifts * slopes[moves.columns])
            if not is_inside.any():
                return straight
            places = np.zeros(len(is_inside), dtype=np.int64)
            places[is_inside] = inside
            scaled = shifts * (space.scales[places] * is_inside)
            return process(moves, places, scaled) + straight

        return changes

    def steps(self, low: Floats, high: Floats) -> Floats:
        changes = np.diff(self.clipping(np.array([low, high])), axis=0)[0]
        return self._by_column(self.slopes[0] * self.transform.points.scales, len(low)) * changes

    def bends(self, low: Floats, high: Floats) -> Floats:
        found, (changes,) = np.zeros(len(low)), np.diff(self._points(np.array([low, high])), axis=0)
        found[self.clipping.features] = self.slopes[1] * changes**2
        return found

    def _points(self, X: Matrix) -> Floats:
        return self.transform.points(self.clipping(X))

    def _by_column(self, slopes: Floats | float, width: int) -> Floats:
        """Return these slopes of the kernel's columns, among the forced columns' coefficients."""
        found, forced = np.zeros(width), self.transform.points.forced
        found[self.clipping.features] = slopes
        found[forced] += self.coef[: len(forced)]
        return found


@dataclass(frozen=True)
class ProcessPredictor(ProcessMeanPredictor, PosteriorPredictor):
    """The ridge posterior on the kernel's features.

    A curve in the remainder is different at every row, so the fit took it for noise. It is still
    part of a row's mean, and equal rows share it.
    """

    private: float  # its share of the noise variance

    def std(self, Z: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        return np.hypot(self._without_private().std(Z, precisions, noise=noise), self._private_sd)

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        copies, rest = _copies(X), self._without_private().covariance(X, precisions)
        return rest + self._private_sd**2 * (copies[:, None] == copies)

    def draw_errors(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Iterator[tuple[slice, Floats]]:
        copies = _copies(X)
        for columns, values in self._without_private().draw_errors(X, n_samples, rng, precisions):
            yield columns, values + self._private_sd * rng.standard_normal(values.shape)[copies]

    @property
    def _private_sd(self) -> float:
        variance = self.private * self.mixture.row_noise.own * self.mixture.gather("masses").sum()
        return float(self.mixture.scaling.y_scale * np.sqrt(variance))

    def _without_private(self) -> PosteriorPredictor:
        noise = replace(self.mixture.row_noise, own=self.mixture.row_noise.own * (1 - self.private))
        mixture = replace(self.mixture, row_noise=noise)
        return PosteriorPredictor(
            self.transform, self.coef, self.intercept, mixture, self.prior_ratios
        )


def _copies(X: Matrix) -> Ints:
    return label_duplicates(X, np.zeros(X.shape[0]), np.arange(X.shape[0]))


def gradient_moments(kernel: KernelFeatures, coef: Floats, points: Floats) -> Floats:
    """Return `ProcessMeanPredictor.slopes`, from the points of some training rows."""
    gradients = kernel.curve(coef[len(kernel.points.forced) :]).gradient(points)
    return np.array([gradients.mean(axis=0), gradients.var(axis=0)])
