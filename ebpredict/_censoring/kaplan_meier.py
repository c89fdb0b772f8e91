"""The survival curve of all rows together, and the normal scores that it gives them."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, Ints, reciprocal

# So much of a row outlives all others, as a new row may. With it each step is close to Breslow's,
# and the curve never reaches 0.
_SPARE = 0.5


@dataclass(frozen=True)
class KaplanMeier:
    """Step 0 lies before the first time, and step k runs from the k-th time up to the next."""

    times: Floats  # distinct
    events: Floats  # the weight of those seen at each time
    leavers: Floats  # that of all rows that end there

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Floats) -> "KaplanMeier":
        (times, events, _), weights = follow_up.take(weights > 0), weights[weights > 0]
        distinct, places = np.unique(times, return_inverse=True)
        totals = np.array([np.bincount(places, own) for own in (weights * events, weights)])
        return cls(distinct, *totals)

    def steps(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times, side="right")

    @property
    def at_risk(self) -> Floats:
        """Throughout each step."""
        return np.append(np.cumsum(self.leavers[::-1])[::-1], 0.0)

    def log_survival(self, spare: float = _SPARE) -> Floats:
        """At each step."""
        with np.errstate(divide="ignore"):
            falls = np.log1p(-np.minimum(self.events / (self.at_risk[:-1] + spare), 1.0))
        return np.append(0.0, np.cumsum(falls))

    def uncensored(self) -> Floats:
        """At each step, the chance of not having been censored."""
        hazards = (self.leavers - self.events) * reciprocal(self.at_risk[:-1] - self.events)
        return np.append(1.0, np.cumprod(np.maximum(1 - hazards, 0.0)))

    @property
    def scores(self) -> Floats:
        """At each step, the normal score below which the events so far lie."""
        return -special.ndtri_exp(self.log_survival())

    def bounds(self, follow_up: FollowUp) -> tuple[Floats, Floats]:
        """Between which each row's normal score lies. Tied events share their range."""
        steps, scores = self.steps(follow_up.times), self.scores
        before = np.searchsorted(self.times, follow_up.times)
        lows = scores[np.where(follow_up.events, before, steps)]
        return lows, np.where(follow_up.events, scores[steps], np.inf)

    def encode(self, follow_up: FollowUp) -> Floats:
        """The mean of each row's normal score, with the sign of a risk."""
        lows, highs = self.bounds(follow_up)
        masses = special.ndtr(-lows) - special.ndtr(-highs)
        means = (stats.norm.pdf(lows) - stats.norm.pdf(highs)) * reciprocal(masses)
        # The event of a row with next to no weight has no step of its own.
        return -np.where(masses > 1e-7, means, np.clip(lows, -5.0, None))

    def score_quantiles(self, levels: list[float]) -> Floats:
        """Of the true score at each step: (steps, levels).

        Jeffreys' interval, on the number of rows that Greenwood's variance implies. Half an event
        more among those at risk lets that number fall where rows leave and nothing happens.
        """
        survival, at_risk = np.exp(self.log_survival()), self.at_risk + _SPARE
        rises = self.events / (at_risk[:-1] * (at_risk[:-1] - self.events))
        variances = np.append(0.0, np.cumsum(rises)) + 0.5 / at_risk**2
        sizes = ((1 - survival) / survival + 0.5 / at_risk) / variances
        dead, alive = (sizes * share + 0.5 for share in (1 - survival, survival))
        shares = special.betaincinv(dead[:, None], alive[:, None], levels)
        return special.ndtri(np.clip(shares, 1e-300, 1 - 1e-16))
