"""Whether a fit may have lost many signals.

With about one signal for every four rows, a set gains little until it holds nearly all of them.
Chains that start elsewhere agree on a poor mode, so no comparison of chains can show the loss.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ebpredict._model.pilot import Pilot
from ebpredict._numerics.arrays import Ints
from ebpredict._numerics.lazy import lazy
from ebpredict._sampler.kernel import Kernel

# Scores that are grounds for a short search, and for the longest. In simulations nearly all lost
# fits passed the first, and 1% of fits to pure noise the second.
SUSPECT, PROBABLY_LOST = -0.1, 0.4
# The score that earns a warning, once the features that were found are taken out of y. A few in a
# hundred fits to pure noise reach it, and fewer of those to clear signals.
_LOST = 0.3
# A fit is cleared if it leaves less than this share of the variance, or of what the lasso leaves.
_LEAST_SHARE, _LEAST_RATIO = 0.1, 0.85
# In wider data the lasso overfits, and dense supports cannot be recovered anyway.
_MOST_COLUMNS_PER_ROW = 10
_DENSE_TAU, _DENSE_WEIGHT, _MOST_DENSE_EVIDENCE, _MOST_ROWS = 100.0, 0.06, 6.0, 1500
# The log volume that the columns span, over that of independent ones.
_LEAST_VOLUME = 0.5


@dataclass(frozen=True)
class LossCheck:
    kernel: Kernel
    pilot: Pilot

    def score(self, variance: float) -> float:
        """The log of a fit's noise variance over the lasso's, raised if y looks free of noise."""
        if self._is_cleared(variance):
            return -math.inf
        return math.log(variance / self.pilot.gcv_variance) + _DENSE_WEIGHT * self._evidence_in_y

    def is_lost(self, variance: float, found: Ints) -> bool:
        if self._is_cleared(variance):
            return False
        ratio = math.log(variance / self.pilot.gcv_variance)
        # With few rows the lasso's estimate is rough, and the bar is higher.
        threshold = _LOST * max(100 / self.kernel.dof, 1.0) ** 1.5
        evidence = self._dense_evidence(found) if len(found) else self._evidence_in_y
        return ratio + _DENSE_WEIGHT * evidence >= threshold

    def _is_cleared(self, variance: float) -> bool:
        response, dof = self.kernel.problem.response, self.kernel.dof
        total = float(response @ response) / dof
        least = max(_LEAST_SHARE * total, _LEAST_RATIO * self.pilot.gcv_variance)
        wide = 1 < self.kernel.log_posterior.n_features / dof <= _MOST_COLUMNS_PER_ROW
        return variance <= least or not wide or dof < 30 or not response.any()

    @lazy
    def _evidence_in_y(self) -> float:
        return self._dense_evidence(np.empty(0, dtype=np.int64))

    def _dense_evidence(self, found: Ints) -> float:
        """The log likelihood of many small effects and little noise, against noise alone.

        It is of what the `found` columns leave; and -inf for columns that span few directions,
        such as copies or spectra, among which signals cannot hide.
        """
        problem, n_features = self.kernel.problem, self.kernel.log_posterior.n_features
        if len(problem.response) > _MOST_ROWS:
            return 0.0
        axes, dof = np.linalg.qr(problem.columns.take(found).T)[0], self.kernel.dof - len(found)
        columns, response = (
            part - part @ axes @ axes.T
            for part in (problem.columns.take(slice(n_features)), problem.response)
        )
        strength = _DENSE_TAU * self.kernel.dof / n_features
        root = linalg.cholesky(np.eye(len(response)) + strength * (columns.T @ columns), lower=True)
        log_volume = float(np.log(root.diagonal()).sum())
        if log_volume < _LEAST_VOLUME * 0.5 * dof * math.log(_DENSE_TAU) or not response.any():
            return -math.inf
        whitened = linalg.solve_triangular(root, response, lower=True)
        misfit = 0.5 * dof * math.log(whitened @ whitened / (response @ response))
        return min(-log_volume - misfit, _MOST_DENSE_EVIDENCE)
