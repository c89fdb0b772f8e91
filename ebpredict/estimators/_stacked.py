"""What the three CV estimators share: one sequence of fitting, whatever the outcome."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.profile import Profile
from ebpredict._data.columns.sources import KeptRows, even_sample, population_sample
from ebpredict._data.messages import warn
from ebpredict._data.parameters import check_flag, seed_sequence
from ebpredict._data.rows.folds import Folds
from ebpredict._data.rows.splitters import leakage_notes
from ebpredict._explanation.findings import Findings
from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.base import Fit, Outcome
from ebpredict.estimators._explaining import Explaining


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
            shared = {"tol": self.tol, "n_draws": self.n_draws, "n_jobs": self.n_jobs}
            task, notes = outcome.make_task(folds, shared, linear=linear)
            with Progress(verbose) as progress:
                fit = outcome.fit(task, folds, seed, progress)

            leaks = [] if folds.are_ours else leakage_notes(folds.splits, folds.account)
            notes += fold_notes + leaks + fit.notes
            self.cv_results_ = fit.learner_table()
            self.weights_ = self.cv_results_["weight"].copy()
            self.diagnostics_ = fit.diagnostics() | {"notes": notes}
            self._keep_rows(fit, folds, outcome)
            self._adopt(fit, folds, outcome)
            for note in notes:
                warn(note)
            for problem in fit.sampling_problems():
                warn(problem, ConvergenceWarning)
        return self

    def _keep_rows(self, fit: Fit, folds: Folds, outcome: Outcome[Fit]) -> None:
        layout, transforms = self._table.layout, fit.task.transforms
        owns = [learner.own_data(folds.data) for learner in fit.task.learners]
        used = np.unique(np.concatenate([part for d in owns for part in (d.candidates, d.forced)]))
        used, asinh = used[used < layout.n_values], None if transforms is None else transforms.asinh
        self._profile = Profile.of(outcome.filled, used, outcome.data.rows.weights, asinh)
        rows = replace(folds.data.rows, weights=folds.account.population)
        kept = KeptRows.of(
            folds.data.X,
            fit.stacked.X,
            layout.numeric(used),
            rows,
            layout.gaps(outcome.filled.missing, folds.sources),
        )
        self._rows: KeptRows | None = kept
        if self._table.source is None:
            self._table = replace(self._table, source=kept)

    @property
    def feature_importances_(self) -> Floats:
        check_is_fitted(self)
        if self._rows is None:
            raise AttributeError(
                "This model is from before release 0.4.0. Fit it again for feature_importances_."
            )
        sizes = self._contribution_moments()[1].sum(axis=1)
        return sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))

    def _mean_contributions(self) -> Floats | float:
        # A linear model's typical row is the mean row, so its terms are centred already.
        is_centred = self._rows is None or self.cv_results_["view"][0] == "linear"
        return 0.0 if is_centred else self._contribution_moments()[0]

    def _findings_listed(self) -> list[Findings] | None:
        def find(kept: KeptRows) -> list[Findings]:
            return self._find(self._kept(kept, population_sample(kept.weights)))

        return self._from_rows("findings", find)

    def _contribution_moments(self) -> Floats:
        """Return the contributions' mean and root mean square about it, over the training rows."""

        def moments(kept: KeptRows) -> Floats:
            chosen = even_sample(kept.weights)
            weights = kept.weights[chosen]
            sums, unit = np.zeros((2, 1, 1)), 0.0
            for rows in blocks(len(weights), kept.X.shape[1], at_least=128):
                values = self._contributions(self._kept(kept, chosen[rows]))[0]
                unit = unit or float(np.abs(values).max())
                values /= unit or 1.0
                sums = sums + [np.tensordot(weights[rows], values**k, 1) for k in (1, 2)]
            means, squares = sums / weights.sum()
            return unit * np.array([means, np.sqrt((squares - means**2).clip(0))])

        return self._from_rows("contributions", moments)

    def _from_rows(self, name: str, compute: Callable[[KeptRows], Any]) -> Any:
        """Return what is computed from the kept rows. That is done only once."""
        if (kept := self._rows) is None:
            return None
        if name not in kept.cache:
            kept.cache[name] = compute(kept)
        return kept.cache[name]

    def _kept(self, kept: KeptRows, rows: Ints) -> Filled:
        return self._table.refilled(*kept.take(rows, self._table.layout))

    def _check_outcome(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any
    ) -> Outcome[Fit]:
        raise NotImplementedError

    def _adopt(self, fit: Fit, folds: Folds, outcome: Any) -> None:
        """Set the fitted attributes that are the subclass's own."""
        raise NotImplementedError
