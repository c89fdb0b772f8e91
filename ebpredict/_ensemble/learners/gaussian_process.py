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


class ProcessLearner(Learner):
    """What the two Gaussian processes share. Both have a Matérn 3/2 kernel."""

    fixed_params: ClassVar[dict[str, Any]] = {"dense_background": True, "max_size": 0}
    is_additive = False

    @classmethod
    def suits(cls, data: TrainingData, *, linear: bool) -> bool:
        return not linear and data.fit_intercept and len(data.candidates) > 0

    @property
    def needs_ridge_term(self) -> bool:
        # Its ridge term is on the kernel's features, which are never many.
        return False

    def precompute(self, data: TrainingData, transforms: Transforms) -> None:
        self._even_kernel(data, transforms)

    def _sample(self, rows: TrainingSet) -> Sample:
        """Return the rows from which the columns' relevance is learnt."""
        if Sample not in rows.shared:
            rows.shared[Sample] = Sample.of(rows, self._even_kernel(rows.data, rows.transforms))
        return rows.shared[Sample]

    def _even_kernel(self, data: TrainingData, transforms: Transforms | None) -> EvenKernel:
        assert transforms is not None

        def learn() -> EvenKernel:
            columns, X = transforms.clipped(data, self.transform)
            return EvenKernel.learn(replace(data, X=X), columns)

        return transforms.cached((EvenKernel, self.transform), data, learn)


class GaussianProcess(ProcessLearner):
    """All columns count alike in its kernel, unless a response clearly has a curve in a few.

    Those are chosen only on strong evidence, so the spread stays honest.
    """

    has_spread = True
    needs_turn: ClassVar = False  # see `Sample.selected_relevance`

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        rows.release()
        fits: dict[int, LearnerFit] = {}
        selected = self._sample(rows).selected_relevance(needs_turn=self.needs_turn)
        for response in np.flatnonzero(selected.any(axis=1)).tolist():
            own = self._own_kernel(rows, selected[response])
            (fits[response],) = self._fit_kernel(rows, *own, rows.responses[[response]])
        if others := [k for k in range(len(rows.responses)) if k not in fits]:
            even = self._even_kernel(rows.data, rows.transforms)
            found = self._fit_kernel(rows, even.kernel, even.features, rows.responses[others])
            fits.update(zip(others, found, strict=True))
        yield from (fits[response] for response in sorted(fits))

    def _own_kernel(self, rows: TrainingSet, selected: Floats) -> tuple[KernelFeatures, Floats]:
        """Return the kernel that favours the selected columns, and its features of all the rows."""
        kernel, _, X, squares, _ = self._even_kernel(rows.data, rows.transforms)
        rest = round(1 - float(selected.mean()), 9)
        squares = rest * squares + kernel.reweighted(selected).squares(X)
        return kernel.reweighted(rest + selected).with_features(X, squares)

    def _fit_kernel(
        self, rows: TrainingSet, kernel: KernelFeatures, Z: Floats, responses: Floats
    ) -> list[LearnerFit]:
        data = kernel.training_data(rows.data.with_weights(rows.inlier_weights), Z)
        settings, fits = replace(self.settings, robust=False), []
        for prepared in prepare(data, responses, settings, rows.structure, equal_scales=True):
            mixture = ridge_posterior(prepared, settings, rows.outlier_rate)
            predictor = ProcessPredictor.of(
                kernel, mixture, prepared.levels(True), prepared.row_map
            )
            fits.append(LearnerFit(predictor, features=Z))
        return fits


class GaussianProcessForClasses(GaussianProcess):
    """A class's indicator is a step even in a feature that acts linearly on the log odds.

    A process fits such a step too closely, and is then too sure. So this one selects columns only
    if the probit learner would miss one, because it has no trend.
    """

    needs_turn = True
