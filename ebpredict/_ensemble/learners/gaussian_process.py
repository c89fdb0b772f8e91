"""Gaussian process regression, as ridge regression on the kernel's Nyström features."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ebpredict._data.training import TrainingData
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.process_predictors import ProcessPredictor
from ebpredict._ensemble.relevance import Sample
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._ensemble.transforms import Transforms
from ebpredict._numerics.arrays import Floats, Matrix
from ebpredict._posterior.gaussian import ridge_posterior
from ebpredict._posterior.preparation import prepare


class EvenKernel(NamedTuple):
    """The kernel in which all columns count alike. It does not look at y, so all folds share it."""

    kernel: KernelFeatures
    features: Floats  # of all the rows
    X: Matrix  # all the rows, after the kernel's transform of the columns
    squares: Floats  # their squared distances to the anchors


class GaussianProcess(Learner):
    """The kernel is Matérn 3/2. Columns that clearly predict y may count for more in it.

    That choice is made only on strong evidence, so the spread stays honest.
    """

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
        (kernel, Z, X, squares), sample = self._start(rows)
        if (selected := sample.selected_relevance()).any():
            rest = round(1 - float(selected.mean()), 9)
            squares = rest * squares + kernel.reweighted(selected).squares(X)
            kernel, Z = kernel.reweighted(rest + selected).with_features(X, squares)
        data = kernel.training_data(rows.data.with_weights(rows.inlier_weights), Z)
        settings = replace(self.settings, robust=False)
        for prepared in prepare(data, rows.responses, settings, rows.structure, equal_scales=True):
            mixture = ridge_posterior(prepared, settings, rows.outlier_rate)
            predictor = ProcessPredictor.of(
                kernel, mixture, prepared.levels(True), prepared.row_map
            )
            yield LearnerFit(predictor, features=Z)

    def _start(self, rows: TrainingSet) -> tuple[EvenKernel, Sample]:
        """Return the even kernel, and the sample of `rows` from which to learn the relevance."""
        assert rows.transforms is not None
        rows.release()
        even = self._even_kernel(rows.data, rows.transforms)
        if Sample not in rows.shared:
            rows.shared[Sample] = Sample.of(rows, even.kernel, even.squares)
        return even, rows.shared[Sample]

    def _even_kernel(self, data: TrainingData, transforms: Transforms) -> EvenKernel:
        def learn() -> EvenKernel:
            columns, X = transforms.clipped(data, self.transform)
            kernel = KernelFeatures.learn(replace(data, X=X), columns)
            squares = kernel.squares(X)
            return EvenKernel(*kernel.with_features(X, squares), X, squares)

        return transforms.cached((KernelFeatures, self.transform), data, learn)
