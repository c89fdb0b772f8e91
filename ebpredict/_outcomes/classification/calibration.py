"""The calibration for classes: from predicted indicators to probabilities.

    score of class k = slope × (prediction - share of k) / relative spread + intercept of k

A row about which the learners are less sure is thereby drawn towards the classes' shares.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.special import log_softmax, softmax

from ebpredict._numerics.arrays import Floats, Ints

# The slope's log-normal prior. A median of 6 in log odds for each unit of an indicator is between
# 4, right for weak signals, and the 10 to 20 of classes that form clusters.
_MEDIAN_SLOPE, _SLOPE_SD = 6.0, 0.8
# The prior standard deviation of each intercept about the log of its class's share.
_INTERCEPT_SD = 1.5
# Label smoothing, in rows' worth over the whole sample. It keeps the slope finite.
_SMOOTHING = 0.5
# This is added to every spread in quadrature, so that an exact fit is not infinitely sure.
_LEAST_SPREAD = 0.05
# The prior on the pooling weight counts as this many rows, as that on the stacking weights does.
_PRIOR_ROWS = 30.0


@dataclass(frozen=True)
class SoftmaxCalibration:
    shares: Floats
    slope: float
    intercepts: Floats
    usual_spread: float  # 0 if the spreads are ignored, which keeps the scores linear
    slope_error: float  # the posterior standard deviation of its logarithm

    @classmethod
    def prior(cls, shares: Floats) -> "SoftmaxCalibration":
        # With two classes, the other indicator falls as this one rises.
        slope = _MEDIAN_SLOPE / (2 if len(shares) == 2 else 1)
        return cls(shares, slope, np.log(shares), 0.0, _SLOPE_SD)

    @classmethod
    def learn(
        cls,
        means: Floats,
        spreads: Floats | None,
        labels: Ints,
        counts: Floats,
        shares: Floats,
        shrinkages: Floats | float = 1.0,
    ) -> "SoftmaxCalibration":
        """Return the posterior mode, given out-of-fold predictions of shape (rows, classes).

        A row's gaps multiply its scores by its entry in the column `shrinkages`.
        """
        prior, usual = cls.prior(shares), 0.0
        lifts = means - shares
        if spreads is not None:
            usual = float(np.sqrt(np.average(_overall(spreads) ** 2, weights=counts)))
            lifts *= usual / _overall(spreads)[:, None]
        lifts *= shrinkages
        smoothing = _SMOOTHING / (counts.sum() + _SMOOTHING)
        # A class that was never held out is left out, and keeps its prior.
        seen = np.bincount(labels, counts, len(shares)) > 0
        targets = (1 - smoothing) * np.eye(len(shares))[labels]
        targets += smoothing * shares * seen / (shares @ seen)
        unseen = np.where(seen, 0.0, -1e3)
        centre = np.append(np.log(prior.slope), prior.intercepts)
        sds = np.append(_SLOPE_SD, np.full(len(shares), _INTERCEPT_SD))

        def loss(point: Floats) -> tuple[float, Floats]:
            scaled, away = np.exp(point[0]) * lifts, (point - centre) / sds
            logs = log_softmax(scaled + shrinkages * point[1:] + unseen, axis=1)
            excess = counts[:, None] * (np.exp(logs) - targets)
            gradient = (
                np.append(np.sum(excess * scaled), np.sum(excess * shrinkages, axis=0)) + away / sds
            )
            return float(0.5 * away @ away - counts @ np.sum(targets * logs, axis=1)), gradient

        bounds = list(zip(centre - 10 * sds, centre + 10 * sds, strict=True))
        options = {"ftol": 1e-15, "gtol": 1e-9}
        mode = optimize.minimize(loss, centre, jac=True, bounds=bounds, options=options).x
        # The minimiser is accurate only to the square root of the rounding error, so refine its
        # result by solving for a zero gradient.
        polished = optimize.root(lambda point: loss(point)[1], mode).x
        mode = polished if np.abs(polished - mode).max() < 1e-3 else mode
        scaled = np.exp(mode[0]) * lifts
        fitted = softmax(scaled + shrinkages * mode[1:] + unseen, axis=1)
        centred = scaled - np.sum(fitted * scaled, axis=1, keepdims=True)
        information = counts @ np.sum(fitted * centred**2, axis=1) + _SLOPE_SD**-2
        return cls(shares, float(np.exp(mode[0])), mode[1:], usual, float(information**-0.5))

    def gains(self, spreads: Floats) -> Floats:
        """Return each row's slope, as a column."""
        if not self.usual_spread:
            return np.full((len(spreads), 1), self.slope)
        return self.slope * self.usual_spread / _overall(spreads)[:, None]

    def scores(self, means: Floats, spreads: Floats) -> Floats:
        return self.gains(spreads) * (means - self.shares) + self.intercepts


def pool_weight(first: Floats, second: Floats, labels: Ints, counts: Floats, odds: float) -> float:
    """Return the weight of `second` in the mean of two models' scores, by penalised log loss.

    The prior is centred where the weight's odds are `odds` * ((L1 + 1) / (L2 + 1))², for the two
    models' total log losses L1 and L2.
    """

    def loss(weight: float) -> float:
        logs = log_softmax((1 - weight) * first + weight * second, axis=1)
        return float(-counts @ logs[np.arange(len(labels)), labels])

    # Adding 1 keeps the ratio near 1 when both models are almost perfect.
    odds *= ((loss(0.0) + 1) / (loss(1.0) + 1)) ** 2
    aim = np.array([1.0, odds]) / (1 + odds)

    def slope(weight: float) -> float:
        excess = softmax((1 - weight) * first + weight * second, axis=1)
        excess[np.arange(len(labels)), labels] -= 1
        pull = aim[0] / (1 - weight) - aim[1] / weight
        return float(counts @ np.sum(excess * (second - first), axis=1) + _PRIOR_ROWS * pull)

    low, high = 1e-9, 1 - 1e-9
    if slope(low) >= 0 or slope(high) <= 0:
        return float(slope(high) <= 0)
    return float(optimize.brentq(slope, low, high))


def _overall(spreads: Floats) -> Floats:
    return np.sqrt(np.mean(spreads**2, axis=1) + _LEAST_SPREAD**2)
