"""A search for many signals of about one size, none of which stands out alone.

It is a Gibbs sampler for a far simpler model, in which each coefficient is -b, 0 or b. A wrong
configuration then has little freedom to fit, so the right one attracts the walk from much further
away than under least squares. Like expectation propagation, it only suggests a start.
"""

import math
from collections.abc import Iterator

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled, frozen

# The share of y's variance that the walk takes for noise. With more, the true configuration no
# longer stands out; with less, the walk freezes.
_NOISE_SHARE = 0.18
# Each walk's guess at the signals for each row, and how many coefficients it redraws: a million
# take about 10 ms. Near the limit of what can be recovered, there is one signal for four rows.
WALKS = ((0.25, 3e6), (0.25, 5e6), (0.21, 4e6), (0.29, 4e6), (0.25, 1.5e7), (0.25, 3e7))
# With fewer rows than this the walks are shortened, as they succeed sooner if at all.
_ROWS_FOR_WHOLE_WALKS = 99
# A walk ends early when it leaves only this share of the variance.
_FOUND = 0.04
_THRESHOLDS = 2**16


def supports_by_signs(columns: Floats, response: Floats, dof: float) -> Iterator[Ints]:
    """Yield the best configuration of each walk in WALKS. The columns must have unit norm."""
    correlations = columns @ response / np.linalg.norm(response)
    # Turning each column towards the response makes the walk independent of their signs.
    turned = columns * np.where(correlations < 0, -1.0, 1.0)[:, None]
    gram, correlations = frozen(turned @ turned.T), frozen(np.abs(correlations))
    # The search is part of the start, which does not depend on the seed.
    rng, share = np.random.default_rng(0), min(dof / _ROWS_FOR_WHOLE_WALKS, 1.0) ** 2
    for per_row, n_updates in WALKS:
        n_signals = per_row * dof
        log_odds = math.log(0.5 * n_signals / (len(columns) - n_signals))
        thresholds = rng.logistic(size=_THRESHOLDS + len(columns)) - log_odds
        offsets = rng.integers(_THRESHOLDS, size=int(share * n_updates / len(columns)))
        size = n_signals**-0.5
        cutoffs = frozen(0.5 * size + thresholds * _NOISE_SHARE / (dof * size))
        signs, fitted, best = np.zeros((3, len(columns)))
        _walk(gram, correlations, size, cutoffs, frozen(offsets), signs, fitted, best)
        yield np.flatnonzero(best)


@compiled
def _walk(
    gram: Floats,
    correlations: Floats,
    size: float,
    cutoffs: Floats,
    offsets: Ints,
    signs: Floats,
    fitted: Floats,
    best: Floats,
) -> None:
    """Make one Gibbs sweep for each offset, and write the best-fitting signs into `best`.

    `size` is b. A coefficient is nonzero if its column's correlation with the partial residual
    exceeds a random cutoff, which a sweep reads from `cutoffs` starting at its offset.
    """
    squared_norm, product, least = 0.0, 0.0, 1.0
    for offset in offsets:
        for column in range(len(signs)):
            pull = correlations[column] - size * (fitted[column] - signs[column])
            sign = math.copysign(1.0, pull) if abs(pull) > cutoffs[offset + column] else 0.0
            change = sign - signs[column]
            if change:
                squared_norm += change * (2 * fitted[column] + change)
                product += change * correlations[column]
                signs[column] = sign
                for other in range(len(signs)):
                    fitted[other] += change * gram[column, other]
        if squared_norm > 0.5 and 1 - product * product / squared_norm < least:
            least = 1 - product * product / squared_norm
            for column in range(len(signs)):
                best[column] = signs[column]
            if least < _FOUND:
                return
