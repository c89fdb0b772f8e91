"""Classes as the outcome. Each is encoded as an indicator, and `calibration` gives probabilities.

Least squares on indicators wastes information when a few strong features are the truth. So the
calibrated stack of least-squares learners is pooled with one more learner, a probit posterior.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._data.columns.gaps import Filled
from ebpredict._data.messages import listed, shown
from ebpredict._data.parameters import PROBIT_DEFAULTS, Settings
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.folds import Folds, make_folds, rows_needed
from ebpredict._data.training import TrainingData
from ebpredict._ensemble import report
from ebpredict._ensemble.cross_validation import cross_validate
from ebpredict._ensemble.final_fit import (
    MAX_TOLERANCE_FACTOR,
    EnsembleFit,
    assemble,
    refit,
    tolerance_factors,
)
from ebpredict._ensemble.learners.probit import Probit
from ebpredict._ensemble.task import Seeds, Task
from ebpredict._model.ridge import cautious_ratios, ridge_term_fits
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.base import Outcome
from ebpredict._outcomes.classification.fit import ClassificationFit
from ebpredict._outcomes.classification.model import ClassModel, modelled
from ebpredict._outcomes.classification.ordered import fit_ordered
from ebpredict._outcomes.classification.pooling import (
    ClassPredictions,
    class_shares,
    probit_prior_odds,
)
from ebpredict._posterior.noise import learn_gap_noise
from ebpredict._posterior.probit import ProbitPosterior
from ebpredict._posterior.regression import estimate_row_structure
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT


@dataclass(frozen=True)
class Classification(Outcome[ClassificationFit]):
    data: TrainingData  # its y numbers the classes
    account: RowAccount
    classes: np.ndarray
    shifts: Floats  # what the weights add to each class's log probability, beyond its counts
    is_weighted: bool
    filled: Filled
    ranks: Ints | None  # each class's place in their order, if they have one

    def split(
        self, cv: Any, given: tuple[Any, Any, Any], rng: np.random.Generator
    ) -> tuple[Folds, list[str]]:
        folds = make_folds(cv, self.data, self.account, given, rng, self.data.y, are_classes=True)
        labels, counts = folds.data.y.astype(np.int64), folds.account.counts

        def classes_in(rows: Ints) -> np.ndarray:
            return np.bincount(labels[rows], counts[rows], len(self.classes)) > 0

        folds = folds._replace(splits=[own for own in folds.splits if classes_in(own[0]).sum() > 1])
        trained = np.all([classes_in(train) for train, _ in folds.drawn], axis=0)
        tested = np.any([classes_in(test) for _, test in folds.splits], axis=0)
        untrained, untested = np.flatnonzero(~trained), np.flatnonzero(trained & ~tested)
        notes = report.fold_notes(folds, "the probabilities", "cv_probabilities_")
        if len(untrained):
            notes.append(
                f"A fold has no training row for the {listed('label', self.classes[untrained])}, "
                "as happens to a class of one row or one group. The folds cannot judge such a "
                "class, so its probabilities are rough. Add rows, or merge it with another class. "
                "If cv is your own, stratify it."
            )
        if folds.splits and len(untested):
            notes.append(
                f"No usable fold holds out a row of the {listed('label', self.classes[untested])}, "
                "so the probabilities are not calibrated for it. Use stratified folds."
            )
        return folds, notes

    def make_task(
        self, folds: Folds, shared: dict[str, Any], *, linear: bool
    ) -> tuple[Task, list[str]]:
        """Return the least-squares learners, and the probit after them."""
        data = folds.data
        has_ridge = ridge_term_fits(int(np.count_nonzero(data.rows.weights)), len(data.candidates))
        settings = Settings.of(PROBIT_DEFAULTS | shared | {"dense_background": has_ridge})
        probit = Probit("probit", "linear" if linear else "long tails", settings)
        # The user's tol is a probability, and that of a regression is in standard deviations.
        shared = shared | {"tol": settings.schedule.tol / PROBABILITY_UNIT}
        task, notes = Task.of(folds, shared, linear=linear, for_classes=True)
        indicators = data.y == np.array(modelled(len(self.classes)))[:, None]
        learners = [*task.only_predicting().learners, probit]
        return replace(task, responses=indicators.astype(np.float64), learners=learners), notes

    def fit(
        self, task: Task, folds: Folds, seed: np.random.SeedSequence, progress: Progress
    ) -> ClassificationFit:
        seeds, data = Seeds.spawn(seed, task, len(folds.splits)), task.data
        sets, noise = _replicate_sets(task), None
        if self.filled.gaps is not None:
            gaps = self.filled.gaps.take(folds.sources)
            noise = learn_gap_noise(data, gaps, task.responses, task.account, are_classes=True)
            data = noise.weighted(data)
        structure = estimate_row_structure(
            data, task.responses, sets, task.reference.settings, seeds.preliminary
        )
        task = replace(task, data=data, structure=structure)
        # Averaging replicates takes observations from a class, which must not change its odds.
        totals = np.bincount(data.y.astype(np.int64), data.rows.weights)
        shifts = self.shifts + np.log(totals / class_shares(task))
        shifts -= shifts.mean()

        runs = cross_validate(task, folds.splits, seeds, progress) if folds.splits else None
        predictions = ClassPredictions.of(task, runs)
        scored = predictions.take(predictions.counts > 0)
        stack, calibration = scored.calibrate()
        weight = scored.probit_weight(stack, calibration, scored.mean_prior_odds())

        # The stacked learners give no inclusion probabilities, so they may be rougher. The Monte
        # Carlo errors of the stack and the probit add in squares, each times its weight.
        stacked, last = replace(task, learners=task.learners[:-1]), len(task.learners) - 1
        factors = tolerance_factors(stacked.learners, stack, None, 2 * MAX_TOLERANCE_FACTOR)
        factors[last] = min(1 / max(weight, 1e-9), MAX_TOLERANCE_FACTOR)
        fits = refit(task, factors, seeds, progress)
        probit_fits = [own.pop(last) for own in fits]
        weight = scored.probit_weight(
            stack, calibration, probit_prior_odds([f.n_sure for f in probit_fits])
        )

        entries = predictions.stacked if runs else [None for _ in fits]
        ensembles = [EnsembleFit(stacked, stack, *own) for own in zip(fits, entries, strict=True)]
        ensemble = assemble(ensembles)
        probits = [f.posterior for f in probit_fits if isinstance(f.posterior, ProbitPosterior)]
        draws = [own.draws for own in probits]
        ratios = cautious_ratios(len(draws[0].ridges))
        model = ClassModel(calibration, weight, shifts, ratios, ensemble, draws)
        notes = [] if self.is_weighted else self._prevalence_notes(shifts - self.shifts)
        fit = ClassificationFit(
            task, self.classes, ensembles, probits, model, predictions, notes, noise
        )
        if self.ranks is None:
            return fit
        ordered, graded = fit_ordered(stacked, folds, self.ranks, seed.spawn(1)[0], progress)
        return fit.pooled_with(ordered, graded)

    def _prevalence_notes(self, log_sizes: Floats) -> list[str]:
        """Return a note if one class has at least twice as many rows per group as another."""
        if np.ptp(log_sizes) < np.log(2) - 1e-9:
            return []
        most, fewest = self.classes[[log_sizes.argmax(), log_sizes.argmin()]]
        return [
            f"A group of the class {shown(most)} has {np.exp(np.ptp(log_sizes)):.1f} times the "
            f"rows of one of {shown(fewest)}. The probabilities are for a new row, and favour it "
            "accordingly. For a new group, pass one over the size of each row's group as "
            "sample_weight."
        ]


def _replicate_sets(task: Task) -> Ints | None:
    data, sets = task.data, task.account.replicate_sets
    if sets is not None and sets.max() + 1 < rows_needed(data):
        raise ValueError(
            f"Each group holds one class, which leaves {sets.max() + 1} independent "
            "observations: what marks a class cannot be told from what marks its group. Add "
            "groups; or, if you accept that, fit without groups=."
        )
    return sets
