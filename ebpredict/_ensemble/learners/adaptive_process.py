"""A Gaussian process that learns which features matter."""

from collections.abc import Iterator, Sequence

import numpy as np

from ebpredict._design.design import Design, with_equal_scales
from ebpredict._ensemble.learners.base import LearnerFit
from ebpredict._ensemble.learners.gaussian_process import ProcessLearner
from ebpredict._ensemble.process_predictors import ProcessMeanPredictor
from ebpredict._ensemble.relevance import Sample
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._mixture.coefficients import in_user_units
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.shifted import solve_each
from ebpredict._posterior.preparation import averaged_designs


class AdaptiveProcess(ProcessLearner):
    """Its kernel weighs each column by the size of the process's own gradient along it.

    All the responses share those weights. They use y a second time, so it has no honest spread.
    """

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        rows.release()
        relevance, taus = self._sample(rows).gradient_relevance(), self._sample(rows).taus
        # The sample is as large as X, and no later learner needs it.
        del rows.shared[Sample]
        kernel, Z, *_ = mapped = self._mapped(rows, relevance)
        own = kernel.training_data(rows.data.with_weights(rows.inlier_weights), Z)
        designs = with_equal_scales(
            averaged_designs(own, rows.responses, self.settings, rows.structure)[0]
        )
        # This kernel's own marginal likelihood would take its fit to y for signal.
        means = _ridge_means(designs, taus)
        for design, coefs in zip(designs, means, strict=True):
            coef, intercept = in_user_units(design.scaling, coefs)
            slopes = self._slopes(mapped, coef)
            yield self._learner_fit(ProcessMeanPredictor(kernel, coef, intercept, slopes), mapped)


def _ridge_means(designs: list[Design], taus: Floats) -> Floats:
    """Return each response's ridge coefficients, at its own ratio of signal to noise."""
    first = designs[0]
    if not first.n_features:
        return np.zeros((len(designs), 0))
    columns, ridges = first.columns.take(slice(None)), taus * first.dof / first.n_features
    responses = np.array([design.response for design in designs])
    if first.n_features > responses.shape[1]:
        return ridges[:, None] * solve_each(columns.T @ columns, ridges, responses) @ columns.T
    return ridges[:, None] * solve_each(columns @ columns.T, ridges, responses @ columns.T)
