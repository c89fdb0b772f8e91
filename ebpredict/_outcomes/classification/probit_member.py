"""The probit posteriors that a blend for classes is pooled with: each class against the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ebpredict._data.columns.transforms import LongTailTransform
from ebpredict._data.parameters import PROBIT_DEFAULTS, Settings
from ebpredict._data.rows.replicates import renumbered
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.members import Plan
from ebpredict._model.ridge import ridge_term_fits
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.classification.model import (
    log_odds_of,
    modelled,
)
from ebpredict._posterior.probit import ProbitPosterior, fit_probits
from ebpredict._posterior.regression import averaged
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT


class ProbitFold(NamedTuple):
    log_odds: Floats  # (test rows, responses)
    odds: float


def fit_probit_fold(
    plan: Plan, train: Ints, test: Ints, seed: np.random.SeedSequence
) -> ProbitFold:
    """Fit roughly on the training rows, and predict the test rows."""
    times = np.bincount(train, minlength=len(plan.data.y))
    data = _for_probit(plan, plan.data.rows.weights * times)
    labels = np.array(modelled(int(plan.data.y.max()) + 1))
    seen = np.isin(labels, data.y[data.rows.present])
    settings = _probit_settings(plan, 1.0).brief()
    probits = list(
        fit_probits(data, labels[seen].tolist(), settings, _view(plan), seed, Progress(False))
    )
    # A class that these rows lack gets half a row's chance.
    log_odds = np.full((len(test), len(labels)), logit(0.5 / (data.rows.weights.sum() + 1)))
    log_odds[:, seen] = np.column_stack([log_odds_of(p.draws, plan.data.X[test]) for p in probits])
    return ProbitFold(log_odds, probit_odds(plan, probits))


def fit_final_probits(
    plan: Plan, tolerance_factor: float, seed: np.random.SeedSequence, progress: Progress
) -> list[ProbitPosterior]:
    """On all rows, to `slack` times the blend's tolerance."""
    data, labels = _for_probit(plan, plan.data.rows.weights), modelled(int(plan.data.y.max()) + 1)
    settings, probits = _probit_settings(plan, tolerance_factor), []
    progress.show("probit", 0, len(labels))
    for probit in fit_probits(data, labels, settings, _view(plan), seed, Progress(False)):
        probits.append(probit)
        progress.show("probit", len(probits), len(labels))
    return probits


def _view(plan: Plan) -> LongTailTransform | None:
    views = plan.recipes[0].views
    return None if views is None else LongTailTransform.of(plan.data, views.asinh_parameters)


def _for_probit(plan: Plan, weights: Floats) -> TrainingData:
    """Replicates are averaged. Other groups count for as many rows as their shared noise leaves."""
    data, (replicate_sets, share, _) = plan.data.with_weights(weights), plan.structure
    data = averaged(data, None if replicate_sets is None else renumbered(replicate_sets, weights))
    if (groups := data.rows.groups) is None:
        return data
    sizes = np.bincount(groups, data.rows.weights)[groups]
    return data.with_weights(data.rows.weights / (1 + share * np.maximum(sizes - 1, 0.0)))


def _probit_settings(plan: Plan, tolerance_factor: float) -> Settings:
    data, schedule = plan.data, plan.recipes[0].settings.schedule
    ridge_term = ridge_term_fits(int(np.count_nonzero(data.rows.weights)), len(data.candidates))
    own = {"tol": schedule.tol * PROBABILITY_UNIT, "n_jobs": schedule.n_jobs}
    settings = Settings.of(PROBIT_DEFAULTS | own | {"dense_background": ridge_term})
    return replace(settings, schedule=settings.schedule.loosened(tolerance_factor))


def probit_odds(plan: Plan, probits: list[ProbitPosterior]) -> float:
    """The probit's prior odds in the pool: 1, and 1 more for each feature of which it is sure.

    The folds cannot settle this alone. With a fifth fewer rows, they lose such features.
    """
    inclusion = np.array([own.selection.inclusion(plan.data.X.shape[1]) for own in probits])
    return 1 + float(np.sum(inclusion[:, plan.data.candidates] ** 2)) / len(probits)
