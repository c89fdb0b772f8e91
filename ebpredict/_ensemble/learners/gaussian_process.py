"""Gaussian process regression, as ridge regression on the kernel's Nyström features."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ebpredict._data.training import TrainingData
from ebpredict._ensemble.kernel_features import EvenKernel, KernelFeatures
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.process_predictors import ProcessPredictor
from ebpredict._ensemble.relevance import Sample
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._ensemble.transforms import Transforms
from ebpredict._numerics.arrays import Floats
from ebpredict._posterior.gaussian import ridge_posterior
from ebpredict._posterior.preparation import prepare


class GaussianProcess(Learner):
    """The kernel is Matérn 3/2, and all columns count alike in it."""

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
        self._even_kernel(data, transforms)

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        rows.release()
        kernel, Z = self._kernel_features(rows)
        data = kernel.training_data(rows.data.with_weights(rows.inlier_weights), Z)
        settings = replace(self.settings, robust=False)
        for prepared in prepare(data, rows.responses, settings, rows.structure, equal_scales=True):
            mixture = ridge_posterior(prepared, settings, rows.outlier_rate)
            predictor = ProcessPredictor.of(
                kernel, mixture, prepared.levels(True), prepared.row_map
            )
            yield LearnerFit(predictor, features=Z)

    def _kernel_features(self, rows: TrainingSet) -> tuple[KernelFeatures, Floats]:
        """Return the map to the kernel's features, and those features of all the rows."""
        return self._even_kernel(rows.data, rows.transforms)[:2]

    def _sample(self, rows: TrainingSet) -> Sample:
        """Return the rows from which a subclass learns the columns' relevance."""
        if Sample not in rows.shared:
            rows.shared[Sample] = Sample.of(rows, self._even_kernel(rows.data, rows.transforms))
        return rows.shared[Sample]

    def _even_kernel(self, data: TrainingData, transforms: Transforms | None) -> EvenKernel:
        assert transforms is not None

        def learn() -> EvenKernel:
            columns, X = transforms.clipped(data, self.transform)
            return EvenKernel.learn(replace(data, X=X), columns)

        return transforms.cached((EvenKernel, self.transform), data, learn)
