"""A right-censored time as the outcome.

It is encoded as a normal score by `kaplan_meier`, and fitted as a number. The link is in
`survival_link`. Only the order of the times has any part in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebpredict._blend.cross_validation import entry_counts, observations
from ebpredict._blend.recipes import Recipe
from ebpredict._censoring.concordance import concordance, pair_sums
from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._inputs.copies import number_copies
from ebpredict._inputs.folds import Fold, several_groups
from ebpredict._inputs.times import FollowUp
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Floats
from ebpredict._outcomes.numbers import NumbersFit, fit_numbers
from ebpredict._outcomes.survival_blend import SurvivalBlend
from ebpredict._outcomes.survival_link import SurvivalLink
from ebpredict._sampler.progress import Progress


@dataclass(frozen=True)
class SurvivalFit:
    numbers: NumbersFit
    model: SurvivalBlend
    risks: Floats  # of each time that a row was held out
    concordance: tuple[float, float]  # of those, with its standard error

    @property
    def notes(self) -> list[str]:
        return self.numbers.notes


def encoded(data: Training, follow_up: FollowUp) -> Training:
    return replace(data, y=KaplanMeier.of(follow_up, data.rows.weights).encode(follow_up))


def fit_survival(
    recipes: list[Recipe],
    follow_up: FollowUp,
    folds: Sequence[Fold],
    seed: np.random.SeedSequence,
    progress: Progress,
    *,
    own_folds: bool,
) -> SurvivalFit:
    fit = fit_numbers(recipes, [None], folds, seed, progress, own_folds=own_folds)
    y, weights, rows = fit.y, observations(fit.plan), fit.held_out.rows
    centre = float(np.average(y, weights=weights))
    # With one event among n rows it is about 6 / n.
    information = max(float(np.average((y - centre) ** 2, weights=weights)), 1 / weights.sum())
    # A fold's own mean is no risk. It would set the held-out rows against their outcomes.
    centres = [np.full(len(b), np.average(y[a], weights=weights[a])) for a, b in folds]
    risks = (fit.held_out.means - np.concatenate([np.empty(0), *centres])) / information

    baseline, counts = KaplanMeier.of(follow_up, weights), entry_counts(fit.plan, rows)
    if (counted := counts > 0).any():
        judged, tried, says = follow_up.take(rows[counted]), risks[counted], counts[counted]
    else:
        judged, tried, says = follow_up, np.zeros(len(y)), weights
    link = SurvivalLink.learn(*baseline.bounds(judged), tried, says)
    model = SurvivalBlend(fit.distribution.encoded.blend, centre, information, baseline, link)
    return SurvivalFit(fit, model, risks, _concordance(fit, follow_up, risks, counts))


def _concordance(
    fit: NumbersFit, follow_up: FollowUp, risks: Floats, counts: Floats
) -> tuple[float, float]:
    data, rows = fit.plan.data, fit.held_out.rows
    groups = several_groups(data)
    units = number_copies(data.X, data.y, np.arange(len(data.y))) if groups is None else groups
    sizes = np.bincount(units, observations(fit.plan)) if groups is None else np.ones(len(units))
    sums = pair_sums(follow_up.take(rows), risks, counts)
    return concordance(sums, units[rows], np.maximum(sizes, 1.0))
