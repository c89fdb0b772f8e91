"""A Gaussian process that finds a curve in a few of many features."""

from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.learners.gaussian_process import GaussianProcess
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._numerics.arrays import Floats


class SelectiveProcess(GaussianProcess):
    """Columns that clearly predict a response count for more in its kernel.

    They are chosen only on strong evidence, so the spread stays honest.
    """

    def _kernel_features(self, rows: TrainingSet) -> tuple[KernelFeatures, Floats]:
        kernel, features, X, squares, _ = self._even_kernel(rows.data, rows.transforms)
        if not (selected := self._sample(rows).selected_relevance()).any():
            return kernel, features
        rest = round(1 - float(selected.mean()), 9)
        squares = rest * squares + kernel.reweighted(selected).squares(X)
        return kernel.reweighted(rest + selected).with_features(X, squares)
