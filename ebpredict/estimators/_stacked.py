"""What the three CV estimators share: one sequence of fitting, whatever the outcome."""

from dataclasses import replace
from typing import Any, Generic, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.profile import Profile
from ebpredict._data.messages import warn
from ebpredict._data.parameters import check_flag, seed_sequence
from ebpredict._data.rows.folds import Folds, rows_needed
from ebpredict._data.rows.splitters import leakage_notes
from ebpredict._ensemble.task import Task
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, blocks, evenly_spaced
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.base import Fit, Outcome
from ebpredict.estimators._explaining import MOST_ROWS, Explaining, population_sample

# The summary's effects work in several copies of their rows, so very wide data give fewer.
_MOST_CELLS, _FEWEST_ROWS = 2**22, 100


class StackedEstimator(Explaining, Generic[Fit]):
    """A subclass checks its own kind of y, and keeps what it needs in order to predict."""

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any) -> Self:
        with self._all_or_nothing():
            linear, verbose = check_flag("linear", self.linear), check_flag("verbose", self.verbose)
            fold_seed, seed = seed_sequence(self.random_state).spawn(2)
            outcome = self._check_outcome(X, y, sample_weight, groups, **metadata)
            folds, fold_notes = outcome.split(
                self.cv, (X, y, groups), np.random.default_rng(fold_seed)
            )
            filled = outcome.filled
            counts, population = (
                np.bincount(folds.sources, weights).astype(np.float64)
                for weights in (folds.data.rows.weights, folds.account.population)
            )
            loadings = self._learn_factor_model(outcome.data.with_weights(counts), filled)
            folds = folds._replace(data=replace(folds.data, loadings=loadings))
            shared = {"tol": self.tol, "n_draws": self.n_draws, "n_jobs": self.n_jobs}
            task, notes = outcome.make_task(folds, shared, linear=linear)
            task = self._with_confounders(task, folds, filled)
            if folds.are_runs:
                self._report.actions.append(
                    "Neighbouring rows are alike in both X and y, as in a time series, so each "
                    "fold is a run of consecutive rows."
                )
            with Progress(verbose) as progress:
                fit = outcome.fit(task, folds, seed, progress)

            leaks = [] if folds.are_ours else leakage_notes(folds.splits, folds.account)
            notes += fold_notes + leaks + fit.notes
            self.cv_results_ = fit.learner_table()
            self.weights_ = self.cv_results_["weight"].copy()
            self.diagnostics_ = fit.diagnostics() | {"notes": notes}
            self._keep_profile(fit, folds, outcome)
            self._adopt(fit, folds, outcome)
            self._report_on(filled, population)
            self._learn_typicality(filled.X, loadings)
            for note in notes:
                warn(note)
            for problem in fit.sampling_problems():
                warn(problem, ConvergenceWarning)
        return self

    def _with_confounders(self, task: Task, folds: Folds, filled: Filled) -> Task:
        data = task.reference.own_data(task.data)
        # The smallest fold must keep most of its rows for the noise.
        sizes = [folds.account.observations[train].sum() for train, _ in folds.splits]
        most = (min(sizes, default=np.inf) - rows_needed(data)) / 3
        missing = None if filled.missing is None else filled.missing[folds.sources]
        found = self._adjusted(data, task.account, task.responses, missing, most)
        return replace(task, data=replace(task.data, confounders=found))

    def _keep_profile(self, fit: Fit, folds: Folds, outcome: Outcome[Fit]) -> None:
        layout, transforms = self._encoder.table.layout, fit.task.transforms
        owns = [learner.own_data(folds.data) for learner in fit.task.learners]
        used = np.unique(np.concatenate([part for d in owns for part in (d.candidates, d.forced)]))
        used, asinh = used[used < layout.n_values], None if transforms is None else transforms.asinh
        self._encoder.profile = Profile.of(outcome.filled, used, outcome.data.rows.weights, asinh)

    def _report_on(self, filled: Filled, weights: Floats) -> None:
        """Work out the importances and the summary's findings, while the rows are at hand."""
        most = max(_MOST_CELLS // filled.X.shape[1], _FEWEST_ROWS)
        rows = evenly_spaced(population_sample(weights), most)
        self._report.findings = self._find(self._as_new(filled, rows))
        chosen = evenly_spaced(np.flatnonzero(weights), MOST_ROWS)
        sums, unit = np.zeros((2, 1, 1)), 0.0
        for rows in (chosen[block] for block in blocks(len(chosen), filled.X.shape[1], 64)):
            values = self._contributions(self._as_new(filled, rows))[0]
            unit = unit or float(np.abs(values).max())
            values /= unit or 1.0
            sums = sums + [np.tensordot(weights[rows], values**k, 1) for k in (1, 2)]
        means, squares = sums / weights[chosen].sum()
        sizes = np.sqrt((squares - means**2).clip(0)).sum(axis=1)
        sizes += not sizes.any()
        self.feature_importances_ = sizes / sizes.sum()
        # A linear model's typical row is the mean row, so its terms are centred already.
        self._report.mean_contributions = 0.0 if self._components.lines else unit * means

    def _selections_by_output(self) -> list[Selection]:
        return self._report.selections

    def _selection(self) -> Selection:
        return self._report.selections[0]

    def _check_outcome(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any
    ) -> Outcome[Fit]:
        raise NotImplementedError

    def _adopt(self, fit: Fit, folds: Folds, outcome: Any) -> None:
        """Set the fitted attributes that are the subclass's own."""
        raise NotImplementedError
