"""A Gaussian process that learns which features matter."""

from collections.abc import Iterator, Sequence

import numpy as np

from ebpredict._design.design import Design, with_equal_scales
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.learners.base import LearnerFit
from ebpredict._ensemble.learners.gaussian_process import ProcessLearner
from ebpredict._ensemble.process_predictors import ProcessMeanPredictor
from ebpredict._ensemble.relevance import Sample
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._mixture.coefficients import in_user_units
from ebpredict._numerics.arrays import Floats, evenly_spaced
from ebpredict._numerics.shifted import solve_each
from ebpredict._posterior.preparation import averaged_designs

# Each fold has a kernel of its own, which costs rows × anchors × columns.
_MOST_ANCHORS = 500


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
        kernel, Z = self._kernel_features(rows, relevance)
        own = kernel.training_data(rows.data.with_weights(rows.inlier_weights), Z)
        designs = with_equal_scales(
            averaged_designs(own, rows.responses, self.settings, rows.structure)[0]
        )
        # This kernel's own marginal likelihood would take its fit to y for signal.
        means = _ridge_means(designs, taus)
        for design, coefs in zip(designs, means, strict=True):
            line = in_user_units(design.scaling, coefs)
            yield LearnerFit(ProcessMeanPredictor(kernel, *line), features=Z)

    def _kernel_features(
        self, rows: TrainingSet, relevance: Floats
    ) -> tuple[KernelFeatures, Floats]:
        kernel, _, X, *_ = self._even_kernel(rows.data, rows.transforms)
        # The fit can have a sharp peak at an anchor, which a held-out row must not sit on.
        trained = np.flatnonzero(rows.weights[kernel.anchor_rows])
        trained = trained if len(trained) else np.zeros(1, dtype=np.int64)
        kernel = kernel.thinned(evenly_spaced(trained, _MOST_ANCHORS)).reweighted(relevance)
        return kernel.with_features(X, kernel.squares(X))


def _ridge_means(designs: list[Design], taus: Floats) -> Floats:
    """Return each response's ridge coefficients, at its own ratio of signal to noise."""
    first = designs[0]
    if not first.n_features:
        return np.zeros((len(designs), 0))
    columns, ridges = first.columns.take(slice(None)), taus * first.dof / first.n_features
    products = np.array([design.response for design in designs]) @ columns.T
    return ridges[:, None] * solve_each(columns @ columns.T, ridges, products)
