"""The result of fitting the ensemble to censored times, and its out-of-fold concordance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._censoring.concordance import concordance, pair_sums
from ebpredict._data.rows.assignment import Fold
from ebpredict._data.targets.times import FollowUp
from ebpredict._ensemble import report
from ebpredict._ensemble.stacking import per_entry
from ebpredict._ensemble.task import Task
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.weighted import column_moments
from ebpredict._outcomes.regression.fit import RegressionFit
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict._outcomes.survival.strata import stratum_means

# The risks' share of noise is measured on at most this many rows.
_MOST_ROWS = 200


@dataclass(frozen=True)
class SurvivalFit:
    regression: RegressionFit  # of the normal scores
    model: SurvivalModel
    follow_up: FollowUp
    codes: Ints  # of each row's stratum
    folds: list[Fold]
    risks: Floats  # for each time that a row was held out
    notes: list[str]

    @property
    def task(self) -> Task:
        return self.regression.task

    @property
    def n_features(self) -> int:
        """The number of encoded columns, which the strata's indicators follow."""
        return self.task.data.X.shape[1] - len(self.model.baselines) + 1

    def selections(self) -> list[Selection]:
        found = self.regression.selection
        return [replace(found, sets=[own[own < self.n_features] for own in found.sets])]

    def learner_table(self) -> dict[str, Any]:
        return self.regression.learner_table()

    def diagnostics(self) -> dict[str, Any]:
        events = {"n_events": float(self.task.account.seen @ self.follow_up.events)}
        return report.diagnostics(self.regression.ensemble) | self._concordance() | events

    def sampling_problems(self) -> list[str]:
        return report.sampling_problems(self.regression.ensemble)

    def _concordance(self) -> dict[str, float]:
        """Return the out-of-fold concordance within strata, and its gain on the forced columns'."""
        data, account, rows = self.task.data, self.task.account, self.regression.held_out.rows
        entries, counts = self.follow_up.take(rows), per_entry(account.population, rows)
        # A unit stands for several only if it is a row of separate, identical observations.
        units, sizes = account.units, np.ones(account.units.max() + 1)
        if data.rows.groups is None:
            sizes = np.maximum(np.bincount(units, account.seen), 1.0)
        sums, theirs = (
            pair_sums(entries, own, counts, self.codes[rows])
            for own in (self.risks, self._forced_risks())
        )
        value, error = concordance(sums, units[rows], sizes)
        gain, gain_error = concordance(sums - theirs * [[1], [0]], units[rows], sizes)
        if not len(self.model.covariates.columns):
            # Few events can all rank high by chance, which the jackknife does not see. Under
            # chance, each event's rank is uniform.
            gain_error = max(
                gain_error,
                1 / np.sqrt(12 * max(per_entry(account.seen, rows) @ entries.events, 1.0)),
            )
        inflation = self._error_inflation()
        return {
            "cv_concordance": value,
            "cv_concordance_error": error * inflation,
            "cv_gain": gain,
            "cv_gain_error": float(gain_error * inflation),
        }

    def _error_inflation(self) -> float:
        """Return the factor on the jackknife's error for the folds' dependence on each other.

        A row's outcome also moves the risks of the rows in other folds, which the jackknife takes
        as fixed. That doubles the variance if the risks are all noise, and adds nothing if they are
        certain. Their share of noise is taken as posterior variance over that plus their own.
        """
        data, ensemble = self.task.data, self.model.ensemble
        rows = np.flatnonzero(data.rows.weights)
        rows = rows[:: -(-len(rows) // _MOST_ROWS)]
        X, weights = data.X[rows], data.rows.weights[rows]
        uncertainty = np.average(ensemble.stds(X, None, noise=False)[:, 0] ** 2, weights=weights)
        spread = column_moments(ensemble.means(X), weights)[1].item()
        return float(np.sqrt(1 + uncertainty / (uncertainty + spread**2)))

    def _forced_risks(self) -> Floats:
        """Return out-of-fold risks from least squares on the forced columns, or 0 if none."""
        data, weights, found = self.task.data, self.task.account.observations, [np.empty(0)]
        X = self.model.covariates(data.X)
        for train, test in self.folds:
            centred = X - stratum_means(X, weights, self.codes, train)[self.codes]
            roots = np.sqrt(weights[train])
            coefs = np.linalg.lstsq(
                roots[:, None] * centred[train], roots * data.y[train], rcond=1e-9
            )
            found.append(centred[test] @ coefs[0])
        return np.concatenate(found)
