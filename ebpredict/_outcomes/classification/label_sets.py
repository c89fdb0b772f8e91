"""Prediction sets: the most probable label, and any whose probability reaches its own threshold."""

from dataclasses import dataclass

import numpy as np

from ebpredict._numerics.arrays import Floats, reciprocal

# The model's own probabilities count like this many rows of a class, beside those held out.
# They decide the coverages that are too high for those rows to show.
_PRIOR_ROWS = 15.0
# A step in the misses would show one row's label and weight, so each run of this many thresholds
# shares its misses in proportion to their probabilities.
_RUN = 10


@dataclass(frozen=True)
class LabelSets:
    thresholds: Floats  # ascending
    misses: Floats  # the share of the class that a threshold just above each of those would miss

    @classmethod
    def learn(
        cls, probs: Floats, label: int, has_it: np.ndarray, weights: Floats, n_held_out: float
    ) -> "LabelSets":
        """Tabulate one class's miss rate at each threshold, from out-of-fold probabilities.

        `probs` has the shape (rows, classes), and the class's rows count as `n_held_out`.
        """
        others, probs = probs.argmax(axis=1) != label, probs[:, label]
        observed, expected = (weights * each / (weights @ each or 1.0) for each in (has_it, probs))
        masses = (n_held_out * observed + _PRIOR_ROWS * expected) / (n_held_out + _PRIOR_ROWS)
        order = np.argsort(probs[others], kind="stable")
        thresholds, runs = probs[others][order], np.arange(len(order)) // _RUN
        runs = np.minimum(runs, max(len(order) // _RUN - 1, 0))
        shares = thresholds * reciprocal(np.bincount(runs, thresholds).astype(np.float64))[runs]
        return cls(thresholds, np.cumsum(shares * np.bincount(runs, masses[others][order])[runs]))

    def threshold(self, coverage: float, n_classes: int) -> float:
        affordable = np.searchsorted(self.misses, 1 - coverage, side="right")
        threshold = float(np.append(self.thresholds, np.inf)[affordable])
        # If even the lowest threshold misses too much, trust the probabilities: K - 1 labels, each
        # below (1 - coverage) / (K - 1), cannot miss more than 1 - coverage.
        return threshold if affordable else min(threshold, (1 - coverage) / (n_classes - 1))
