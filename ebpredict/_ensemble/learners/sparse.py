"""The paper's sparse regression, with or without a ridge term."""

from collections.abc import Iterator, Sequence

import numpy as np

from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import PosteriorPredictor
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import sample_posterior
from ebpredict._posterior.probit import Guess


class SparseRegression(Learner):
    """The posterior of `EmpiricalBayesRegressor`, sampled by MCMC. It models outliers itself."""

    has_spread = is_sparse = True

    @property
    def selects(self) -> bool:
        return self.settings.hyper.max_size != 0

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        data = self.own_data(rows.data).with_weights(rows.weights)
        transform, designs = rows.designs(data, self.transform, self.settings, self.given)
        rows.guesses = []
        for prepared, seed in zip(designs, seeds, strict=True):
            posterior = sample_posterior(prepared, self.settings, seed, Progress(False))
            if self.settings.schedule.is_brief:
                rows.guesses.append(Guess.of(posterior.mixture))
            yield LearnerFit(
                PosteriorPredictor.of(transform, posterior.mixture, prepared, self.settings),
                posterior,
                posterior.n_sure + (0 if self.given is None else len(self.given)),
                posterior.outlier_probabilities,
            )
