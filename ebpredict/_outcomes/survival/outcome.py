"""A right-censored time as the outcome. Only the order of the times is used.

Each time is encoded as a normal score by its stratum's Kaplan-Meier curve, the ensemble fits that
as a number, and `calibration` turns its predictions into survival curves.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.messages import labelled
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.folds import Folds, make_folds
from ebpredict._data.targets.times import FollowUp
from ebpredict._data.training import TrainingData
from ebpredict._ensemble import report
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.stacking import per_entry
from ebpredict._ensemble.task import Task
from ebpredict._model.evidence import has_clear_signal
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.base import Outcome
from ebpredict._outcomes.regression.outcome import fit_regression_ensemble
from ebpredict._outcomes.survival.baselines import Baselines
from ebpredict._outcomes.survival.calibration import SurvivalCalibration
from ebpredict._outcomes.survival.covariates import Covariates, own_baseline_notes
from ebpredict._outcomes.survival.false_leads import censoring_features, skew_discounts
from ebpredict._outcomes.survival.fit import SurvivalFit
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict._outcomes.survival.strata import Strata, centred_in_strata, stratum_means
from ebpredict._posterior.regression import averaged

# A feature with this inclusion probability in a rough fit may get a credible set in the full one.
_SUSPECT = 0.2


@dataclass(frozen=True)
class Survival(Outcome[SurvivalFit]):
    data: TrainingData  # its y is the time
    follow_up: FollowUp
    strata: Strata
    filled: Filled
    is_symmetric: bool = False  # see `SurvivalCalibration`

    def split(
        self, cv: Any, given: tuple[Any, Any, Any], rng: np.random.Generator
    ) -> tuple[Folds, list[str]]:
        (X, _, groups), follow_up, data = given, self.follow_up, self.strata.for_ensemble(self.data)
        codes, weights = self.strata.codes(data.X, data.rows.weights > 0), data.rows.weights
        rough = rough_scores(follow_up, weights)
        account = RowAccount.of_numbers(replace(data, y=rough), has_clear_signal, follow_up.events)
        account.warn_if_weights_pass_for_counts()
        data = replace(data, y=_baselines(follow_up, account, codes)[0].encode(follow_up, codes))
        kinds = 2 * codes + follow_up.events
        folds = make_folds(cv, data, account, (X, follow_up.events, groups), rng, kinds)
        return folds, report.fold_notes(folds, "the curves", "cv_predictions_")

    def fit(
        self, task: Task, folds: Folds, seed: np.random.SeedSequence, progress: Progress
    ) -> SurvivalFit:
        trial_seed, seed = seed.spawn(2)
        follow_up = self.follow_up.take(folds.sources)
        codes = self.strata.codes(task.data.X, task.data.rows.weights > 0)
        baselines, weights = _baselines(follow_up, task.account, codes)
        bounds = baselines.bounds(follow_up, codes)
        task, notes = _without_false_leads(task, bounds, trial_seed)
        fit = fit_regression_ensemble(task, [None], folds, seed, progress, self.filled.gaps)
        data, ensemble, rows = task.data, fit.stacked, fit.held_out.rows

        sizes = np.bincount(codes, weights).astype(np.float64)
        means = stratum_means(data.y, weights, codes)
        information = _information(data.y, weights, codes)
        centres = self._centres(ensemble, means, sizes)
        mean_risks = (means - centres) / information
        centred = centred_in_strata(
            fit.held_out.predictions(), data.y, weights, codes, folds.splits
        )
        risks = centred / information + mean_risks[codes[rows]]

        # With nothing held out, the calibration is learnt from all rows, without their risks.
        counts, kept, relative = per_entry(weights, rows), rows, centred / information
        if not counts.any():
            counts, kept, relative = weights, np.arange(len(weights)), np.zeros(len(weights))
        counts, kept, relative = counts[counts > 0], kept[counts > 0], relative[counts > 0]
        forced = np.setdiff1d(self.data.forced, self.strata.columns)
        covariates = Covariates.of(data, forced, weights, (data.y - means[codes]) / information)
        terms, gaps = covariates(data.X)[kept], baselines.borrowed * mean_risks
        shrinkages = fit.task.data.rows.shrinkages[kept]
        rest = gaps[codes[kept]], counts, self.is_symmetric, shrinkages
        calibration, factor = _calibrate(bounds[:, kept], relative, terms, *rest)
        relative += factor * gaps[codes[kept]] + terms @ calibration.corrections
        probits = calibration(bounds[:, kept], relative) * shrinkages
        notes += own_baseline_notes(data, forced, kept, bounds[:, kept], probits, counts)

        model = SurvivalModel(
            information,
            _information(data.y, data.rows.weights, codes),
            calibration,
            covariates,
            self.strata,
            baselines.curves,
            baselines.level_variances,
            centres,
            usual_risks=mean_risks - factor * gaps,
            sizes=np.bincount(codes, task.account.observations).astype(np.float64),
            # The calibration's covariance already holds the uncertainty about the level.
            ensemble=replace(ensemble, offset_std=0.0),
        )
        return SurvivalFit(fit, model, follow_up, codes, folds.splits, risks, notes + fit.notes)

    def _centres(self, ensemble: StackedEnsemble, means: Floats, sizes: Floats) -> Floats:
        """Return the mean that the ensemble gives in each stratum to a row of average risk."""
        # What a stratum's indicator adds is the same for any row.
        one_row = self.data.X[np.full(len(means), np.flatnonzero(self.data.rows.weights)[0])]
        effects = ensemble.means(self.strata.with_indicators(one_row, np.arange(len(means))))[:, 0]
        return effects + np.average(means - effects, weights=sizes)


def rough_scores(follow_up: FollowUp, weights: Floats) -> Floats:
    """Return the rows' normal scores before there is a `RowAccount`, from the weights' ratios."""
    return KaplanMeier.of(follow_up, weights / weights[weights > 0].mean()).encode(follow_up)


def _information(y: Floats, weights: Floats, codes: Ints) -> float:
    """Return the variance of the encoded y within strata. One event in n rows gives about 6 / n."""
    means = stratum_means(y, weights, codes)
    return max(float(np.average((y - means[codes]) ** 2, weights=weights)), 1 / weights.sum())


def _calibrate(
    bounds: Floats,
    risks: Floats,
    covariates: Floats,
    gaps: Floats,
    counts: Floats,
    is_symmetric: bool,
    shrinkages: Floats,
) -> tuple[SurvivalCalibration, float]:
    """Return the calibration, and the factor with which the `gaps` add to the risks.

    A stratum's curve is partly borrowed from rows with another mean risk, which leaves a gap. The
    factor is 1 if the features explain how the strata differ, and 0 if they only mark the strata.
    """
    found = SurvivalCalibration.learn(
        bounds, risks + gaps, np.c_[covariates, gaps], counts, is_symmetric, shrinkages
    )
    rest = replace(found, terms=found.terms[:-1], covariance=found.covariance[:-1, :-1])
    return rest, 1 + found.terms[-1]


def _baselines(follow_up: FollowUp, account: RowAccount, codes: Ints) -> tuple[Baselines, Floats]:
    """Return the strata's curves, and the population's weights at their effective size."""
    influences = KaplanMeier.of(follow_up, account.population).encode(follow_up)
    weights = account.population_for(influences, codes)
    return Baselines.of(follow_up, weights, codes), weights


def _without_false_leads(
    task: Task, bounds: Floats, seed: np.random.SeedSequence
) -> tuple[Task, list[str]]:
    """Apply the two safeguards of `false_leads`. Also return a note on any feature left out."""
    data, account = task.data, task.account
    discounts = skew_discounts(averaged(data, account.replicate_sets))
    data = replace(data, prior_weights=data.prior_weights * discounts)
    task = replace(task, data=data)
    if np.isfinite(bounds[1, data.rows.present]).all():
        return task, []
    inclusion = task.rough_posterior(seed).selection.inclusion(data.X.shape[1])
    suspects = np.setdiff1d(np.flatnonzero(inclusion > _SUSPECT), data.forced)
    found = censoring_features(data, suspects, bounds, account.observations)
    note = (
        f"Left out: {labelled('column', found, data.labels)}. The effect vanishes once the "
        "censoring is taken into account, as when a feature drives only the censoring."
    )
    return task.without(found), [note] if len(found) else []
