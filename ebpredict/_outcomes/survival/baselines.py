"""A Kaplan-Meier curve for each stratum, which borrows from the curve of all the rows.

Each stratum gains k imaginary rows that are distributed like all the rows together. That is the
posterior mean under a beta process prior, whose strength k is learnt from how alike the strata are.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, softmax

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.weighted import quantiles

# The strata are compared in this many periods, each with an equal share of the events.
_PERIODS = 4
# The prior on k is uniform on this many points, in geometric steps from one row up to all of them.
_STRENGTHS = 24


class Baselines(NamedTuple):
    curves: list[KaplanMeier]  # by stratum, all with the same times
    own_shares: Floats  # of each curve's weight, the share that is not borrowed

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Floats, codes: Ints) -> "Baselines":
        sizes = np.bincount(codes, weights)
        if len(sizes) == 1:
            return cls([KaplanMeier.of(follow_up, weights)], np.ones(1))
        strength = _strength(follow_up, weights, codes)
        mixed = (weights * ((codes == code) + strength / sizes.sum()) for code in range(len(sizes)))
        return cls([KaplanMeier.of(follow_up, own) for own in mixed], sizes / (sizes + strength))

    def bounds(self, follow_up: FollowUp, codes: Ints) -> Floats:
        """Return the ends of each row's normal score in its own stratum, of shape (2, rows)."""
        ends = np.empty((2, len(codes)))
        for code, curve in enumerate(self.curves):
            ends[:, codes == code] = curve.bounds(follow_up.take(codes == code))
        return ends

    def encode(self, follow_up: FollowUp, codes: Ints) -> Floats:
        scores = np.empty(len(codes))
        for code, curve in enumerate(self.curves):
            scores[codes == code] = curve.encode(follow_up.take(codes == code))
        return scores


def _strength(follow_up: FollowUp, weights: Floats, codes: Ints) -> float:
    """Return the posterior geometric mean of k, from a beta-binomial life table of each stratum."""
    times, events, _ = follow_up
    ends = quantiles(
        times[None, events], weights[events], (np.arange(1, _PERIODS + 1) / _PERIODS).tolist()
    )
    ends = np.unique(ends)
    periods = np.searchsorted(ends, times)[:, None] - np.arange(len(ends))
    died = (periods == 0) & events[:, None]
    # A row that is censored within a period survives half of it, or all if it lasts to the end.
    lived = (periods > 0) + ((periods == 0) & ~died) * np.where(times[:, None] == ends, 1.0, 0.5)
    counts = np.zeros((2, codes.max() + 1, len(ends)))
    for total, own in zip(counts, (died, lived), strict=True):
        np.add.at(total, codes, weights[:, None] * own)
    shares = (counts.sum(axis=1, keepdims=True) + 0.5) / weights.sum()
    strengths = np.geomspace(1, max(weights.sum(), 1.0), _STRENGTHS)
    evidence = [np.sum(betaln(*(k * shares + counts)) - betaln(*(k * shares))) for k in strengths]
    return float(np.exp(softmax(evidence) @ np.log(strengths)))
