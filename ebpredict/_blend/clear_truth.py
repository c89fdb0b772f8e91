"""When the posterior of one member settles the matter better than the folds can.

Out-of-fold errors are noisy, so a blend always hedges; and a fold has fewer rows, so it can lose
signals that all the rows reveal. Both cost accuracy when a few features plainly are the truth.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from ebpredict._blend.stacking import OutOfFold, Stack
from ebpredict._numerics.quantiles import quantiles
from ebpredict._posterior.gaussian import Posterior

# The data must not call for a background: none must keep this much of its prior half.
_LEAST_WITHOUT_BACKGROUND = 0.05
# The certain features alone may leave this many times the noise that the whole model does.
_MOST_LEFT = 1.25
# In log likelihood, beyond what the best of all subsets of their number would gain by chance.
# Overruling the folds also gives up their calibration, so it takes far more.
_MARGIN, _MARGIN_OVER_FOLDS = 5.0, 50.0
# The folds contradict the member if its error is this many times the blend's; unless one of them
# has _LOST times the error that all the rows leave, and so has lost signals.
_CONTRADICTED, _LOST = 1.25, 3.0
_FEWEST_FOR_MEDIAN = 8


class ClearTruth(NamedTuple):
    stack: Stack
    folds_lost_it: bool


def clear_sparse_truth(
    posteriors: dict[int, Posterior], judged: OutOfFold, stack: Stack
) -> ClearTruth | None:
    """All the weight on one member, if its certain features are clearly the whole signal."""
    number = min(posteriors, key=lambda k: posteriors[k].certain_variance, default=None)
    if number is None or (lead := _lead_over_chance(posteriors[number])) <= _MARGIN:
        return None
    alone, errors = np.eye(len(stack.weights))[number], judged.errors[:, number]
    if _worst_fold(judged, number) > _LOST * posteriors[number].certain_variance:
        overruled = ClearTruth(Stack.even(alone > 0), True)
        return overruled if lead > _MARGIN_OVER_FOLDS else None
    if not _leaves_only_noise(posteriors[number]):
        return None
    blended = judged.mean_squares(judged.errors @ stack.weights)
    contradicted = judged.mean_squares(errors) > _CONTRADICTED * blended
    return None if contradicted else ClearTruth(judged.stack(alone), False)


def _leaves_only_noise(posterior: Posterior) -> bool:
    sparse = posterior.mixture.levels[0]
    if sparse.ridge or sparse.weights.sum() < _LEAST_WITHOUT_BACKGROUND:
        return False
    noise = np.average(sparse.noise_variances, weights=sparse.weights)
    return posterior.certain_variance <= _MOST_LEFT * posterior.mixture.units.variance(noise)


def _lead_over_chance(posterior: Posterior) -> float:
    mixture, size, left = posterior.mixture, posterior.n_certain, posterior.certain_variance
    if not 0 < size <= (p := mixture.units.n_features):
        return 0.0
    log_subsets = gammaln(p + 1) - gammaln(size + 1) - gammaln(p - size + 1)
    total = mixture.units.variance(1 - np.sum(mixture.units.forced_scores**2)) / posterior.dof
    gain = 0.5 * (posterior.dof - size) * np.log(max(total / left, 1.0))
    return float(gain - log_subsets)


def _worst_fold(judged: OutOfFold, number: int) -> float:
    """A member's error variance in its worst fold; from medians, so that wild rows do not count."""
    misses = np.abs(judged.errors[:, number]) * np.sqrt(judged.emphases)
    parts = [judged.folds == fold for fold in np.unique(judged.folds)]
    parts = [part for part in parts if judged.counts[part].sum() >= _FEWEST_FOR_MEDIAN]
    parts.append(judged.counts > 0)
    worst = max(quantiles(misses[None, part], judged.counts[part], [0.5]).item() for part in parts)
    return float(worst / ndtri(0.75)) ** 2
