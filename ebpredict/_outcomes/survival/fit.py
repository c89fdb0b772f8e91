"""The result of fitting the ensemble to censored times, and its out-of-fold concordance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._censoring.concordance import concordance, pair_sums
from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.groups import several_groups
from ebpredict._data.targets.times import FollowUp
from ebpredict._ensemble import report
from ebpredict._ensemble.task import Task
from ebpredict._numerics.arrays import Floats, dense, reciprocal
from ebpredict._outcomes.regression.fit import RegressionFit
from ebpredict._outcomes.survival.model import SurvivalModel


@dataclass(frozen=True)
class SurvivalFit:
    regression: RegressionFit  # of the normal scores
    model: SurvivalModel
    follow_up: FollowUp
    folds: list[Fold]
    risks: Floats  # for each time that a row was held out
    notes: list[str]

    @property
    def task(self) -> Task:
        return self.regression.task

    def learner_table(self) -> dict[str, Any]:
        return self.regression.learner_table()

    def inclusion_probabilities(self) -> Floats:
        return self.regression.inclusion_probabilities()

    def diagnostics(self) -> dict[str, Any]:
        events = {"n_events": float(self.model.baseline.events.sum())}
        return report.diagnostics(self.regression.ensemble) | self._concordance() | events

    def sampling_problems(self) -> list[str]:
        found = report.sampling_problems(self.regression.ensemble)
        return [f"In the learner {name!r}: {text}" for name, text in found]

    def _concordance(self) -> dict[str, float]:
        """Return the out-of-fold concordance, and its gain on that of the forced columns alone."""
        data, rows = self.task.data, self.regression.held_out.rows
        entries, counts = self.follow_up.take(rows), self.task.held_out_counts(rows)
        units, sizes = several_groups(data), np.ones(len(data.y))
        if units is None:
            units = label_duplicates(data.X, data.y, np.arange(len(data.y)))
            sizes = np.maximum(np.bincount(units, self.task.counts), 1.0)
        sums, theirs = (
            pair_sums(entries, own, counts) for own in (self.risks, self._forced_risks())
        )
        value, error = concordance(sums, units[rows], sizes)
        gain, gain_error = concordance(sums - theirs * [[1], [0]], units[rows], sizes)
        if not len(data.forced):
            # Few events can all rank high by chance, which the jackknife does not see. Under
            # chance, each event's rank is uniform.
            gain_error = max(gain_error, 1 / np.sqrt(12 * max(counts @ entries.events, 1.0)))
        return {
            "cv_concordance": value,
            "cv_concordance_error": error,
            "cv_gain": gain,
            "cv_gain_error": float(gain_error),
        }

    def _forced_risks(self) -> Floats:
        """Return out-of-fold risks from least squares on the forced columns, or 0 if none."""
        data, weights, found = self.task.data, self.task.counts, [np.empty(0)]
        X = dense(data.X[:, data.forced])
        X = X * reciprocal(np.ptp(X, axis=0))
        for train, test in self.folds:
            centred = X - np.average(X[train], axis=0, weights=weights[train])
            roots = np.sqrt(weights[train])
            coefs = np.linalg.lstsq(
                roots[:, None] * centred[train], roots * data.y[train], rcond=1e-9
            )
            found.append(centred[test] @ coefs[0])
        return np.concatenate(found)
