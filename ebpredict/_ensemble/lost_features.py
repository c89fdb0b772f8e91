"""Signals that all the rows reveal, and that a fold's fewer rows cannot find.

With about one signal for every four rows, the folds would judge another model than the one that
predicts. They are then given those features, and judge as usual.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.folds import can_train
from ebpredict._ensemble.cross_validation import Blended, fit_weighted, run_folds
from ebpredict._ensemble.members import Plan
from ebpredict._ensemble.stacking import OutOfFold
from ebpredict._numerics.arrays import Ints
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import Posterior

# A fold that has the right features predicts with up to this many times the noise variance: at
# that point they take half its rows.
_LEVERAGE = 2.0


def find_lost_features(result: Blended) -> tuple[int, Ints] | None:
    """A member's number and its certain features, if some fold has plainly lost them."""
    posteriors, judged = result.posteriors, result.judged
    number = min(posteriors, key=lambda k: posteriors[k].certain_variance, default=None)
    if number is None or judged is None or _lead(posteriors[number], judged, number) <= 0:
        return None
    return number, posteriors[number].certain


def with_lost_features(
    plan: Plan,
    result: Blended,
    lost: tuple[int, Ints],
    folds: Sequence[Fold],
    seeds: Sequence[np.random.SeedSequence],
    progress: Progress,
) -> Blended | None:
    """Run that member's folds again with its features given. None if they are too small for it."""
    (number, features), recipe, entries = lost, plan.recipes[lost[0]], result.entries
    given = replace(recipe.data, forced=np.union1d(recipe.data.forced, features))
    if entries is None or not all(can_train(given, train) for train, _ in folds):
        return None
    alone = replace(plan, recipes=[replace(recipe, number=0, given=features)])
    entries = entries.with_member(number, run_folds(alone, folds, seeds[1:], progress)[0])
    return fit_weighted(plan, [entries], seeds[0], progress)[0]


def error_per_spread(result: Blended, number: int) -> float:
    """For new rows, if that member's features are right although the folds were not given them.

    The member is then far surer than it was in the folds, while the others err as they did there.
    """
    judged, stack = result.judged, result.stack
    assert judged is not None
    noise = np.sqrt(result.posteriors[number].certain_variance)
    errors, deviations = judged.errors.copy(), judged.deviations.copy()
    errors[:, number], deviations[:, number] = 0.0, noise
    gaps, spreads = replace(judged, errors=errors, deviations=deviations).blended(stack)
    return float(np.sqrt(np.average((np.hypot(gaps, noise) / spreads) ** 2, weights=judged.counts)))


def _lead(posterior: Posterior, judged: OutOfFold, number: int) -> float:
    """The log likelihood that the features gain on the worst fold's own predictive variance.

    It is net of what the best choice of those that the fold lacks would gain by chance.
    """
    size, p, leads = len(posterior.certain), posterior.mixture.scaling.n_features, []
    for own, _ in judged.by_fold():
        spread = np.median(judged.deviations[own, number] * np.sqrt(judged.emphases[own]))
        ratio = max(spread / np.sqrt(_LEVERAGE * posterior.certain_variance), 1.0)
        lacking = max(size - judged.n_sure[own, number][0], 0.0)
        log_choices = gammaln(p + 1) - gammaln(lacking + 1) - gammaln(p - lacking + 1)
        leads.append((posterior.dof - size) * np.log(ratio) - log_choices if lacking >= 1 else 0.0)
    return float(max(leads))
