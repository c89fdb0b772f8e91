"""The Kaplan-Meier curve S, and the normal scores Φ⁻¹(1 - S(t)) that it gives the times."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, Ints, reciprocal

# This much of an extra row is taken to outlive all others, as a new row may. With it each step is
# close to that of Breslow's estimator, and the curve never reaches 0.
_SPARE = 0.5


@dataclass(frozen=True)
class KaplanMeier:
    """A weighted Kaplan-Meier curve, whose methods return one value for each of its steps.

    Step 0 lies before the first time, and step k runs from the k-th time up to the next.
    """

    times: Floats  # distinct and ascending
    events: Floats  # the total weight of the events at each time
    leavers: Floats  # the total weight of the events and censorings at each time

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Floats) -> "KaplanMeier":
        (times, events, _), weights = follow_up.take(weights > 0), weights[weights > 0]
        distinct, places = np.unique(times, return_inverse=True)
        totals = np.array([np.bincount(places, own) for own in (weights * events, weights)])
        return cls(distinct, *totals)

    def steps(self, times: Floats) -> Ints:
        """Return the number of the step in which each time lies."""
        return np.searchsorted(self.times, times, side="right")

    @property
    def at_risk(self) -> Floats:
        """The total weight of the rows that are at risk throughout each step."""
        return np.append(np.cumsum(self.leavers[::-1])[::-1], 0.0)

    def log_survival(self, spare: float = _SPARE) -> Floats:
        """Return log S at each step. With `spare=0` it is the usual Kaplan-Meier estimate."""
        with np.errstate(divide="ignore"):
            falls = np.log1p(-np.minimum(self.events / (self.at_risk[:-1] + spare), 1.0))
        return np.append(0.0, np.cumsum(falls))

    def uncensored(self) -> Floats:
        """Return the probability of not yet having been censored, at each step."""
        hazards = (self.leavers - self.events) * reciprocal(self.at_risk[:-1] - self.events)
        return np.append(1.0, np.cumprod(np.maximum(1 - hazards, 0.0)))

    @property
    def scores(self) -> Floats:
        """The normal score Φ⁻¹(1 - S) at each step."""
        return -special.ndtri_exp(self.log_survival())

    def bounds(self, follow_up: FollowUp) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds on each row's normal score.

        An event lies within the curve's jump at its time, which tied events share. A censored row
        lies anywhere above the score of its time.
        """
        steps, scores = self.steps(follow_up.times), self.scores
        before = np.searchsorted(self.times, follow_up.times)
        lows = scores[np.where(follow_up.events, before, steps)]
        return lows, np.where(follow_up.events, scores[steps], np.inf)

    def encode(self, follow_up: FollowUp) -> Floats:
        """Return minus each row's expected normal score, so that an early event is a high value."""
        lows, highs = self.bounds(follow_up)
        masses = special.ndtr(-lows) - special.ndtr(-highs)
        means = (stats.norm.pdf(lows) - stats.norm.pdf(highs)) * reciprocal(masses)
        # An event of negligible weight has almost no jump to average over, so use its bound.
        return -np.where(masses > 1e-7, means, np.clip(lows, -5.0, None))

    def score_quantiles(self, times: Floats, levels: list[float]) -> Floats:
        """Return quantiles of the true normal score at these times, with shape (times, levels).

        They come from the Jeffreys interval for a proportion, at the sample size that Greenwood's
        variance implies. Half an event is added among those at risk, so that this size also falls
        where rows are censored and no event occurs.
        """
        steps, before = self.steps(times), np.searchsorted(self.times, times)
        survival, at_risk = np.exp(self.log_survival()[steps]), self.at_risk + _SPARE
        rises = self.events / (at_risk[:-1] * (at_risk[:-1] - self.events))
        # Rows that are censored at the very time, as at the close of a study, have survived it.
        at_risk = at_risk[before] - np.append(0.0, self.events)[steps] * (steps > before)
        variances = np.append(0.0, np.cumsum(rises))[steps] + 0.5 / at_risk**2
        sizes = ((1 - survival) / survival + 0.5 / at_risk) / variances
        dead, alive = (sizes * share + 0.5 for share in (1 - survival, survival))
        shares = special.betaincinv(dead[:, None], alive[:, None], levels)
        return special.ndtri(np.clip(shares, 1e-300, 1 - 1e-16))
