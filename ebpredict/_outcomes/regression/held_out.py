"""Out-of-fold answers about a number."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ebpredict._ensemble.cross_validation import stack_from
from ebpredict._ensemble.members import Plan
from ebpredict._ensemble.stacking import OutOfFold
from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._outcomes.regression.bounded import BoundCalibration
from ebpredict._outcomes.regression.scale import ResponseScale
from ebpredict._outcomes.regression.student import StudentCalibration

_LEVELS = (np.arange(100) + 0.5) / 100


@dataclass(frozen=True)
class HeldOut:
    """A Student t for each time that a row was held out, on the response's scale if it has one.

    The entry's own fold had no part in the weights, the shape or the link.
    """

    rows: Ints
    means: Floats
    scales: Floats
    dofs: Floats
    scale: ResponseScale | None

    @classmethod
    def of(
        cls, entries: OutOfFold | None, plan: Plan, scale: ResponseScale | None = None
    ) -> "HeldOut":
        if entries is None:
            return cls(np.empty(0, dtype=np.int64), np.empty(0), np.empty(0), np.empty(0), scale)
        encoded, (means, scales, dofs) = plan.responses[0], np.empty((3, len(entries.rows)))
        for own, rest in entries.by_fold():
            others = entries.take(rest) if rest.any() else None
            stack = stack_from(others, plan)
            shape, (errors, unit) = (
                StudentCalibration.learn(others, stack),
                entries.take(own).blended(stack),
            )
            means[own] = encoded[entries.rows[own]] + errors
            scales[own], dofs[own] = shape.scale * unit, shape.dof
            if scale is not None:
                calibration = BoundCalibration.learn(others, stack, shape, scale, encoded)
                means[own], scales[own] = calibration(means[own], scales[own])
                dofs[own] = calibration.dof
        return cls(entries.rows, means, scales, dofs, scale)

    def predictions(self) -> Floats:
        found = self.means.copy()
        for dof in () if self.scale is None else np.unique(self.dofs):
            assert self.scale is not None
            own = self.dofs == dof
            found[own] = self.scale.moments(self.means[own], self.scales[own], float(dof))[0]
        return found

    def intervals(self, coverage: float) -> Floats:
        steps = np.outer(stdtrit(self.dofs, (1 - coverage) / 2), [1, -1])
        return self._decoded(slice(None), steps)

    def ranked_scores(self, y: Floats) -> Floats:
        """Each entry's continuous ranked probability score, from its quantiles."""
        dofs, places = np.unique(self.dofs, return_inverse=True)
        steps, scores = stdtrit(dofs[:, None], _LEVELS), np.empty(len(self.rows))
        for block in blocks(len(scores), len(_LEVELS)):
            misses = y[self.rows[block], None] - self._decoded(block, steps[places[block]])
            scores[block] = 2 * np.mean(misses * (_LEVELS - (misses < 0)), axis=1)
        return scores

    def _decoded(self, entries: slice, steps: Floats) -> Floats:
        values = self.means[entries, None] + self.scales[entries, None] * steps
        return values if self.scale is None else self.scale.decode(values)
