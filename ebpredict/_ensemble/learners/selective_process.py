"""A Gaussian process that finds a curve in a few of many features."""

from typing import ClassVar

from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.learners.gaussian_process import GaussianProcess
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._numerics.arrays import Floats


class SelectiveProcess(GaussianProcess):
    """Columns that clearly predict a response count for more in its kernel.

    They are chosen only on strong evidence, so the spread stays honest.
    """

    needs_turn: ClassVar = False  # see `Sample.selected_relevance`

    def _kernel_features(self, rows: TrainingSet) -> tuple[KernelFeatures, Floats]:
        kernel, features, X, squares, _ = self._even_kernel(rows.data, rows.transforms)
        if not (
            selected := self._sample(rows).selected_relevance(needs_turn=self.needs_turn)
        ).any():
            return kernel, features
        rest = round(1 - float(selected.mean()), 9)
        squares = rest * squares + kernel.reweighted(selected).squares(X)
        return kernel.reweighted(rest + selected).with_features(X, squares)


class SelectiveProcessForClasses(SelectiveProcess):
    """A class's indicator is a step even in a feature that acts linearly on the log odds.

    A process fits such a step too closely, and is then too sure. So this one selects columns only
    if the probit learner would miss one, because it has no trend.
    """

    needs_turn = True
