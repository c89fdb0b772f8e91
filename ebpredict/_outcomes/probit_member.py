"""The probit posteriors that a blend for classes is pooled with: each class against the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ebpredict._blend.members import Plan
from ebpredict._inputs.parameters import PROBIT_DEFAULTS, Settings
from ebpredict._inputs.training import Training
from ebpredict._model.background import background_fits
from ebpredict._model.replicates import renumbered
from ebpredict._model.views import LongTailView
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._outcomes.class_blend import (
    log_odds_of,
    modelled,
)
from ebpredict._posterior.probit import ProbitPosterior, fit_probits
from ebpredict._posterior.real_rows import averaged
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT
from ebpredict._sampler.progress import Progress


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
    plan: Plan, slack: float, seed: np.random.SeedSequence, progress: Progress
) -> list[ProbitPosterior]:
    """On all rows, to `slack` times the blend's tolerance."""
    data, labels = _for_probit(plan, plan.data.rows.weights), modelled(int(plan.data.y.max()) + 1)
    settings, probits = _probit_settings(plan, slack), []
    progress.show("probit", 0, len(labels))
    for probit in fit_probits(data, labels, settings, _view(plan), seed, Progress(False)):
        probits.append(probit)
        progress.show("probit", len(probits), len(labels))
    return probits


def _view(plan: Plan) -> LongTailView | None:
    views = plan.recipes[0].views
    return None if views is None else LongTailView.of(plan.data, views.compression)


def _for_probit(plan: Plan, weights: Floats) -> Training:
    """Replicates are averaged. Other groups count for as many rows as their shared noise leaves."""
    data, (specimens, share, _) = plan.data.with_weights(weights), plan.facts
    data = averaged(data, None if specimens is None else renumbered(specimens, weights))
    if (groups := data.rows.groups) is None:
        return data
    sizes = np.bincount(groups, data.rows.weights)[groups]
    return data.with_weights(data.rows.weights / (1 + share * np.maximum(sizes - 1, 0.0)))


def _probit_settings(plan: Plan, slack: float) -> Settings:
    data, schedule = plan.data, plan.recipes[0].settings.schedule
    background = background_fits(int(np.count_nonzero(data.rows.weights)), len(data.eligible))
    own = {"tol": schedule.tol * PROBABILITY_UNIT, "n_jobs": schedule.n_jobs}
    settings = Settings.of(PROBIT_DEFAULTS | own | {"dense_background": background})
    return replace(settings, schedule=settings.schedule.loosened(slack))


def probit_odds(plan: Plan, probits: list[ProbitPosterior]) -> float:
    """The probit's prior odds in the pool: 1, and 1 more for each feature of which it is sure.

    The folds cannot settle this alone. With a fifth fewer rows, they lose such features.
    """
    inclusion = np.array([own.selection.inclusion(plan.data.X.shape[1]) for own in probits])
    return 1 + float(np.sum(inclusion[:, plan.data.eligible] ** 2)) / len(probits)
