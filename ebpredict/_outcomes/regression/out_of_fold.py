"""The out-of-fold predictive distributions of a number."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ebpredict._ensemble.stacking import OutOfFold, stack_allowing_sparse_truth
from ebpredict._ensemble.task import Task
from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._outcomes.regression.bounded import BoundCalibration
from ebpredict._outcomes.regression.population import PopulationShift
from ebpredict._outcomes.regression.scale import ResponseScale
from ebpredict._outcomes.regression.student import StudentCalibration

_CRPS_LEVELS = (np.arange(100) + 0.5) / 100


@dataclass(frozen=True)
class OutOfFoldPredictive:
    """A Student t for the encoded y of each held-out row.

    The row's own fold had no part in its stacking weights or its calibration.
    """

    rows: Ints
    means: Floats
    scales: Floats
    dofs: Floats
    scale: ResponseScale | None

    @classmethod
    def of(
        cls,
        entries: OutOfFold | None,
        task: Task,
        scale: ResponseScale | None = None,
    ) -> "OutOfFoldPredictive":
        if entries is None:
            return cls(np.empty(0, dtype=np.int64), np.empty(0), np.empty(0), np.empty(0), scale)
        means, scales, dofs = np.empty((3, len(entries.rows)))
        for own, rest in entries.by_fold():
            others = entries.take(rest).scored()
            stack = stack_allowing_sparse_truth(others, task.learners)
            shift = PopulationShift.learn(others, stack, task)
            fold, others = shift.of_entries(entries.take(own)), others and shift.of_entries(others)
            student, (errors, stds) = (
                StudentCalibration.learn(others, stack),
                fold.stacked(stack),
            )
            means[own] = entries.observed[own] + errors
            scales[own], dofs[own] = student.scale * stds, student.dof
            if scale is not None:
                calibration = BoundCalibration.learn(others, stack, student, scale)
                means[own], scales[own] = calibration(means[own], scales[own])
                dofs[own] = calibration.dof
        return cls(entries.rows, means, scales, dofs, scale)

    def predictions(self) -> Floats:
        """Return the means of y itself."""
        found = self.means.copy()
        if self.scale is not None:
            for dof in np.unique(self.dofs):
                own = self.dofs == dof
                found[own] = self.scale.moments(self.means[own], self.scales[own], float(dof))[0]
        return found

    def intervals(self, coverage: float) -> Floats:
        steps = np.outer(stdtrit(self.dofs, (1 - coverage) / 2), [1, -1])
        return self._decoded(slice(None), steps)

    def crps(self, y: Floats) -> Floats:
        """Return each entry's continuous ranked probability score: twice its mean pinball loss."""
        scores = np.empty(len(self.rows))
        for block in blocks(len(scores), len(_CRPS_LEVELS)):
            misses = y[self.rows[block], None] - self._grid(block)
            scores[block] = 2 * np.mean(misses * (_CRPS_LEVELS - (misses < 0)), axis=1)
        return scores

    def distances(self, other: "OutOfFoldPredictive") -> Floats:
        """Return each entry's Cramér distance, the integral of the squared gap between two CDFs."""
        found, signs = np.empty(len(self.rows)), np.repeat([1, -1], len(_CRPS_LEVELS))
        for block in blocks(len(found), len(signs)):
            values = np.hstack([own._grid(block) for own in (self, other)])
            order = np.argsort(values, axis=1, kind="stable")
            gaps = np.cumsum(signs[order], axis=1)[:, :-1] / len(_CRPS_LEVELS)
            found[block] = np.sum(gaps**2 * np.diff(np.take_along_axis(values, order, 1)), axis=1)
        return found

    def _grid(self, entries: slice) -> Floats:
        dofs, places = np.unique(self.dofs[entries], return_inverse=True)
        return self._decoded(entries, stdtrit(dofs[:, None], _CRPS_LEVELS)[places])

    def _decoded(self, entries: slice, steps: Floats) -> Floats:
        values = self.means[entries, None] + self.scales[entries, None] * steps
        return values if self.scale is None else self.scale.decode(values)
