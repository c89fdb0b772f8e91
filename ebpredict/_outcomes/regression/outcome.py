"""A number as the outcome.

On the linear scale y is its own encoding, and `student` calibrates the ensemble. A y with
bounds is encoded by a `scale`, and `bounded` calibrates it. Each candidate scale is
cross-validated, and one or two are kept by their out-of-fold scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._data.columns.gaps import Filled, Gaps
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.folds import Folds, make_folds
from ebpredict._data.targets.ties import tied_share
from ebpredict._data.training import TrainingData
from ebpredict._ensemble import report
from ebpredict._ensemble.cross_validation import cross_validate
from ebpredict._ensemble.final_fit import EnsembleFit, assemble, stack_and_refit
from ebpredict._ensemble.lost_features import (
    expected_error_ratio,
    find_lost_features,
    refit_with_lost_features,
)
from ebpredict._ensemble.stacking import OutOfFold, per_entry
from ebpredict._ensemble.task import Seeds, Task
from ebpredict._model.evidence import has_clear_signal
from ebpredict._numerics.arrays import Floats, Ints, evenly_spaced
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.base import Outcome
from ebpredict._outcomes.regression.bounded import BoundCalibration, BoundedPredictive
from ebpredict._outcomes.regression.fit import RegressionFit
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive
from ebpredict._outcomes.regression.population import PopulationShift
from ebpredict._outcomes.regression.scale import ResponseScale
from ebpredict._outcomes.regression.scale_choice import check_scale, scales_to_try
from ebpredict._outcomes.regression.scale_weights import weigh_scales
from ebpredict._outcomes.regression.student import StudentCalibration, StudentPredictive
from ebpredict._posterior.icc import icc_notes
from ebpredict._posterior.noise import GapNoise, fit_gains, learn_gap_noise
from ebpredict._posterior.noise_terms import NoiseTerms, learn_noise_terms
from ebpredict._posterior.regression import averaged, estimate_row_structure, too_rare_for_ties


@dataclass(frozen=True)
class Regression(Outcome[RegressionFit]):
    data: TrainingData
    response_scale: Any
    robust: bool
    param_grid: Any
    has_precisions: bool
    filled: Filled
    bounds: Any
    given: Any  # the user's X, with any row labels

    def split(
        self, cv: Any, given: tuple[Any, Any, Any], rng: np.random.Generator
    ) -> tuple[Folds, list[str]]:
        account = RowAccount.of_numbers(self.data, has_clear_signal)
        account.warn_if_weights_pass_for_counts()
        folds = make_folds(cv, self.data, account, given, rng)
        return folds, report.fold_notes(folds, "the intervals", "cv_predictions_")

    def make_task(
        self, folds: Folds, shared: dict[str, Any], *, linear: bool
    ) -> tuple[Task, list[str]]:
        shared = shared | {"robust": self.robust}
        return Task.of(folds, shared, linear=linear, param_grid=self.param_grid)

    def fit(
        self, task: Task, folds: Folds, seed: np.random.SeedSequence, progress: Progress
    ) -> RegressionFit:
        keep_linear = task.is_linear or self.has_precisions or not task.data.fit_intercept
        check_scale(self.response_scale, self.data, self.bounds, self.given)
        scales = scales_to_try(
            self.response_scale,
            task.data,
            task.account.seen,
            keep_linear=keep_linear,
            robust=self.robust,
            bounds=self.bounds,
        )
        gaps = self.filled.gaps
        return fit_regression_ensemble(task, scales, folds, seed, progress, gaps, models_noise=True)


def fit_regression_ensemble(
    task: Task,
    scales: list[ResponseScale | None],
    folds: Folds,
    seed: np.random.SeedSequence,
    progress: Progress,
    gaps: Gaps | None = None,
    *,
    models_noise: bool = False,
) -> RegressionFit:
    """Fit the ensemble on the scales that are best out of fold. None is y with no bounds."""
    y, splits = task.data.y, folds.splits
    seeds, scales = Seeds.spawn(seed, task, len(splits)), scales if splits else scales[:1]
    # The learners fit y itself only once, with bounds or without.
    encodings = [None if scale is None or scale.is_straight else scale for scale in scales]
    distinct = list(dict.fromkeys(encodings))
    gaps = None if gaps is None else replace(gaps.take(folds.sources), width=task.data.X.shape[1])
    tasks = [_on_scale(task, scale, gaps, seeds.preliminary) for scale in distinct]
    rare, notes = _features_too_rare_for_ties(tasks[0], seeds.preliminary)
    tasks = [own.without(rare) for own in tasks]

    runs = _cross_validate_scales(tasks, splits, seeds, progress)
    places = [distinct.index(own) for own in encodings]
    tried = [
        OutOfFoldPredictive.of(runs[k], task, own) for k, own in zip(places, scales, strict=True)
    ]
    choice = weigh_scales(tried, y, per_entry(task.account.population, tried[0].rows))
    # One line must describe a fit with linear=True.
    chosen = list(choice.weights)[: 1 if task.is_linear else None]
    finals = [tasks[places[k]] for k in chosen]
    finals[1:] = [own.only_predicting() for own in finals[1:]]
    models_noise &= task.reference.settings.hyper.sigma2 == "auto"
    rest = folds, seeds, progress, gaps, models_noise
    fit, *others = (
        _fit_on_scale(y, final, runs[places[k]], tried[k], *rest)
        for k, final in zip(chosen, finals, strict=True)
    )
    fit = replace(
        fit, trials=list(zip(scales, choice.losses, strict=False)), notes=notes + fit.notes
    )
    return fit.mixed_with(others[0], choice.weights[chosen[1]]) if others else fit


def _with_noise_terms(
    y: Floats, fit: EnsembleFit, held_out: OutOfFoldPredictive
) -> tuple[EnsembleFit, NoiseTerms | None]:
    """Learn any terms of the noise from the out-of-fold errors, and apply them to those spreads."""
    if (run := fit.out_of_fold) is None:
        return fit, None
    data, rows, scale = fit.task.data, held_out.rows, held_out.scale
    # The error of a row on a bound is not seen.
    counts = per_entry(fit.task.account.observations, rows)
    counts = counts if scale is None else counts * ~scale.is_on_a_bound(y[rows])
    errors, units = (run.observed - held_out.means) / held_out.scales, fit.task.account.units[rows]
    means = run.observed + run.stacked(fit.stack)[0]
    terms = learn_noise_terms(
        data, rows, errors, means, counts, units, robust=fit.task.reference.settings.robust
    )
    if terms is None:
        return fit, None
    factors = terms.factors(Filled(data.X[rows]), means)
    return replace(fit, out_of_fold=replace(run, stds=run.stds * np.sqrt(factors)[:, None])), terms


def _fit_on_scale(
    y: Floats,
    task: Task,
    run: OutOfFold | None,
    held_out: OutOfFoldPredictive,
    folds: Folds,
    seeds: Seeds,
    progress: Progress,
    gaps: Gaps | None,
    models_noise: bool,
) -> RegressionFit:
    fit = stack_and_refit(task, run, seeds, progress)
    lost, again = find_lost_features(fit), None
    # A user's folds and a series' runs are there to test the features, so they are never given any.
    if lost is not None and folds.are_ours and not folds.are_runs:
        again = refit_with_lost_features(fit, lost, folds.splits, seeds, progress)
    fit, noise = _allowing_for_gaps(again or fit, gaps)
    if again is not None or gaps is not None:
        held_out = OutOfFoldPredictive.of(fit.out_of_fold, task, held_out.scale)
    fit, terms = _with_noise_terms(y, fit, held_out) if models_noise else (fit, None)
    if terms is not None:
        held_out = OutOfFoldPredictive.of(fit.out_of_fold, task, held_out.scale)
    predictive = _calibrated(fit, held_out.scale)
    if lost is not None and again is None:
        predictive = _widened(predictive, expected_error_ratio(fit, lost))
    predictive = _widened(predictive, _error_without_spread(fit, predictive.encoded))
    notes = icc_notes(averaged(task.data, task.structure.replicate_sets), task.structure)
    n_lost = 0 if lost is None else len(lost.features)
    return RegressionFit(
        y, fit, predictive, held_out, [], n_lost, again is not None, notes, noise, terms
    )


def _on_scale(
    task: Task, scale: ResponseScale | None, gaps: Gaps | None, seed: np.random.SeedSequence
) -> Task:
    """Return the task for the encoded y, with the noise of its gaps and its ICC."""
    data = task.data if scale is None else replace(task.data, y=scale.encode(task.data.y))
    own, settings = task.reference.own_data(data), task.reference.settings
    if gaps is not None:
        noise = learn_gap_noise(own, gaps, data.y[None], task.account, robust=settings.robust)
        own, data = noise.weighted(own), noise.weighted(data)
    structure = estimate_row_structure(
        own, data.y[None], task.account.replicate_sets, settings, seed
    )
    return replace(task, data=data, responses=data.y[None], structure=structure)


def _features_too_rare_for_ties(task: Task, seed: np.random.SeedSequence) -> tuple[Ints, list[str]]:
    """If y is mostly one value, return the rare features that a rough fit shows to exploit that."""
    data = averaged(task.reference.own_data(task.data), task.structure.replicate_sets)
    if not tied_share(data) or not task.reference.selects:
        return np.empty(0, dtype=np.int64), []
    return too_rare_for_ties(data, task.rough_posterior(seed))


def _cross_validate_scales(
    tasks: list[Task], folds: Sequence[Fold], seeds: Seeds, progress: Progress
) -> Sequence[OutOfFold | None]:
    if not folds:
        return [None] * len(tasks)
    first = tasks[0]
    is_plain = first.data.rows.groups is None and first.data.rows.gap_factors is None
    if is_plain and not any(own.settings.robust for own in first.learners):
        together = replace(first, responses=np.vstack([task.responses for task in tasks]))
        return cross_validate(together, folds, seeds, progress)
    # The ICC, the weights and the outliers differ between the scales, and so do their designs.
    return [cross_validate(task, folds, seeds, progress)[0] for task in tasks]


def _allowing_for_gaps(fit: EnsembleFit, gaps: Gaps | None) -> tuple[EnsembleFit, GapNoise | None]:
    """Fit the gaps' gains to the out-of-fold errors, and add their variance to those spreads."""
    if gaps is None or (factors := fit.task.data.rows.gap_factors) is None:
        return fit, None
    if (entries := fit.out_of_fold) is None or not entries.counts.any():
        return fit, GapNoise(np.ones(gaps.width), factors)
    (errors, stds), model = entries.stacked(fit.stack), assemble([fit]).sensitivity
    rest = errors, 0.0, stds**2, entries.counts
    gains, scale, added = fit_gains(gaps.take(entries.rows), model, *rest)
    # The calibration will scale all the rows alike, so the gains are relative to a complete row.
    gains[gains != 1] /= scale
    entries = replace(entries, stds=np.sqrt(entries.stds**2 + added[:, None] / scale))
    return replace(fit, out_of_fold=entries), GapNoise(gains, factors)


def _calibrated(
    fit: EnsembleFit, scale: ResponseScale | None
) -> StudentPredictive | BoundedPredictive:
    scored, stack = fit.scored, fit.stack
    shift = PopulationShift.learn(scored, stack, fit.task)
    scored = scored and shift.of_entries(scored)
    encoded = StudentPredictive(
        shift.of_ensemble(assemble([fit])), StudentCalibration.learn(scored, stack)
    )
    if scale is None:
        return encoded
    return BoundedPredictive(
        encoded, BoundCalibration.learn(scored, stack, encoded.calibration, scale), scale
    )


def _error_without_spread(fit: EnsembleFit, predictive: StudentPredictive) -> float:
    """Return a low estimate of the error that the learners with no spread bring, over the spread.

    It matters if all the rows let the other learners fit far better than the folds did.
    """
    if (scored := fit.scored) is None:
        return 0.0
    weights = fit.stack.weights * [not learner.has_spread for learner in fit.task.learners]
    errors, stds = scored.stacked(fit.stack)
    share = np.sqrt(
        scored.mean_squares(scored.errors @ weights) / (scored.mean_squares(errors) or 1.0)
    )
    rows = fit.task.data.X[evenly_spaced(np.flatnonzero(fit.task.data.rows.weights), 32)]
    spread = np.median(predictive.standard_deviation(rows, None)) / predictive.calibration.std
    # That is the spread of a complete row.
    stds = stds * fit.task.data.rows.shrinkages[scored.rows]
    # Training rows can have a smaller spread than new ones, which the half allows for.
    return float(0.5 * share * np.median(stds) / (spread or np.inf))


def _widened(
    predictive: StudentPredictive | BoundedPredictive, least: float
) -> StudentPredictive | BoundedPredictive:
    """Return it with a standard deviation of at least `least` times that of the learners."""
    student = predictive.encoded.calibration
    student = replace(student, scale=student.scale * max(least / student.std, 1.0))
    encoded = replace(predictive.encoded, calibration=student)
    return (
        replace(predictive, encoded=encoded)
        if isinstance(predictive, BoundedPredictive)
        else encoded
    )
