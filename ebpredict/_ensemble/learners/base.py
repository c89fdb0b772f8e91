"""The interface of a learner, which is all that cross-validation and stacking know of one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.parameters import Schedule, Settings
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.predictors import Predictor
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._ensemble.transforms import TransformName, Transforms
from ebpredict._numerics.arrays import Floats, Ints, Matrix
from ebpredict._posterior.gaussian import Posterior
from ebpredict._posterior.preparation import PreparedDesign
from ebpredict._posterior.probit import ProbitPosterior


@dataclass(frozen=True)
class LearnerFit:
    """A learner's fit to one response. Only the predictor outlives the estimator's `fit`."""

    predictor: Predictor
    posterior: Posterior | ProbitPosterior | None = None  # if sampled; it holds the selection
    n_sure: float = 0.0  # the sum of the candidates' squared inclusion probabilities
    outlier_probabilities: Floats | float = 0.0
    features: Matrix | None = None  # in a fold, the predictor's features of all rows, if at hand
    # The columns of X that clearly act through a U or a product.
    turning: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Learner(ABC):
    """One way to predict the responses, on one transform of X. A subclass implements `fit`."""

    name: str
    transform: TransformName
    settings: Settings
    params: dict[str, Any] = field(default_factory=dict)  # as cv_results_ shows them
    column_options: dict[str, Any] = field(default_factory=dict)  # its own fields of TrainingData
    given: Ints | None = None  # candidates that it must include
    flags_outliers: bool = False  # whether the later learners drop the outliers that it finds

    fixed_params: ClassVar[dict[str, Any]] = {}  # the regressor's parameters that define it
    has_spread: ClassVar = False  # whether its predictor is a SpreadPredictor
    is_sparse: ClassVar = False  # whether it predicts from a few features
    is_additive: ClassVar = True  # whether its mean is a sum over the columns
    # A learner on a stream of its own can be added without moving the others' random numbers.
    random_stream: ClassVar = 0

    @abstractmethod
    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        """Yield a fit to each response in turn. There is a seed for each."""

    @classmethod
    def suits(cls, data: TrainingData, *, linear: bool) -> bool:
        """Return whether this kind of learner can serve these data and options."""
        return True

    @property
    def selects(self) -> bool:
        """Whether it samples configurations, and so has inclusion probabilities."""
        return False

    @property
    def needs_ridge_term(self) -> bool:
        """Whether it decomposes the Gram matrix of X, which cannot be done at every size."""
        return self.settings.ridge_term

    def precompute(self, data: TrainingData, transforms: Transforms) -> None:
        """Cache the work that its folds share, so that each worker need not repeat it."""
        transforms.unclipped(self.own_data(data), self.transform)

    def own_data(self, data: TrainingData) -> TrainingData:
        """Return the shared data with this learner's own options for the columns."""
        if self.settings.hyper.sigma2 != "auto":
            data = replace(data, confounders=data.confounders[:0])
        return replace(data, **self.column_options)

    def without(self, features: Ints) -> Self:
        """Return the learner with these features ruled out of any prior weights of its own."""
        if (weights := self.column_options.get("prior_weights")) is None:
            return self
        weights = np.where(np.isin(np.arange(len(weights)), features), 0.0, weights)
        return replace(self, column_options=self.column_options | {"prior_weights": weights})

    def with_schedule(self, schedule: Schedule) -> Self:
        return replace(self, settings=replace(self.settings, schedule=schedule))

    def _inlier_designs(
        self, rows: TrainingSet
    ) -> tuple[ClippedTransform | None, list[PreparedDesign]]:
        """Return the transform and each response's design, without the flagged outliers."""
        data = self.own_data(rows.data).with_weights(rows.inlier_weights)
        return rows.designs(data, self.transform, replace(self.settings, robust=False))
