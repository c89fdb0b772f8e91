"""Learning the stack, its calibration and the probit's weight from out-of-fold predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebpredict._ensemble.stacking import OutOfFold, Stack, stack_by_least_squares
from ebpredict._ensemble.task import Task
from ebpredict._numerics.arrays import Floats, Ints, reciprocal
from ebpredict._outcomes.classification.calibration import SoftmaxCalibration, pool_weight
from ebpredict._outcomes.classification.model import for_all, probit_scores


@dataclass(frozen=True)
class ClassPredictions:
    """The out-of-fold predictions for all classes, one for each time that a row is held out."""

    task: Task  # its last learner is the probit
    stacked: list[OutOfFold]  # of the other learners, for each indicator; empty with no folds
    rows: Ints
    counts: Floats  # all 0 unless two classes were held out
    probit_scores: Floats  # (entries, classes)
    n_sure: Floats  # (entries, indicators), of the probit

    @classmethod
    def of(cls, task: Task, runs: Sequence[OutOfFold] | None) -> "ClassPredictions":
        if runs is None:
            nothing = np.empty((0, len(class_shares(task))))
            return cls(task, [], np.empty(0, dtype=np.int64), np.empty(0), nothing, nothing)
        rows, counts = runs[0].rows, runs[0].counts
        return cls(
            task,
            [run.of_learners(slice(-1)) for run in runs],
            rows,
            counts * (len(np.unique(task.data.y[rows[counts > 0]])) > 1),
            probit_scores(
                np.column_stack([run.predictions[:, -1] for run in runs]), task.is_linear
            ),
            np.column_stack([run.n_sure[:, -1] for run in runs]),
        )

    def take(self, entries: np.ndarray) -> "ClassPredictions":
        arrays = (self.rows, self.counts, self.probit_scores, self.n_sure)
        stacked = [own.take(entries) for own in self.stacked]
        return ClassPredictions(self.task, stacked, *(array[entries] for array in arrays))

    @property
    def labels(self) -> Ints:
        return self.task.data.y[self.rows].astype(np.int64)

    @property
    def shrinkages(self) -> Floats:
        return self.task.data.rows.shrinkages[self.rows, None]

    def calibrate(self) -> tuple[Stack, SoftmaxCalibration]:
        """Return the stack and its calibration; or their priors, unless there are two classes."""
        shares = class_shares(self.task)
        if not self._has_two_classes:
            return Stack.even(self.task.learners[:-1]), SoftmaxCalibration.prior(shares)
        # The classes share their weights, as each alone has too few rows to learn them.
        stack = stack_by_least_squares(OutOfFold.joining(self.stacked))
        means, stds = self._moments(stack)
        given, counts = None if self.task.is_linear else stds, self._stratified_counts()
        return stack, SoftmaxCalibration.learn(
            means, given, self.labels, counts, shares, self.shrinkages
        )

    def probit_weight(
        self, stack: Stack, calibration: SoftmaxCalibration, prior_odds: float
    ) -> float:
        """Return the probit's weight in the pool with that calibrated stack."""
        if not self._has_two_classes:
            return prior_odds / (1 + prior_odds)
        scores = self.shrinkages * [calibration.scores(*self._moments(stack)), self.probit_scores]
        return pool_weight(scores[0], scores[1], self.labels, self._stratified_counts(), prior_odds)

    def mean_prior_odds(self) -> float:
        """Return the mean of the probit's prior odds over the folds, or 1 if there are none."""
        if not len(self.rows):
            return 1.0
        firsts = np.unique(self.stacked[0].folds, return_index=True)[1]
        return float(np.mean([probit_prior_odds(own) for own in self.n_sure[firsts]]))

    def nested_scores(self) -> Floats:
        """Return each fold's pooled scores, with everything learnt from the other folds alone."""
        scores = np.empty(self.probit_scores.shape)
        for own, rest in self.stacked[0].by_fold() if self.stacked else ():
            fold, others = self.take(own), self.take(rest)
            stack, calibration = others.calibrate()
            weight = others.probit_weight(stack, calibration, fold.mean_prior_odds())
            calibrated = calibration.scores(*fold._moments(stack))
            scores[own] = (1 - weight) * calibrated + weight * fold.probit_scores
        return scores

    @property
    def _has_two_classes(self) -> bool:
        return len(np.unique(self.labels)) > 1

    def _stratified_counts(self) -> Floats:
        return stratified_counts(self.task, self.rows, self.counts)

    def _moments(self, stack: Stack) -> tuple[Floats, Floats]:
        """Return the stack's predicted indicators and their spreads, in a column per class."""
        errors, stds = np.array([own.stacked(stack) for own in self.stacked]).transpose(1, 2, 0)
        return for_all(self.task.responses.T[self.rows] + errors, 1.0), for_all(stds)


def probit_prior_odds(n_sure: Sequence[float] | Floats) -> float:
    """Return 1, plus the mean over the classes of the features of which the probit is sure.

    The folds cannot settle its weight alone, as with a fifth fewer rows they lose such features.
    """
    return 1 + float(np.nanmean(n_sure))


def class_shares(task: Task) -> Floats:
    totals = np.bincount(task.data.y.astype(np.int64), task.account.observations)
    return totals / totals.sum()


def stratified_counts(task: Task, rows: Ints, counts: Floats) -> Floats:
    """Rescale held-out rows' counts so that each class has its share of all the rows."""
    labels, shares = task.data.y[rows].astype(np.int64), class_shares(task)
    held_out = np.bincount(labels, counts, len(shares)).astype(np.float64)
    return counts * (counts.sum() * shares * reciprocal(held_out))[labels]
