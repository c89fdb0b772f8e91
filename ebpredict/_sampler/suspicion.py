"""Whether a fit may have lost many signals.

With about one signal for every four rows, a set gains little until it holds nearly all of them.
Chains that start elsewhere agree on a poor mode, so no comparison of chains can show the loss.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ebpredict._model.pilot import Pilot
from ebpredict._sampler.kernel import Kernel

# Scores that are grounds for a short search, and for a long one and a warning. In simulations,
# nearly all lost fits passed the first, 95% the second, and 1% of fits to pure noise the second.
SUSPECT, PROBABLY_LOST = -0.1, 0.4
# A fit is cleared if it leaves less than this share of the variance, or of what the lasso leaves.
_LEAST_SHARE, _LEAST_RATIO = 0.1, 0.85
# In wider data the lasso overfits, and dense supports cannot be recovered anyway.
_MOST_COLUMNS_PER_ROW = 10
_DENSE_TAU, _DENSE_WEIGHT, _MOST_DENSE_EVIDENCE, _MOST_ROWS = 100.0, 0.06, 6.0, 1500
# The log volume that the columns span, over that of independent ones.
_LEAST_VOLUME = 0.5


@dataclass(frozen=True)
class Suspicion:
    kernel: Kernel
    pilot: Pilot

    def score(self, variance: float) -> float:
        """The log of a fit's noise variance over the lasso's, raised if y looks free of noise."""
        response, dof = self.kernel.problem.response, self.kernel.dof
        total = float(response @ response) / dof
        least = max(_LEAST_SHARE * total, _LEAST_RATIO * self.pilot.gcv_variance)
        wide = 1 < self.kernel.weights.n_features / dof <= _MOST_COLUMNS_PER_ROW
        if variance <= least or not wide or dof < 30 or not response.any():
            return -math.inf
        return math.log(variance / self.pilot.gcv_variance) + _DENSE_WEIGHT * self._dense_evidence

    def is_lost(self, variance: float) -> bool:
        """With few rows the lasso's estimate is rough, so the bar rises as its error does."""
        return self.score(variance) >= PROBABLY_LOST * max(100 / self.kernel.dof, 1.0) ** 0.5

    @cached_property
    def _dense_evidence(self) -> float:
        """The log likelihood of many small effects and little noise, against noise alone.

        It is -inf for columns that span few directions, such as copies or spectra. Signals cannot
        hide among those.
        """
        problem, dof = self.kernel.problem, self.kernel.dof
        n_features = self.kernel.weights.n_features
        if len(problem.response) > _MOST_ROWS:
            return 0.0
        columns, response = problem.columns.take(slice(n_features)), problem.response
        covariance = np.eye(len(response)) + _DENSE_TAU * dof / n_features * (columns.T @ columns)
        root = linalg.cholesky(covariance, lower=True)
        log_volume = float(np.log(root.diagonal()).sum())
        if log_volume < _LEAST_VOLUME * 0.5 * dof * math.log(_DENSE_TAU):
            return -math.inf
        whitened = linalg.solve_triangular(root, response, lower=True)
        misfit = 0.5 * dof * math.log(whitened @ whitened / (response @ response))
        return min(-log_volume - misfit, _MOST_DENSE_EVIDENCE)
