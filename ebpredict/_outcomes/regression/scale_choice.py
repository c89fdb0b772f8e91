"""The scales that are worth trying for a response.

An upper end is handled as the lower end of -y, by the same functions.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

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
# This many separate observations at an extreme make it a bound. Rounding gives fewer.
_LEAST_TIES = 4
# Poisson counts seldom have this share of their rows on their greatest value.
_PILE = 0.08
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
    tied = list(np.isfinite(given)) if bounds is not None else _tied_ends(y, seen, inliers)
    tied[1] &= is_auto or bool(np.isfinite(given[1]))
    # A wild value at a bounded end would set the scale, and then look ordinary.
    kept = (inliers[0] | (tied[1] and not tied[0])) & (inliers[1] | (not tied[1])) & (weights > 0)
    y, weights = y[kept], weights[kept]
    if is_auto and not is_given and len(np.unique(y)) <= 2:
        return [None]
    is_whole = name != "log" and bool(np.abs(y).max() < 2**52 and (y == y.round()).all())
    has_end = np.array(tied) | np.isfinite(given)
    # With nothing else to go by, only a lower bound is looked for.
    is_guess = not has_end.any()
    is_whole &= not is_guess or y.min() >= 0
    has_end[0] |= is_guess or name in ("log", "count")
    ends = [
        _end(sign * y, given[side], is_whole, tied[side])
        if has_end[side]
        else End(float((sign * y).min()))
        for side, sign in enumerate((1, -1))
    ]
    straight = ResponseScale(
        ends[0], ends[1], 1.0 if is_whole else _step(y, ends) * (name != "log")
    )
    if is_straight:
        return [straight]
    skew = _clear_skew(y, weights, robust)
    logarithms = _logarithms(straight, y, weights, skew)
    if name == "log":
        return [*logarithms]
    (mean,), (sd,) = column_moments(y[:, None], weights)
    is_count = is_whole and (y.min() >= 0 or y.max() <= 0) and abs(mean) < _NEAR_ZERO * sd
    if is_given or name == "count" or is_count:
        return [straight, *logarithms]
    return [None, straight, *logarithms] if not is_guess or skew > 0 else [None]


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


def _tied_ends(y: Floats, seen: Floats, inliers: list[np.ndarray]) -> list[bool]:
    """Return whether ties make the least value a bound, and the greatest.

    The end with more ties is one if it has a few. The other needs more, because counts thin out at
    their far end, and often stop in a few ties. Ratings that are not such counts need only two.
    """
    sides = [
        np.unique(sign * y[own], return_inverse=True)
        for sign, own in zip((1, -1), inliers, strict=True)
    ]
    totals = [
        np.bincount(places, seen[own]).round(9)
        for (_, places), own in zip(sides, inliers, strict=True)
    ]
    first = int(totals[1][0] > totals[0][0])
    values, counts, extreme = sides[1 - first][0], totals[1 - first], sides[first][0][0]
    is_whole = (values == values.round()).all()
    is_rating = _spacing(values) and totals[first][0] >= _PILE * counts.sum()
    is_rating = is_rating and not (is_whole and abs(values[0]) > abs(extreme))
    is_second = (
        counts[0] >= max(_LEAST_TIES + 1, _PILE * counts.sum())
        or counts[0] >= max(2 * _LEAST_TIES, counts[:2][-1])
        or (is_rating and counts[0] >= 2)
        or (is_whole and values[0] == 0)
    )
    is_first = totals[first][0] >= _LEAST_TIES
    return [bool(is_first and (side == first or is_second)) for side in (0, 1)]


def _spacing(values: Floats) -> float:
    """Return the step of a rating scale with these distinct, sorted values; or 0 if none has."""
    if (
        len(values) < 3
        or (places := (values - values[0]) / np.diff(values).min())[-1] > _MOST_STEPS - 0.5
    ):
        return 0.0
    is_even = np.abs(places - places.round()).max() < OFF_STEP
    return float(np.ptp(values) / places[-1].round()) if is_even else 0.0


def _step(y: Floats, ends: list[End]) -> float:
    """Return the step of a y that is not whole. It needs two bounds that are on its steps."""
    bounds = [
        sign * (end.extreme if end.is_reached else end.bound)
        for sign, end in zip((1, -1), ends, strict=True)
    ]
    return _spacing(np.union1d(y, bounds)) if np.isfinite(bounds).all() else 0.0


def _end(y: Floats, given: float, is_whole: bool, is_tied: bool) -> End:
    """Return the lower end of y, with no logarithm."""
    lowest = np.unique(y)[:4]
    least = float(lowest[0])
    if np.isfinite(given):
        bound = float(np.ceil(given)) if is_whole else float(given)
        is_tied = least <= bound + _ROUNDING * abs(bound)
    elif is_tied:
        bound = least
    else:
        # The next lowest value is expected about one gap further down.
        bound = 0.0 if is_whole else max(least - _gap(lowest[:3]), 0.0 if least > 0 else -np.inf)
    cutoff = max(least, bound) if is_tied else bound
    if is_tied and len(lowest) > 2:
        cutoff = float(lowest[1]) - 2 * _gap(lowest[1:])
        cutoff = max(float(np.floor(cutoff)) if is_whole else cutoff, least, bound)
    return End(least, np.inf, bound, cutoff, is_tied or least == bound)


def _clear_skew(y: Floats, weights: Floats, robust: bool) -> int:
    """Return the sign of the skewness, or 0 if that is slight."""
    if robust:
        # A few wrong values are no long tail.
        y = np.clip(y, *quantiles(y[None], weights, [0.03, 0.97])[:, 0])
    skew = skewness(y, weights)
    return int(np.sign(skew)) if abs(skew) > max(_LEAST_SKEW, 2 * np.sqrt(6 / weights.sum())) else 0


def _logarithms(scale: ResponseScale, y: Floats, weights: Floats, skew: int) -> list[ResponseScale]:
    """Return logarithms at the one bounded end; or at the end where y crowds, and at both."""
    is_lower, is_upper = np.isfinite(scale.bounds)
    found = []
    if is_lower and (skew > 0 or not is_upper):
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
        found.append(ResponseScale(lower, upper, scale.step))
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


def _gap(values: Floats) -> float:
    return float(np.ptp(values)) / max(len(values) - 1, 1)
