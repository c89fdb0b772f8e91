"""Prediction sets: the most probable label, and any whose probability reaches a threshold."""

from dataclasses import dataclass

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints, reciprocal

# The model's own probabilities count like this many rows beside the labels that were held out.
# They decide the coverages that are too high for those rows to show.
_PRIOR_ROWS = 30.0
# A step in the misses would show one row's label and weight, so each run of this many thresholds
# shares its misses in proportion to their probabilities.
_RUN = 10


@dataclass(frozen=True)
class LabelSets:
    thresholds: Floats  # ascending
    misses: Floats  # the share of true labels that a threshold just above each of those would miss

    @classmethod
    def learn(cls, probs: Floats, labels: Ints, weights: Floats, n_held_out: float) -> "LabelSets":
        """Tabulate the miss rate of each threshold, from out-of-fold probabilities.

        `probs` has the shape (rows, classes), and its rows count as `n_held_out` observations.
        """
        observed = np.eye(probs.shape[1])[labels]
        masses = (n_held_out * observed + _PRIOR_ROWS * probs) / (n_held_out + _PRIOR_ROWS)
        masses *= weights[:, None] / weights.sum()
        others = np.arange(probs.shape[1]) != probs.argmax(axis=1)[:, None]
        order = np.argsort(probs[others], kind="stable")
        thresholds, runs = probs[others][order], np.arange(len(order)) // _RUN
        runs = np.minimum(runs, max(len(order) // _RUN - 1, 0))
        shares = thresholds * reciprocal(np.bincount(runs, thresholds).astype(np.float64))[runs]
        return cls(thresholds, np.cumsum(shares * np.bincount(runs, masses[others][order])[runs]))

    def __call__(self, probs: Floats, coverage: float) -> np.ndarray:
        affordable = np.searchsorted(self.misses, 1 - coverage, side="right")
        # If even the lowest threshold misses too much, trust the probabilities: K - 1 labels, each
        # below (1 - coverage) / (K - 1), cannot miss more than 1 - coverage.
        threshold = np.append(self.thresholds, np.inf)[affordable]
        if not affordable:
            threshold = min(threshold, (1 - coverage) / (probs.shape[1] - 1))
        return (probs >= threshold * (1 - 1e-9)) | (
            np.arange(probs.shape[1]) == probs.argmax(axis=1)[:, None]
        )
