"""The training range of each feature, and new values that lie far outside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._data.messages import labelled, listed, warn
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, unsparse

# A warning is given for values that lie more than the range's width outside it, and that move a
# prediction by more than this many predictive standard deviations.
WILD_SHIFT = 3.0


@dataclass(frozen=True)
class Ranges:
    """The least and greatest training value of each feature whose coefficient is not zero."""

    features: Ints
    lows: Floats
    highs: Floats
    usual_sd: float  # a typical predictive standard deviation within the ranges

    @classmethod
    def of(cls, data: TrainingData, coef: Floats, usual_sd: float) -> "Ranges":
        # A handful of rows says little about a range.
        features = np.flatnonzero(coef * (np.count_nonzero(data.rows.weights) >= 10))
        lows, highs = np.empty((2, len(features)))
        for block in blocks(len(features), len(data.y)):
            part = unsparse(data.X[:, features[block]][data.rows.present])
            lows[block], highs[block] = part.min(axis=0), part.max(axis=0)
        return cls(features, lows, highs, usual_sd)

    def warn_if_wild(self, X: Matrix, coef: Floats, labels: list[Any] | None, remedy: str) -> bool:
        """Warn if values far outside the ranges move a prediction much, and return whether so.

        `remedy` is the advice that ends the warning.
        """
        widths = self.highs - self.lows
        least, most = (
            dense(ends).ravel()[self.features] for ends in (X.min(axis=0), X.max(axis=0))
        )
        far = np.flatnonzero((least < self.lows - widths) | (most > self.highs + widths))
        if not len(far):
            return False
        features, wild, blame = self.features[far], [], np.zeros(len(far))
        for block in blocks(X.shape[0], len(far)):
            values = dense(X[block][:, features])
            excess = values - np.clip(values, self.lows[far], self.highs[far])
            shifts = np.where(np.abs(excess) > widths[far], excess, 0.0) * coef[features]
            moved = np.abs(shifts.sum(axis=1)) > WILD_SHIFT * self.usual_sd
            if moved.any():
                # Effects can cancel, as in a spectrum, so the total over all features must be large
                # too.
                outside = dense(X[block][moved][:, self.features])
                outside = outside - np.clip(outside, self.lows, self.highs)
                moved[moved] = np.abs(outside @ coef[self.features]) > WILD_SHIFT * self.usual_sd
            wild += (block.start + np.flatnonzero(moved)).tolist()
            blame = np.maximum(blame, np.abs(shifts[moved]).max(axis=0, initial=0.0))
        if wild:
            order = np.argsort(-blame, kind="stable")
            culprits = features[order[blame[order] >= min(blame.max(), self.usual_sd)]]
            warn(
                f"X has values far beyond the training range in {listed('row', wild)} "
                f"({labelled('column', culprits, labels)}). They move the prediction by more "
                f"than {WILD_SHIFT:g} predictive standard deviations, on no evidence from the "
                f"training data. {remedy}"
            )
        return bool(wild)


@dataclass(frozen=True)
class Line:
    """A model that is linear in X, with the ranges on which it was fitted."""

    coef: Floats
    intercept: float
    ranges: Ranges

    def warn_if_wild(self, X: Matrix, labels: list[Any] | None) -> bool:
        remedy = "Check those values, or set linear=False, which clips them."
        return self.ranges.warn_if_wild(X, self.coef, labels, remedy)
