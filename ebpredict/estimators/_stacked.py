"""What the three CV estimators share: one sequence of fitting, whatever the outcome."""

from dataclasses import replace
from typing import Any, Generic, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ebpredict._data.columns.sources import CompleteRows
from ebpredict._data.messages import warn
from ebpredict._data.parameters import check_flag, seed_sequence
from ebpredict._data.rows.folds import Folds
from ebpredict._data.rows.splitters import leakage_notes
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.base import Fit, Outcome
from ebpredict.estimators._base import Estimator


class StackedEstimator(Estimator, Generic[Fit]):
    """A subclass checks its own kind of y, and keeps what it needs in order to predict."""

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any) -> Self:
        with self._all_or_nothing():
            linear, verbose = check_flag("linear", self.linear), check_flag("verbose", self.verbose)
            fold_seed, seed = seed_sequence(self.random_state).spawn(2)
            outcome = self._check_outcome(X, y, sample_weight, groups, **metadata)
            folds, fold_notes = outcome.split(
                self.cv, (X, y, groups), np.random.default_rng(fold_seed)
            )
            shared = {"tol": self.tol, "n_jobs": self.n_jobs}
            task, notes = outcome.make_task(folds, shared, linear=linear)
            with Progress(verbose) as progress:
                fit = outcome.fit(task, folds, seed, progress)

            leaks = [] if folds.are_ours else leakage_notes(folds.splits, folds.account)
            notes += fold_notes + leaks + fit.notes
            self.cv_results_ = fit.learner_table()
            self.weights_ = self.cv_results_["weight"].copy()
            self.diagnostics_ = fit.diagnostics() | {"notes": notes}
            self._keep_rows(fit, folds)
            self._adopt(fit, folds, outcome)
            for note in notes:
                warn(note)
            for problem in fit.sampling_problems():
                warn(problem, ConvergenceWarning)
        return self

    def _keep_rows(self, fit: Fit, folds: Folds) -> None:
        """Keep what the ensemble of a complete table needs in order to fill new rows' gaps."""
        if self._table.source is None:
            owns = [learner.own_data(folds.data) for learner in fit.task.learners]
            used = np.unique(
                np.concatenate([part for d in owns for part in (d.candidates, d.forced)])
            )
            rows = replace(folds.data.rows, weights=folds.account.population)
            found = CompleteRows.of(
                folds.data.X, fit.stacked.X, self._table.layout.numeric(used), rows
            )
            self._table = replace(self._table, source=found)

    def _check_outcome(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any
    ) -> Outcome[Fit]:
        raise NotImplementedError

    def _adopt(self, fit: Fit, folds: Folds, outcome: Any) -> None:
        """Set the fitted attributes that are the subclass's own."""
        raise NotImplementedError
