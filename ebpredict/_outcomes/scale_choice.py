"""The scales that are worth trying for a response."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebpredict._inputs.advice import skewness
from ebpredict._inputs.messages import shown
from ebpredict._inputs.training import Training
from ebpredict._model.views import column_moments
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.quantiles import quantiles
from ebpredict._outcomes.scale import Scale

NAMES = ("auto", "linear", "log", "count")
# Trying a second scale takes time, so y must be skewed by this much, and by two standard errors.
# A log-normal response with less varies by under 15% of its mean, and its logarithm is a line.
_LEAST_SKEW = 0.4
# So many observations of the least value make it a floor that is reached. Rounding gives fewer.
_LEAST_TIES = 4
# Whole numbers whose mean is within so many standard deviations of 0 would get negative quantiles.
_NEAR_ZERO = 3.5


def scales_to_try(name: Any, data: Training, *, keep_linear: bool) -> list[Scale | None]:
    """None stands for the linear scale, with no floor. The first wins a tie."""
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(
            f"response_scale must be one of {', '.join(map(repr, NAMES))}; got {name!r}."
        )
    y, counts = data.y[data.rows.present], data.rows.weights[data.rows.present]
    if name == "linear" or (name == "auto" and (keep_linear or len(np.unique(y)) <= 2)):
        return [None]
    if name != "auto":
        _check_values(name, data)
    are_counts = bool(y.min() >= 0 and y.max() < 2**52 and (y == y.round()).all())
    logarithm = _logarithm(y, counts, is_whole=name == "count" or (name == "auto" and are_counts))
    straight = replace(logarithm, shift=np.inf)
    if name == "log":
        return [logarithm]
    (mean,), (sd,) = column_moments(y[:, None], counts)
    if name == "count" or logarithm.is_reached or (are_counts and mean < _NEAR_ZERO * sd):
        return [straight, logarithm]
    is_skewed = skewness(y, counts) > max(_LEAST_SKEW, 2 * np.sqrt(6 / counts.sum()))
    return [None, logarithm] if is_skewed else [None]


def _check_values(name: str, data: Training) -> None:
    faults = {"must not be negative": data.y < 0}
    if name == "count":
        faults["must hold whole numbers"] = data.y != data.y.round()
    for rule, breaks in faults.items():
        if len(rows := np.flatnonzero(breaks & (data.rows.weights > 0))):
            raise ValueError(
                f"With response_scale={name!r}, y {rule}, but row {rows[0]} has "
                f"{shown(data.y[rows[0]])}. response_scale='auto' takes any values."
            )


def _logarithm(y: Floats, counts: Floats, *, is_whole: bool) -> Scale:
    """Its shift is the lower quartile of what lies above the least value."""
    least, lowest = float(y.min()), np.unique(y)[:3]
    shift = quantiles((y - least)[None], counts, [0.25], positive_only=True).item()
    is_tied = counts[y == least].sum() >= _LEAST_TIES - 1e-9
    # The next lowest value is expected about one gap further down.
    floor = least if is_tied else least - float(np.ptp(lowest)) / max(len(lowest) - 1, 1)
    if least >= 0:
        floor = 0.0 if is_whole and not is_tied else max(floor, 0.0)
    is_reached = bool(is_tied or least == 0)
    return Scale(least, float(y.max()), shift or abs(least) or 1.0, floor, is_reached, is_whole)
