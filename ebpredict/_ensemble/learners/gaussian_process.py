"""Gaussian process regression, as ridge regression on the kernel's Nyström features."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import PosteriorPredictor
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._ensemble.transforms import Transforms
from ebpredict._numerics.arrays import Floats, Matrix, dense, find_among
from ebpredict._posterior.gaussian import ridge_posterior
from ebpredict._posterior.preparation import prepare


class GaussianProcess(Learner):
    """The kernel is Matérn 3/2. It does not look at y, so it is learnt once from all the rows."""

    fixed_params: ClassVar[dict[str, Any]] = {"dense_background": True, "max_size": 0}
    has_spread = True

    @classmethod
    def suits(cls, data: TrainingData, *, linear: bool) -> bool:
        return not linear and data.fit_intercept and len(data.candidates) > 0

    @property
    def needs_ridge_term(self) -> bool:
        # Its ridge term is on the kernel's features, which are never many.
        return False

    def precompute(self, data: TrainingData, transforms: Transforms) -> None:
        self._kernel_features(data, transforms)

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        assert rows.transforms is not None
        rows.release()
        kernel, Z = self._kernel_features(rows.data, rows.transforms)
        data = kernel.training_data(rows.data.with_weights(rows.inlier_weights), Z)
        settings = replace(self.settings, robust=False)
        for prepared in prepare(data, rows.responses, settings, rows.structure, equal_scales=True):
            mixture = ridge_posterior(prepared, settings, rows.outlier_rate)
            predictor = ProcessPredictor.of(
                kernel, mixture, prepared.levels(True), prepared.row_map
            )
            yield LearnerFit(predictor, features=Z)

    def _kernel_features(
        self, data: TrainingData, transforms: Transforms
    ) -> tuple[KernelFeatures, Floats]:
        """Return the map to the kernel's features, and those features of all the rows."""

        def learn() -> tuple[KernelFeatures, Floats]:
            columns, X = transforms.clipped(data, self.transform)
            kernel = KernelFeatures.learn(replace(data, X=X), columns)
            return kernel, kernel.from_columns(X)

        return transforms.cached((KernelFeatures, self.transform), data, learn)


@dataclass(frozen=True)
class ProcessPredictor(PosteriorPredictor):
    """It adds the prior variance of the part of the process that the features do not span."""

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
        process = kernel.mean(self.coef).changer(kernel.points(kernel.columns(X)))

        def changes(moves: Moves) -> Floats:
            own, *ends = moves.ends(X, self.mapped)
            shifts, (is_inside, inside) = (
                np.array(ends) - own,
                find_among(kernel.columns.features, moves.columns),
            )
            places = np.zeros(len(is_inside), dtype=np.int64)
            places[is_inside] = inside
            scaled = shifts * (kernel.scales[places] * is_inside)
            return process(moves, places, scaled) + moves.summed(shifts * slopes[moves.columns])

        return changes

    def steps(self, low: Floats, high: Floats) -> Floats:
        return self.transform.steps(low, high, self.coef).mean(axis=0)

    def bends(self, low: Floats, high: Floats) -> Floats:
        return self.transform.steps(low, high, self.coef).var(axis=0)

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
