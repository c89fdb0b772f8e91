"""A check for fits that have missed many signals.

With about one signal for every four rows, a configuration gains little probability until it has
nearly all of them. Chains that start elsewhere agree on a poor mode, so comparing them shows
nothing. The check compares the fit's noise variance with what the lasso and a ridge model leave.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ebpredict._model.pilot import Pilot
from ebpredict._numerics.arrays import Ints
from ebpredict._numerics.lazy import lazy
from ebpredict._sampler.kernel import Kernel

# These scores set off a short search for better starts, and the longest search. In simulations,
# nearly all fits that missed signals passed the first, and 1% of fits to pure noise the second.
SUSPECT, PROBABLY_LOST = -0.1, 0.4
# This score gives a warning, once the features that were found are projected out of y. A few in a
# hundred fits to pure noise reach it, and fewer of those to clear signals.
_LOST = 0.3
# A fit passes if it leaves less than these shares of y's variance, or of the lasso's noise
# estimate.
_LEAST_SHARE, _LEAST_RATIO = 0.1, 0.85
# In wider data the lasso overfits, and dense supports cannot be recovered anyway.
_MOST_COLUMNS_PER_ROW = 10
_DENSE_TAU, _DENSE_WEIGHT, _MOST_DENSE_EVIDENCE, _MOST_ROWS = 100.0, 0.06, 6.0, 1500
# The ridge model is tried only if the columns' log volume is this share of that of independent
# ones.
_LEAST_VOLUME = 0.5


@dataclass(frozen=True)
class LossCheck:
    kernel: Kernel
    pilot: Pilot

    def score(self, variance: float) -> float:
        """Return a score for missed signals, given a fit's noise `variance`.

        It is log(variance / the lasso's estimate) + _DENSE_WEIGHT × the ridge model's log
        likelihood ratio, or -inf if the fit passes outright.
        """
        if self._is_cleared(variance):
            return -math.inf
        return math.log(variance / self.pilot.gcv_variance) + _DENSE_WEIGHT * self._evidence_in_y

    def is_lost(self, variance: float, found: Ints) -> bool:
        """Return whether a fit with the columns `found` has probably missed signals."""
        if self._is_cleared(variance):
            return False
        ratio = math.log(variance / self.pilot.gcv_variance)
        # With few rows the lasso's estimate is rough, so the threshold is higher.
        threshold = _LOST * max(100 / self.kernel.dof, 1.0) ** 1.5
        evidence = self._dense_evidence(found) if len(found) else self._evidence_in_y
        return ratio + _DENSE_WEIGHT * evidence >= threshold

    def _is_cleared(self, variance: float) -> bool:
        """Return whether the fit leaves little noise, or the data's shape rules out the check."""
        response, dof = self.kernel.problem.response, self.kernel.dof
        total = float(response @ response) / dof
        least = max(_LEAST_SHARE * total, _LEAST_RATIO * self.pilot.gcv_variance)
        wide = 1 < self.kernel.log_posterior.n_features / dof <= _MOST_COLUMNS_PER_ROW
        return variance <= least or not wide or dof < 30 or not response.any()

    @lazy
    def _evidence_in_y(self) -> float:
        return self._dense_evidence(np.empty(0, dtype=np.int64))

    def _dense_evidence(self, found: Ints) -> float:
        """Return the log likelihood ratio of many small effects and little noise, to noise alone.

        The `found` columns are projected out first. The result is -inf if the columns span few
        directions, as duplicates and spectra do, since signals cannot hide among those.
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
