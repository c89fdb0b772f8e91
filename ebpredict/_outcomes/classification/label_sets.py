"""Sets of labels: the likeliest one, and every other whose probability reaches a bar."""

from dataclasses import dataclass

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints

# The model's own probabilities count like this many rows beside the labels that were held out.
# They decide the coverages that are too high for those rows to show.
_TRUST = 30.0


@dataclass(frozen=True)
class LabelSets:
    thresholds: Floats  # ascending
    misses: Floats  # the share of rows whose label is lost if the bar is just above each of those

    @classmethod
    def learn(cls, said: Floats, labels: Ints, weights: Floats, n_judged: float) -> "LabelSets":
        """`said` has the shape (entries, classes), and `n_judged` rows' worth was held out."""
        observed = np.eye(said.shape[1])[labels]
        masses = (n_judged * observed + _TRUST * said) / (n_judged + _TRUST)
        masses *= weights[:, None] / weights.sum()
        others = np.arange(said.shape[1]) != said.argmax(axis=1)[:, None]
        order = np.argsort(said[others], kind="stable")
        return cls(said[others][order], np.cumsum(masses[others][order]))

    def __call__(self, said: Floats, coverage: float) -> np.ndarray:
        affordable = np.searchsorted(self.misses, 1 - coverage, side="right")
        # Below the lowest bar, a label's own probability says what losing it costs.
        threshold = np.append(self.thresholds, np.inf)[affordable]
        if not affordable:
            threshold = min(threshold, (1 - coverage) / (said.shape[1] - 1))
        return (said >= threshold * (1 - 1e-9)) | (
            np.arange(said.shape[1]) == said.argmax(axis=1)[:, None]
        )
