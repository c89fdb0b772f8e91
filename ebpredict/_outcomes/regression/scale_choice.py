"""The scales that are worth trying for a response."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebpredict._data.messages import shown
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.weighted import column_moments, quantiles, skewness
from ebpredict._outcomes.regression.scale import ResponseScale

NAMES = ("auto", "linear", "log", "count")
# Trying a second scale takes time, so y must be skewed by this much, and by two standard errors. A
# log-normal y with less skew varies by under 15% of its mean, so its logarithm is nearly linear.
_LEAST_SKEW = 0.4
# This many separate observations at the minimum make it a lower bound. Rounding gives fewer.
_LEAST_TIES = 4
# Whole numbers whose mean is within so many standard deviations of 0 would get negative quantiles.
_NEAR_ZERO = 3.5
# A second logarithm is tried if its shift is this many times smaller. Closer ones predict alike.
_DISTINCT_SHIFT = 3.0


def scales_to_try(
    name: Any, data: TrainingData, seen: Floats, *, keep_linear: bool, robust: bool = False
) -> list[ResponseScale | None]:
    """Return the scales to cross-validate, of which the first wins a tie.

    None stands for y itself, with no lower bound. `seen` is that of the rows' `RowAccount`.
    """
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(
            f"response_scale must be one of {', '.join(map(repr, NAMES))}; got {name!r}."
        )
    if name == "linear" or (name == "auto" and keep_linear):
        return [None]
    if name != "auto":
        _check_values(name, data)
    data = _without_low_outliers(data) if robust else data
    y, counts = data.y[data.rows.present], data.rows.weights[data.rows.present]
    if name == "auto" and len(np.unique(y)) <= 2:
        return [None]
    are_counts = bool(y.min() >= 0 and y.max() < 2**52 and (y == y.round()).all())
    is_whole = name == "count" or (name == "auto" and are_counts)
    is_tied = bool(seen[data.rows.present] @ (y == y.min()) >= _LEAST_TIES - 1e-9)
    logarithms = _logarithms(y, counts, is_whole=is_whole, is_tied=is_tied)
    if name == "log":
        return [*logarithms]
    (mean,), (sd,) = column_moments(y[:, None], counts)
    if name == "count" or logarithms[0].is_reached or (are_counts and mean < _NEAR_ZERO * sd):
        return [replace(logarithms[0], shift=np.inf), *logarithms]
    if robust:
        # A few wrong values are no long tail.
        y = np.clip(y, *quantiles(y[None], counts, [0.03, 0.97])[:, 0])
    is_skewed = skewness(y, counts) > max(_LEAST_SKEW, 2 * np.sqrt(6 / counts.sum()))
    return [None, *logarithms] if is_skewed else [None]


def _check_values(name: str, data: TrainingData) -> None:
    if name == "log" and not data.fit_intercept:
        raise ValueError("response_scale='log' needs fit_intercept=True: its zero is arbitrary.")
    faults = {"must not be negative": data.y < 0}
    if name == "count":
        faults["must hold whole numbers"] = data.y != data.y.round()
    for rule, breaks in faults.items():
        if len(rows := np.flatnonzero(breaks & (data.rows.weights > 0))):
            raise ValueError(
                f"With response_scale={name!r}, y {rule}, but row {rows[0]} has "
                f"{shown(data.y[rows[0]])}. response_scale='auto' takes any values."
            )


def _without_low_outliers(data: TrainingData) -> TrainingData:
    """Give no weight to very low responses, which would set the scale and then look ordinary."""
    present = data.rows.present
    deciles = quantiles(data.y[None, present], data.rows.weights[present], [0.1, 0.5, 0.9])[:, 0]
    # For a normal y this is 6.4 standard deviations down.
    reach = 4 * max(deciles[1] - deciles[0], np.ptp(deciles) / 10) or np.inf
    return data.with_weights(data.rows.weights * (data.y >= deciles[0] - reach))


def _logarithms(y: Floats, counts: Floats, *, is_whole: bool, is_tied: bool) -> list[ResponseScale]:
    """Return one or two logarithmic scales, log(1 + (y - min) / shift).

    The first shift is the lower quartile of the positive values of y - min. The second puts their
    median midway between the encoded extremes, as the logarithm of a log-normal y does. It is used
    only if it is much smaller.
    """
    least, most, lowest = float(y.min()), float(y.max()), np.unique(y)[:4]
    gentle, median = quantiles((y - least)[None], counts, [0.25, 0.5], positive_only=True)[:, 0]
    # The next lowest value is expected about one gap further down.
    lower_bound = least if is_tied else least - _gap(lowest[:3])
    if least >= 0:
        lower_bound = 0.0 if is_whole and not is_tied else max(lower_bound, 0.0)
    cutoff = lower_bound
    if is_tied and len(lowest) > 2:
        cutoff = float(lowest[1]) - 2 * _gap(lowest[1:])
        cutoff = max(float(np.floor(cutoff)) if is_whole else cutoff, lower_bound)
    shifts = [float(gentle) or abs(least) or 1.0]
    if (excess := most - least - 2 * median) > 0:
        # A smaller shift would set the least value apart from its neighbours.
        steep = max(float(median * (median / excess)), float(lowest[:3].max()) - least)
        shifts += [steep] * bool(0 < _DISTINCT_SHIFT * steep < gentle * (1 - 1e-9))
    is_reached = is_tied or least == 0
    return [
        ResponseScale(least, most, shift, lower_bound, cutoff, is_reached, is_whole)
        for shift in shifts
    ]


def _gap(values: Floats) -> float:
    return float(np.ptp(values)) / max(len(values) - 1, 1)
