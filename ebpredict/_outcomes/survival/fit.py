"""A right-censored time as the outcome.

It is encoded as a normal score by `kaplan_meier`, and fitted as a number. The link is in
`survival_link`. Only the order of the times has any part in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebpredict._censoring.concordance import concordance, pair_sums
from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.messages import labelled
from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.groups import several_groups
from ebpredict._data.rows.replicates import find_replicates
from ebpredict._data.targets.times import FollowUp
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.cross_validation import entry_counts, observations
from ebpredict._ensemble.members import Plan
from ebpredict._ensemble.recipes import Recipe
from ebpredict._model.evidence import has_clear_signal
from ebpredict._numerics.arrays import Floats, dense, reciprocal
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.regression.fit import RegressionFit, fit_numbers, rough_posterior
from ebpredict._outcomes.survival.calibration import SurvivalCalibration
from ebpredict._outcomes.survival.false_leads import censoring_features, skew_discounts
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict._posterior.preparation import RowStructure
from ebpredict._posterior.regression import averaged

# A feature with this inclusion probability in a rough fit may get a credible set in the full one.
_SUSPECT = 0.2


@dataclass(frozen=True)
class SurvivalFit:
    numbers: RegressionFit
    model: SurvivalModel
    risks: Floats  # of each time that a row was held out
    scores: dict[str, float]  # of those
    notes: list[str]


def encoded(data: TrainingData, follow_up: FollowUp) -> TrainingData:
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
    trial_seed, seed = seed.spawn(2)
    data, notes = _without_false_leads(recipes[0], follow_up, trial_seed)
    recipes = [replace(recipe, data=data) for recipe in recipes]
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
    calibration = SurvivalCalibration.learn(*baseline.bounds(judged), tried, says)
    model = SurvivalModel(
        fit.distribution.encoded.ensemble, centre, information, baseline, calibration
    )
    scores = _scores(fit, follow_up.take(rows), risks, _forced_alone(fit, folds), counts)
    return SurvivalFit(fit, model, risks, scores, notes + fit.notes)


def _without_false_leads(
    first: Recipe, follow_up: FollowUp, seed: np.random.SeedSequence
) -> tuple[TrainingData, list[str]]:
    """The data with prior weights that guard against those, and a note of any feature left out."""
    data, replicate_sets = first.data, find_replicates(first.data, has_clear_signal)
    discounts = skew_discounts(averaged(data, replicate_sets))
    data = replace(data, prior_weights=data.prior_weights * discounts)
    if follow_up.events[data.rows.present].all():
        return data, []
    plan = Plan([replace(first, data=data)], data.y[None], RowStructure(replicate_sets))
    inclusion = rough_posterior(plan, seed).selection.inclusion(data.X.shape[1])
    suspects, weights = (
        np.setdiff1d(np.flatnonzero(inclusion > _SUSPECT), data.forced),
        observations(plan),
    )
    bounds = KaplanMeier.of(follow_up, weights).bounds(follow_up)
    found = censoring_features(data, suspects, bounds, weights)
    note = (
        f"Left out: {labelled('column', found, data.labels)}. The effect vanishes once the "
        "censoring is taken into account, as when a feature drives only the censoring."
    )
    return data.without(found), [note] if len(found) else []


def _forced_alone(fit: RegressionFit, folds: Sequence[Fold]) -> Floats:
    """Out-of-fold risks from least squares on the forced columns; 0 if there are none."""
    data, found = fit.plan.data, [np.empty(0)]
    X, weights = dense(data.X[:, data.forced]), observations(fit.plan)
    X = X * reciprocal(np.ptp(X, axis=0))
    for train, test in folds:
        centred = X - np.average(X[train], axis=0, weights=weights[train])
        roots = np.sqrt(weights[train])
        coefs = np.linalg.lstsq(roots[:, None] * centred[train], roots * data.y[train], rcond=1e-9)
        found.append(centred[test] @ coefs[0])
    return np.concatenate(found)


def _scores(
    fit: RegressionFit, entries: FollowUp, risks: Floats, rivals: Floats, counts: Floats
) -> dict[str, float]:
    """The concordance of the risks, and its gain on that of the rivals."""
    data, rows, units = fit.plan.data, fit.held_out.rows, several_groups(fit.plan.data)
    sizes = np.ones(len(data.y))
    if units is None:
        units = label_duplicates(data.X, data.y, np.arange(len(data.y)))
        sizes = np.maximum(np.bincount(units, observations(fit.plan)), 1.0)
    sums, theirs = (pair_sums(entries, own, counts) for own in (risks, rivals))
    value, error = concordance(sums, units[rows], sizes)
    gain, gain_error = concordance(sums - theirs * [[1], [0]], units[rows], sizes)
    if not len(data.forced):
        # Few events can all rank high by chance, which the jackknife does not see. By chance
        # each event's rank is uniform.
        gain_error = max(gain_error, 1 / np.sqrt(12 * max(counts @ entries.events, 1.0)))
    return {
        "cv_concordance": value,
        "cv_concordance_error": error,
        "cv_gain": gain,
        "cv_gain_error": float(gain_error),
    }
