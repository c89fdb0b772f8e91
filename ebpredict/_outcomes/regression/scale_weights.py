"""Choosing among the scales of y, and weighing a logarithm against y itself, out of fold."""

from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive

# The weights that are tried. A smaller one would not be worth its fit to all the rows.
_SHARES = np.r_[0.0, np.linspace(0.15, 0.85, 15), 1.0]
# The squared error counts for this much beside the CRPS, each relative to its best. The pull
# towards equal weights is worth the second number of rows.
_ERROR_WEIGHT, _PRIOR_ROWS = 0.5, 10.0
# To ignore a bound, y itself must be better by this much times the share of rows that are on it.
_MARGIN = 0.2


class Choice(NamedTuple):
    weights: dict[int, float]  # by the scale's number, the largest first
    losses: list[float]  # each scale's CRPS


def weigh_scales(tried: list[OutOfFoldPredictive], y: Floats, counts: Floats) -> Choice:
    """Return y with no bounds if that is best, or else the best mixture of y and a logarithm.

    A logarithm's CRPS is nearly always better on a skewed y, while its mean can be far worse where
    a few large values matter. So the mixture is judged by both.
    """
    if len(tried) == 1 or not counts.any():
        return Choice({0: 1.0}, [])
    counts, n_rows, unit = counts / counts.sum(), counts.sum(), np.ptp(y[tried[0].rows]) or 1.0
    losses = np.array([counts @ own.crps(y) for own in tried])
    scores, scales = (losses / (losses.max() or 1.0)).round(9), [own.scale for own in tried]
    curved = [k for k, scale in enumerate(scales) if scale is not None and not scale.is_straight]
    straight = [k for k, scale in enumerate(scales) if scale is not None and scale.is_straight]
    best = min(curved, key=scores.__getitem__)
    if scales[0] is None and (scale := scales[best]) is not None:
        observed = y[tried[0].rows]
        on_bound = counts @ np.isin(observed, scale.bounds)
        rivals = curved + straight * bool(on_bound)
        if scores[0] * (1 + _MARGIN * on_bound) <= scores[rivals].min():
            return Choice({0: 1.0}, losses.tolist())
    if not straight:
        return Choice({best: 1.0}, losses.tolist())
    first, second = tried[straight[0]], tried[best]
    # The CRPS of a mixture is the mean of its parts', less w (1 - w) times their Cramér distance.
    crps = (1 - _SHARES) * losses[straight[0]] + _SHARES * losses[best]
    crps -= _SHARES * (1 - _SHARES) * (counts @ first.distances(second))
    means = np.outer(1 - _SHARES, first.predictions()) + np.outer(_SHARES, second.predictions())
    errors = ((means - y[first.rows]) / unit) ** 2 @ counts
    total = crps / (crps.min() or 1.0) + _ERROR_WEIGHT * errors / (errors.min() or 1.0)
    share = float(_SHARES[(total + _PRIOR_ROWS / n_rows * (_SHARES - 0.5) ** 2).round(9).argmin()])
    weights = sorted([(best, share), (straight[0], 1 - share)], key=lambda pair: -round(pair[1], 9))
    return Choice({number: weight for number, weight in weights if weight}, losses.tolist())
