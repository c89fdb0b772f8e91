"""The scales that are worth trying for a response.

An upper end is handled as the lower end of -y, by the same functions.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import betainc

from ebpredict._data.frames import named_rows
from ebpredict._data.messages import shown
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.weighted import column_moments, quantiles, skewness
from ebpredict._outcomes.regression.scale import OFF_STEP, End, ResponseScale

NAMES = ("auto", "linear", "log", "count")
# Trying a second scale takes time, so y must be skewed by this much, and by two standard errors. A
# log-normal y with less skew varies by under 15% of its mean, so its logarithm is nearly linear.
_LEAST_SKEW = 0.4
# With no bound, an extreme has at most so many times the ties of the next few values, as where a
# study admits only some ages. The prior odds of a bound are the last number.
_MOST_EXCESS, _NEIGHBOURS, _BOUND_ODDS = 1.5, 5, 0.1
# An evenly spaced y with so many values is as likely a rating as not. The second number holds if it
# starts near 0, unlike years or ages, or has a bound at its other end. The odds fall with the power
# below, and grow with the rows that would be expected one step further out. Both have a limit.
_RATING_STEPS, _RATING_POWER, _MOST_ODDS, _MOST_MISSED = (7, 11), 8, 15, 10
# The doubt about 0 as the bound of a y that is never negative, and about one that is only guessed.
_SURE, _GUESSED = 1e-9, 0.05
# A value is on a given bound if it is this close, as after rounding to float32.
_ROUNDING = 1e-7
# A rating scale has at most this many evenly spaced values, as from 0 to 10 in halves.
_MOST_STEPS = 21
# Whole numbers whose mean is within so many standard deviations of 0 would get negative quantiles.
_NEAR_ZERO = 3.5
# A second logarithm is tried if its shift is this many times smaller. Closer ones predict alike.
_DISTINCT_SHIFT = 3.0


def scales_to_try(
    name: Any,
    data: TrainingData,
    seen: Floats,
    *,
    keep_linear: bool,
    robust: bool = False,
    bounds: Any = None,
) -> list[ResponseScale | None]:
    """Return the scales to cross-validate, of which the first wins a tie.

    None stands for y itself, with no bounds. `seen` is that of the rows' `RowAccount`.
    """
    low, high = _read_bounds(bounds)
    # These are the lower bounds of y and of -y.
    given = np.array(
        [max(low, 0.0) if name in ("log", "count") and np.isfinite(low) else low, -high]
    )
    is_given, is_auto = bool(np.isfinite(given).any()), name == "auto"
    is_straight, y, weights = (
        name == "linear" or (is_auto and keep_linear),
        data.y,
        data.rows.weights,
    )
    if not is_given and (is_straight or (is_auto and bounds is not None)):
        return [None]
    inliers = [_is_inlier(sign * y, weights) if robust else weights > 0 for sign in (1, -1)]
    doubts = np.where(np.isfinite(given), 0.0, 1.0).tolist()
    if bounds is None:
        sides = [(sign * y[rows], seen[rows]) for sign, rows in zip((1, -1), inliers, strict=True)]
        alone = [_doubt(*side, other=1.0) for side in sides]
        doubts = [_doubt(*side, other=k) for side, k in zip(sides, alone[::-1], strict=True)]
    doubts[1] = doubts[1] if is_auto or np.isfinite(given[1]) else 1.0
    has_lower, has_upper = (doubt < 0.5 for doubt in doubts)
    # A wild value at a bounded end would set the scale, and then look ordinary.
    kept = (inliers[0] | (has_upper and not has_lower)) & (inliers[1] | (not has_upper))
    y, weights = y[kept & (weights > 0)], weights[kept & (weights > 0)]
    if is_auto and not is_given and len(np.unique(y)) <= 2:
        return [None]
    is_whole = name != "log" and bool(np.abs(y).max() < 2**52 and (y == y.round()).all())
    lower, upper = (
        _end(sign * y, given[side], is_whole, doubts[side]) for side, sign in enumerate((1, -1))
    )
    if not has_lower and (name in ("log", "count") or not has_upper):
        lower = _guessed_end(y, is_whole)
    elif bounds is None and has_lower != has_upper:
        # Beside one bound, y still keeps its sign.
        lower = lower if has_lower or y.min() < 0 else _zero_end(y)
        upper = upper if has_upper or y.max() > 0 else _zero_end(-y)
    if name in ("log", "count") and lower.bound == 0:
        lower = replace(lower, doubt=0.0)
    straight = ResponseScale(lower, upper, float(is_whole))
    if not is_whole and name != "log" and (has_lower or has_upper):
        straight = _with_steps(straight, y)
    if is_straight:
        return [straight]
    skew = _clear_skew(y, weights, robust)
    logarithms = _logarithms(straight, y, weights, skew, has_lower or name != "auto", has_upper)
    if name == "log":
        return [*logarithms]
    (mean,), (sd,) = column_moments(y[:, None], weights)
    is_count = is_whole and 0 in straight.bounds and abs(mean) < _NEAR_ZERO * sd
    if is_given or name == "count" or is_count:
        return [straight, *logarithms]
    return [None, straight, *logarithms] if has_lower or has_upper or skew > 0 else [None]


def check_scale(name: Any, data: TrainingData, bounds: Any, X: Any) -> None:
    """Check the options against y. X has the rows' labels."""
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(
            f"response_scale must be one of {', '.join(map(repr, NAMES))}; got {name!r}."
            + " For a bounded response, pass bounds=(low, high)." * (str(name) == "bounded")
        )
    if name == "log" and not data.fit_intercept:
        raise ValueError("response_scale='log' needs fit_intercept=True: its zero is arbitrary.")
    low, high = _read_bounds(bounds)
    outside = (data.y < low - _ROUNDING * abs(low)) | (data.y > high + _ROUNDING * abs(high))
    scale, hint = f"response_scale={name!r}", " response_scale='auto' takes any values."
    faults = [(f"bounds={bounds!r}", "must lie within them", outside, "")]
    faults += [(scale, "must not be negative", data.y < 0, hint)] * (name in ("log", "count"))
    faults += [(scale, "must hold whole numbers", data.y != data.y.round(), hint)] * (
        name == "count"
    )
    for option, rule, breaks, remedy in faults:
        if len(rows := np.flatnonzero(breaks & (data.rows.weights > 0))):
            row, value = named_rows(rows[:1], X), shown(data.y[rows[0]])
            raise ValueError(f"With {option}, y {rule}, but {row} has {value}.{remedy}")


def _read_bounds(bounds: Any) -> tuple[float, float]:
    ends = [None, None] if bounds is None else list(bounds) if np.iterable(bounds) else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low, high = (
            far if end is None else float(end)
            for end, far in zip(ends, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return low, high
    raise ValueError(
        f"bounds must be (low, high) with low < high, and None for an open end; got {bounds!r}."
    )


def _is_inlier(y: Floats, weights: Floats) -> np.ndarray:
    """Return which rows have weight, and a y that is not wildly low."""
    present = weights > 0
    deciles = quantiles(y[None, present], weights[present], [0.1, 0.5, 0.9])[:, 0]
    # For a normal y this is 6.4 standard deviations down.
    reach = 4 * max(deciles[1] - deciles[0], np.ptp(deciles) / 10) or np.inf
    return present & (y >= deciles[0] - reach)


def _doubt(y: Floats, seen: Floats, *, other: float) -> float:
    """Return the posterior probability that the least value is no bound, given its ties.

    Its share of the repeats among the lowest few values is uniform if it is a bound, and otherwise
    uniform up to a limit. So ties that rounding explains are no evidence. `other` is the doubt
    about the greatest value.
    """
    values, places = np.unique(y, return_inverse=True)
    ties, *others = np.maximum(np.bincount(places, seen)[: 1 + _NEIGHBOURS].round(9) - 1, 0.0)
    if not others or (values[0] == 0 and ties):
        return 0.0
    limit, odds = _MOST_EXCESS / (_MOST_EXCESS + len(others)), _BOUND_ODDS
    if _spacing(values):
        # Counts that thin out would stop here anyway, and others would have gone on.
        missed = min(ties**2 / (others[0] + 1) / _MOST_MISSED, 1.0)
        # A rating with a top has a bottom too. Counts have no bound at their end furthest from 0.
        is_far_end = (values == values.round()).all() and abs(values[0]) > abs(values[-1])
        has_two = (1 - other) ** _RATING_POWER * min(ties, _MOST_MISSED) * (not is_far_end)
        is_near_zero = max(values[0], -values[-1]) <= 2 * np.diff(values).min()
        steps = np.array([_RATING_STEPS[int(is_near_zero)], _RATING_STEPS[1]])
        priors = np.minimum((steps / len(values)) ** _RATING_POWER, [_MOST_ODDS, np.inf])
        odds += _MOST_MISSED * float(np.max(priors * [missed**3, has_two]))
    likelihood = betainc(ties + 1, sum(others) + 1, limit) / limit
    return max(round(float(likelihood / (likelihood + odds)), 9), _SURE)


def _spacing(values: Floats) -> float:
    """Return the step of a rating scale with these distinct, sorted values; or 0 if none has."""
    if (
        len(values) < 3
        or (places := (values - values[0]) / np.diff(values).min())[-1] > _MOST_STEPS - 0.5
    ):
        return 0.0
    is_even = np.abs(places - places.round()).max() < OFF_STEP
    return float(np.ptp(values) / places[-1].round()) if is_even else 0.0


def _with_steps(scale: ResponseScale, y: Floats) -> ResponseScale:
    """Return the scale with the steps of a rating, if y and its given bounds lie on any."""
    ends = zip((1, -1), (scale.lower, scale.upper), strict=True)
    given = [
        sign * end.bound
        for sign, end in ends
        if np.isfinite(end.bound) and not (end.is_reached or end.doubt)
    ]
    if not (step := _spacing(np.union1d(y, given))):
        return scale
    places = np.round((y - y.min()) / step).astype(np.int64)
    values = y.min() + step * np.arange(places.max() + 1)
    values[places] = y
    return replace(scale, step=step, values=tuple(values.tolist()))


def _end(y: Floats, given: float, is_whole: bool, doubt: float) -> End:
    """Return the lower end of y, with no logarithm."""
    lowest = np.unique(y)[:4]
    least = bound = float(lowest[0])
    if doubt >= 0.5:
        return End(least, doubt=1.0)
    if np.isfinite(given):
        bound = float(np.ceil(given)) if is_whole else float(given)
    is_tied = least <= bound + _ROUNDING * abs(bound)
    cutoff = max(least, bound) if is_tied else bound
    if is_tied and len(lowest) > 2:
        cutoff = float(lowest[1] - 2 * np.diff(lowest[1:]).mean())
        cutoff = max(float(np.floor(cutoff)) if is_whole else cutoff, least, bound)
    return End(least, np.inf, bound, cutoff, is_tied, doubt)


def _zero_end(y: Floats) -> End:
    return End(float(y.min()), np.inf, 0.0, 0.0, bool(y.min() == 0), _SURE)


def _guessed_end(y: Floats, is_whole: bool) -> End:
    """Return the lower end of a y that has no ties there. Only counts and skewed values use it."""
    lowest = np.unique(y)[:3]
    # The next lowest value is expected about one gap further down.
    least = float(lowest[0])
    bound = least - float(np.ptp(lowest)) / max(len(lowest) - 1, 1)
    if least >= 0 and (is_whole or bound <= 0):
        return _zero_end(y)
    bound = float(np.floor(bound)) if is_whole else bound
    return End(least, np.inf, bound, bound, False, _GUESSED)


def _clear_skew(y: Floats, weights: Floats, robust: bool) -> int:
    """Return the sign of the skewness, or 0 if that is slight."""
    if robust:
        # A few wrong values are no long tail.
        y = np.clip(y, *quantiles(y[None], weights, [0.03, 0.97])[:, 0])
    skew = skewness(y, weights)
    return int(np.sign(skew)) if abs(skew) > max(_LEAST_SKEW, 2 * np.sqrt(6 / weights.sum())) else 0


def _logarithms(
    scale: ResponseScale, y: Floats, weights: Floats, skew: int, is_lower: bool, is_upper: bool
) -> list[ResponseScale]:
    """Return logarithms at the one bounded end; or at the end where y crowds, and at both."""
    found = []
    if skew > 0 or not is_upper:
        found += [
            replace(scale, lower=replace(scale.lower, shift=own)) for own in _shifts(y, weights)
        ]
    if is_upper and (skew < 0 or not is_lower):
        found += [
            replace(scale, upper=replace(scale.upper, shift=own)) for own in _shifts(-y, weights)
        ]
    for level in (0.25, 0.05)[: 1 if found else 2] if is_lower and is_upper else ():
        lower, upper = (
            replace(end, shift=_rise(sign * y, weights, level))
            for end, sign in ((scale.lower, 1), (scale.upper, -1))
        )
        found.append(replace(scale, lower=lower, upper=upper))
    return list(dict.fromkeys(found))


def _shifts(y: Floats, weights: Floats) -> list[float]:
    """Return one or two shifts for log(1 + (y - min) / shift).

    The first is the lower quartile of the positive values of y - min. The second puts their median
    midway between the encoded extremes, as the logarithm of a log-normal y does. It is used only if
    it is much smaller.
    """
    gentle, median = _rise(y, weights, 0.25), _rise(y, weights, 0.5)
    if (excess := np.ptp(y) - 2 * median) <= 0:
        return [gentle]
    # A smaller shift would set the least value apart from its neighbours.
    steep = float(max(median * (median / excess), np.ptp(np.unique(y)[:3])))
    return [gentle] + [steep] * (0 < _DISTINCT_SHIFT * steep < gentle * (1 - 1e-9))


def _rise(y: Floats, weights: Floats, level: float) -> float:
    """Return a quantile of the positive values of y - min."""
    found = quantiles((y - y.min())[None], weights, [level], positive_only=True).item()
    return float(found or abs(y.min()) or 1.0)
