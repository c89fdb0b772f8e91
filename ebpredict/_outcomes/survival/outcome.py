"""A right-censored time as the outcome. Only the order of the times is used.

Each time is encoded as a normal score by the Kaplan-Meier curve, the ensemble fits that as a
number, and `calibration` turns its predictions into survival curves.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.messages import labelled
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.folds import Folds, make_folds
from ebpredict._data.rows.near_duplicates import warn_of_near_duplicates
from ebpredict._data.rows.series import series_notes
from ebpredict._data.targets.times import FollowUp
from ebpredict._data.training import TrainingData
from ebpredict._ensemble import report
from ebpredict._ensemble.stacking import per_entry
from ebpredict._ensemble.task import Task
from ebpredict._model.evidence import has_clear_signal
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.base import Outcome
from ebpredict._outcomes.regression.outcome import fit_regression_ensemble
from ebpredict._outcomes.survival.calibration import SurvivalCalibration
from ebpredict._outcomes.survival.false_leads import censoring_features, skew_discounts
from ebpredict._outcomes.survival.fit import SurvivalFit
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict._posterior.regression import averaged

# A feature with this inclusion probability in a rough fit may get a credible set in the full one.
_SUSPECT = 0.2


@dataclass(frozen=True)
class Survival(Outcome[SurvivalFit]):
    data: TrainingData  # its y is the time
    follow_up: FollowUp

    def split(
        self, cv: Any, given: tuple[Any, Any, Any], rng: np.random.Generator
    ) -> tuple[Folds, list[str]]:
        (X, _, groups), events, weights = given, self.follow_up.events, self.data.rows.weights
        # The account needs scores to compare, and these need no more than the weights' ratios.
        rough = self._encoded(weights / weights[weights > 0].mean())
        account = RowAccount.of_numbers(rough, has_clear_signal, strata=events)
        account.warn_if_weights_pass_for_counts()
        folds = make_folds(
            cv, self._encoded(account.population), account, (X, events, groups), rng, events
        )
        warn_of_near_duplicates(folds.data)
        notes = report.fold_notes(folds, "the curves", "cv_predictions_")
        return folds, notes + series_notes(folds.data, folds.splits)

    def fit(
        self, task: Task, folds: Folds, seed: np.random.SeedSequence, progress: Progress
    ) -> SurvivalFit:
        trial_seed, seed = seed.spawn(2)
        follow_up = self.follow_up.take(folds.sources)
        task, notes = _without_false_leads(task, follow_up, trial_seed)
        fit = fit_regression_ensemble(task, [None], folds, seed, progress)

        y, weights, rows = fit.y, task.account.population, fit.held_out.rows
        centre = float(np.average(y, weights=weights))
        # With one event among n rows, this variance is about 6 / n.
        information = max(float(np.average((y - centre) ** 2, weights=weights)), 1 / weights.sum())
        # Each fold's own mean is taken out, as it leans against its held-out rows' outcomes.
        centres = [np.full(len(b), np.average(y[a], weights=weights[a])) for a, b in folds.splits]
        risks = (fit.held_out.means - np.concatenate([np.empty(0), *centres])) / information

        baseline, counts = KaplanMeier.of(follow_up, weights), per_entry(weights, rows)
        if (kept := counts > 0).any():
            evidence = *baseline.bounds(follow_up.take(rows[kept])), risks[kept], counts[kept]
        else:
            evidence = *baseline.bounds(follow_up), np.zeros(len(y)), weights
        calibration = SurvivalCalibration.learn(*evidence)
        model = SurvivalModel(
            fit.predictive.encoded.ensemble, centre, information, baseline, calibration
        )
        return SurvivalFit(fit, model, follow_up, folds.splits, risks, notes + fit.notes)

    def _encoded(self, weights: Floats) -> TrainingData:
        """Return the data with the normal scores of the weighted Kaplan-Meier curve as y."""
        return replace(self.data, y=KaplanMeier.of(self.follow_up, weights).encode(self.follow_up))


def _without_false_leads(
    task: Task, follow_up: FollowUp, seed: np.random.SeedSequence
) -> tuple[Task, list[str]]:
    """Apply the two safeguards of `false_leads`. Also return a note on any feature left out."""
    data, account = task.data, task.account
    discounts = skew_discounts(averaged(data, account.replicate_sets))
    data = replace(data, prior_weights=data.prior_weights * discounts)
    task = replace(task, data=data)
    if follow_up.events[data.rows.present].all():
        return task, []
    inclusion = task.rough_posterior(seed).selection.inclusion(data.X.shape[1])
    suspects = np.setdiff1d(np.flatnonzero(inclusion > _SUSPECT), data.forced)
    bounds = KaplanMeier.of(follow_up, account.population).bounds(follow_up)
    found = censoring_features(data, suspects, bounds, account.observations)
    note = (
        f"Left out: {labelled('column', found, data.labels)}. The effect vanishes once the "
        "censoring is taken into account, as when a feature drives only the censoring."
    )
    return task.without(found), [note] if len(found) else []
