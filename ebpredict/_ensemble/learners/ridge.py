"""Bayesian ridge regression."""

from collections.abc import Iterator, Sequence

import numpy as np

from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import PosteriorPredictor
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._posterior.gaussian import ridge_posterior


class Ridge(Learner):
    """The regressor's posterior at ``max_size=0``, averaged over the penalty in closed form."""

    has_spread = True

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        transform, designs = self._inlier_designs(rows)
        for prepared in designs:
            mixture = ridge_posterior(prepared, self.settings, rows.outlier_rate)
            yield LearnerFit(PosteriorPredictor.of(transform, mixture, prepared, self.settings))
