"""Signals that all the rows reveal, and that a fold's fewer rows cannot find.

With about one signal for every four rows, a fold can miss most of them. Its predictions then say
nothing of the model that is fitted to all the rows, so that learner's folds are run again with
those features given.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ebpredict._data.rows.assignment import Fold
from ebpredict._data.rows.folds import can_train
from ebpredict._ensemble.cross_validation import cross_validate
from ebpredict._ensemble.final_fit import EnsembleFit, stack_and_refit
from ebpredict._ensemble.stacking import OutOfFold
from ebpredict._ensemble.task import Seeds
from ebpredict._numerics.arrays import Ints
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import Posterior

# A fold that has the right features predicts with up to this many times the noise variance. At
# that point the features take half of its degrees of freedom.
_MOST_INFLATION = 2.0


class LostFeatures(NamedTuple):
    learner: int
    features: Ints  # those of which it is certain on all the rows


def find_lost_features(fit: EnsembleFit) -> LostFeatures | None:
    """Return the certain features of the best-fitting posterior, if some fold plainly lost them."""
    posteriors, scored = fit.posteriors, fit.scored
    number = min(posteriors, key=lambda k: posteriors[k].certain_variance, default=None)
    if number is None or scored is None or _net_gain(posteriors[number], scored, number) <= 0:
        return None
    return LostFeatures(number, posteriors[number].certain)


def refit_with_lost_features(
    fit: EnsembleFit, lost: LostFeatures, folds: Sequence[Fold], seeds: Seeds, progress: Progress
) -> EnsembleFit | None:
    """Stack again with those features given to the folds, unless the folds are too small for it."""
    task, learner = fit.task, fit.task.learners[lost.learner]
    data = learner.own_data(task.data)
    data = replace(data, forced=np.union1d(data.forced, lost.features))
    if fit.out_of_fold is None or not all(
        can_train(data, task.account, train) for train, _ in folds
    ):
        return None
    alone = replace(task, learners=[replace(learner, given=lost.features)])
    (rerun,) = cross_validate(alone, folds, seeds, progress)
    return stack_and_refit(task, fit.out_of_fold.with_learner(lost.learner, rerun), seeds, progress)


def expected_error_ratio(fit: EnsembleFit, lost: LostFeatures) -> float:
    """Return the RMS error of new rows over the ensemble's spread, if the lost features are right.

    Their learner then errs by the noise alone, while the others err as they did out of fold.
    """
    scored = fit.scored
    assert scored is not None
    noise = np.sqrt(fit.posteriors[lost.learner].certain_variance)
    scored = scored.of_learners(slice(None))
    scored.predictions[:, lost.learner], scored.stds[:, lost.learner] = scored.observed, noise
    errors, stds = scored.stacked(fit.stack)
    return float(np.sqrt(np.average((np.hypot(errors, noise) / stds) ** 2, weights=scored.counts)))


def _net_gain(posterior: Posterior, scored: OutOfFold, number: int) -> float:
    """Return the log likelihood that the certain features gain on the worst fold, less chance.

    Let s features leave the residual variance σ², and a fold that lacks k of them have the
    predictive variance v. The gain is ½ (m - s) log(v / (2σ²)) - log C(p, k). The second term is
    what the best choice of k features would gain by chance.
    """
    size, p, gains = len(posterior.certain), posterior.mixture.scaling.n_features, []
    for own, _ in scored.by_fold():
        std = np.median(scored.stds[own, number] * np.sqrt(scored.precisions[own]))
        ratio = max(std / np.sqrt(_MOST_INFLATION * posterior.certain_variance), 1.0)
        lacking = max(size - scored.n_sure[own, number][0], 0.0)
        log_choices = gammaln(p + 1) - gammaln(lacking + 1) - gammaln(p - lacking + 1)
        gains.append((posterior.dof - size) * np.log(ratio) - log_choices if lacking >= 1 else 0.0)
    return float(max(gains))
