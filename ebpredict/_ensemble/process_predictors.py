"""What a fitted Gaussian process keeps: its mean, and perhaps its spread."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.predictors import LinearPredictor, PosteriorPredictor
from ebpredict._numerics.arrays import Floats, Matrix, dense, find_among, offsets_of, reciprocal


@dataclass(frozen=True)
class ProcessMeanPredictor(LinearPredictor):
    """It is linear in the kernel's features, but not additive in the columns."""

    transform: KernelFeatures

    @property
    def clipping(self) -> ClippedTransform:
        return self.transform.columns

    def contributions(self, X: Matrix, centre: Floats) -> Floats:
        kernel, forced = self.transform, self.transform.forced
        points, (start,) = (kernel.points(kernel.columns(own)) for own in (X, centre[None]))
        found = np.zeros(X.shape)
        found[:, kernel.columns.features] = kernel.mean(self.coef).integrated_gradients(
            points, start
        )
        found[:, forced] = (dense(X[:, forced]) - centre[forced]) * self.coef[: len(forced)]
        return found

    def changer(self, X: Matrix) -> Callable[[Moves], Floats]:
        kernel, slopes = self.transform, np.zeros(X.shape[1])
        slopes[kernel.forced] = self.coef[: len(kernel.forced)]
        points = kernel.points(kernel.columns(X))
        process, tops = kernel.mean(self.coef).changer(points), kernel.anchors.max(axis=0)

        def changes(moves: Moves) -> Floats:
            own, *ends = moves.ends(X, self.mapped)
            shifts, (is_inside, inside) = (
                np.array(ends) - own,
                find_among(kernel.columns.features, moves.columns),
            )
            places = np.zeros(len(is_inside), dtype=np.int64)
            places[is_inside] = inside
            scaled = shifts * (kernel.scales[places] * is_inside)
            # Beyond the data a process sinks to its mean, which is no effect of the column. So a
            # step that would end there is taken that much lower.
            leads = offsets_of(moves.sizes)[:-1]
            steps = scaled[1][:, leads] * np.isnan(moves.lows[leads])
            beyond = points[:, places[leads]] + steps - tops[places[leads]]
            shares = (beyond * reciprocal(steps)).clip(0, 1)
            scaled -= np.repeat(shares, moves.sizes, axis=1) * scaled[1]
            return process(moves, places, scaled) + moves.summed(shifts * slopes[moves.columns])

        return changes

    def steps(self, low: Floats, high: Floats) -> Floats:
        return self.transform.steps(low, high, self.coef).mean(axis=0)

    def bends(self, low: Floats, high: Floats) -> Floats:
        return self.transform.steps(low, high, self.coef).var(axis=0)

    def overshoots(self, X: Matrix) -> Floats:
        return self.transform.overshoots(X, self.coef)


@dataclass(frozen=True)
class ProcessPredictor(ProcessMeanPredictor, PosteriorPredictor):
    """It adds the prior variance of the part of the process that the features do not span."""

    def std(self, Z: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        spanned = super().std(Z, precisions, noise=noise)
        if not self.mixture.n_features:
            return spanned
        return np.hypot(spanned, self._prior_sd() * np.sqrt(self.transform.residual_variance(Z)))

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        spanned = super().covariance(X, precisions)
        if not self.mixture.n_features:
            return spanned
        return spanned + self._prior_sd() ** 2 * self.transform.residual_covariance(X)

    def draw_errors(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Iterator[tuple[slice, Floats]]:
        residuals = self.transform.residual_sampler(X, rng) if self.mixture.n_features else None
        for columns, values in super().draw_errors(X, n_samples, rng, precisions):
            if residuals is not None:
                values += self._prior_sd() * residuals(values.shape[1])
            yield columns, values

    def _prior_sd(self) -> float:
        """Return the prior standard deviation of the process, in the units of y."""
        mixture = self.mixture
        ridges = np.concatenate([np.full(len(lv.sizes), lv.ridge) for lv in mixture.levels])
        scaled = np.sqrt(self._noise_variance_terms() @ ridges) / mixture.scaling.scales[0]
        return float(mixture.scaling.y_scale * scaled)
