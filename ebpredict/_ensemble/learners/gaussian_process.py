"""Gaussian process regression, as ridge regression on random features of the kernel."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ebpredict._data.columns.principal_components import recurring_loadings
from ebpredict._data.memory import BYTES_PER_CELL_OF_ENSEMBLE, require_memory
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.kernel_features import RandomFeatures
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import PosteriorPredictor, Predictor
from ebpredict._ensemble.process_predictors import ProcessPredictor, gradient_moments
from ebpredict._ensemble.relevance import DistinctRows, Sample
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._ensemble.transforms import Transforms
from ebpredict._mixture.ridge_term import MOST_AXES
from ebpredict._numerics.arrays import Floats, Matrix, evenly_spaced
from ebpredict._posterior.gaussian import ridge_posterior
from ebpredict._posterior.preparation import prepare

# A curve's gradient is averaged over at most this many rows.
_MOST_GRADIENTS = 64


class Mapped(NamedTuple):
    """A kernel's feature map, with what a fit needs of the rows."""

    kernel: RandomFeatures
    features: Floats  # of all the rows
    few: Matrix  # some training rows, after the transform of the columns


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
        self._distinct(data, transforms)

    def _sample(self, rows: TrainingSet) -> Sample:
        """Return the rows from which the columns' relevance is learnt."""
        if Sample not in rows.shared:
            rows.shared[Sample] = Sample.of(rows, self._distinct(rows.data, rows.transforms))
        return rows.shared[Sample]

    def _distinct(self, data: TrainingData, transforms: Transforms | None) -> DistinctRows:
        assert transforms is not None

        def learn() -> DistinctRows:
            columns, X = transforms.clipped(data, self.transform)
            return DistinctRows.learn(replace(data, X=X), columns)

        return transforms.cached((DistinctRows, self.transform), data, learn)

    def _mapped(self, rows: TrainingSet, relevance: Floats) -> Mapped:
        data, distinct = rows.data, self._distinct(rows.data, rows.transforms)
        n_rows, even = int(np.count_nonzero(data.rows.weights)), distinct.even
        kernel = RandomFeatures.learn(even, relevance, data.loadings, distinct.points, n_rows)
        n_cells = len(data.y) * (2 * kernel.n_waves + len(kernel.linear))
        require_memory(data.X.shape, BYTES_PER_CELL_OF_ENSEMBLE * n_cells)
        few = distinct.X[evenly_spaced(distinct.rows, _MOST_GRADIENTS)]
        return Mapped(kernel, kernel.of_transformed(distinct.X), few)

    def _slopes(self, mapped: Mapped, coef: Floats) -> Floats:
        """Return the predictor's `slopes`, which a fold does not need."""
        if self.settings.schedule.is_brief:
            return np.empty((2, 0))
        return gradient_moments(mapped.kernel, coef, mapped.kernel.points(mapped.few))

    def _learner_fit(self, predictor: Predictor, mapped: Mapped) -> LearnerFit:
        features = mapped.features if self.settings.schedule.is_brief else None
        return LearnerFit(predictor, features=features)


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
        selected, turns = self._sample(rows).selected_relevance(needs_turn=self.needs_turn)
        for response in np.flatnonzero(selected.any(axis=1)).tolist():
            rest = round(1 - float(selected[response].mean()), 9)
            mapped = self._mapped(rows, rest + selected[response])
            (fit,) = self._fit_kernel(rows, mapped, rows.responses[[response]])
            columns = self._distinct(rows.data, rows.transforms).even.columns.features
            fits[response] = replace(fit, turning=columns[turns[response] > 0])
        if others := [k for k in range(len(rows.responses)) if k not in fits]:
            assert rows.transforms is not None
            # The kernel in which all columns count alike does not look at y, so the folds share it.
            even = rows.transforms.cached(
                (Mapped, self.transform),
                rows.data,
                lambda: self._mapped(rows, np.ones(selected.shape[1])),
            )
            found = self._fit_kernel(rows, even, rows.responses[others])
            fits.update(zip(others, found, strict=True))
        yield from (fits[response] for response in sorted(fits))

    def _fit_kernel(self, rows: TrainingSet, mapped: Mapped, responses: Floats) -> list[LearnerFit]:
        kernel = mapped.kernel
        data = kernel.training_data(rows.data.with_weights(rows.inlier_weights), mapped.features)
        settings, fits = replace(self.settings, robust=False), []
        if not settings.schedule.is_brief:
            # The posterior's covariance is kept along the features' own recurring components.
            loadings = recurring_loadings(data.X, data.candidates, data.rows, MOST_AXES)
            data = replace(data, loadings=loadings)
        width = len(kernel.points.centres)
        for prepared in prepare(data, responses, settings, rows.structure, kernel_columns=width):
            mixture = ridge_posterior(prepared, settings, rows.outlier_rate)
            ridge = PosteriorPredictor.of(kernel, mixture, prepared, settings)
            # The features' prior variance implies one for what they omit, which passed for noise.
            levels, design = ridge.cautious().mixture.levels, prepared.design
            ratios = np.array([level.ridge for level in levels]) * design.n_features
            ratios *= kernel.unspanned(mapped.few) / design.n_observations
            private = float([level.weights.sum() for level in levels] @ (ratios / (1 + ratios)))
            slopes = self._slopes(mapped, ridge.coef)
            predictor = ProcessPredictor(**vars(ridge), slopes=slopes, private=private)
            fits.append(self._learner_fit(predictor, mapped))
        return fits


class GaussianProcessForClasses(GaussianProcess):
    """A class's indicator is a step even in a feature that acts linearly on the log odds.

    A process fits such a step too closely, and is then too sure. So this one selects columns only
    if the probit learner would miss one, because it has no trend.
    """

    needs_turn = True
