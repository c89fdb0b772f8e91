"""A monotonic transform of y, known only through `transform` and `inverse_transform`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PowerTransformer, QuantileTransformer

from ebpredict._numerics.arrays import Floats
from ebpredict._wrappers.layers import Layers

_BISECTIONS = 52


class ResponseMap:
    """A target transform, which maps predictions back to the original y, and observed y forward.

    A normal or t prediction can stray outside the transform's range: below 0 for a square root,
    or past the asymptote of a power transform. The inverse then gives NaN or folds back. Such
    values go to the limit at the edge of the range, which can be infinite.
    """

    def __init__(self, transformer: Any, predictions: Floats) -> None:
        self.transformer = transformer
        parts = [transformer, *getattr(transformer, "get_params", dict)().values()]
        self.has_kinks = any(isinstance(part, QuantileTransformer) for part in parts)
        self.name = "QuantileTransformer" if self.has_kinks else type(transformer).__name__
        self.anchor = self._find_anchor(predictions)
        self.anchor_value = float(self._inverse(np.array([self.anchor]))[0])
        self.direction = self._find_direction()

    def backward(self, values: Floats) -> Floats:
        """Return transformed values on the scale of the original y."""
        originals = self._inverse(values)
        outside = ~self._in_range(values, originals)
        for side in (values < self.anchor, values > self.anchor):
            strays = values[outside & side]
            if len(strays):
                nearest = strays[np.abs(strays - self.anchor).argmin()]
                originals[outside & side] = self._limit_towards(nearest)
        return originals

    def forward(self, y: Floats, usable: np.ndarray) -> tuple[Floats, np.ndarray]:
        """Return the transformed y, and which of the `usable` values are in the domain."""
        values = _apply(self.transformer.transform, np.where(usable, y, self.anchor_value))
        in_domain = np.isfinite(values)
        values[~in_domain] = self.anchor
        return values, usable & in_domain

    def log_slopes(self, values: Floats) -> Floats:
        """Return the log of the transform's absolute slope where it has these values."""
        slopes = self.direction * self._inverse_slopes(values)
        if self.has_kinks or not (slopes > 0).all():
            raise ValueError(
                f"There is no predictive density under the target transform {self.name}, which "
                "is not smooth and strictly monotonic at these responses. Use the interval score."
            )
        return -np.log(slopes)

    def _inverse(self, values: Floats) -> Floats:
        return _invert(self.transformer, values)

    def _find_anchor(self, predictions: Floats) -> float:
        """Return a value in the transform's range: one that inverting and transforming restores."""
        finite = predictions[np.isfinite(predictions)]
        middles = np.quantile(finite, [0.5, 0.25, 0.75]) if len(finite) else finite
        candidates = np.append(middles, [1.0, 0.0, -1.0])
        returned = _apply(self.transformer.transform, self._inverse(candidates))
        # A quantile transform of tied values may restore none exactly, so take the closest.
        misses = np.nan_to_num(np.abs(returned - candidates), nan=np.inf)
        return float(candidates[np.argmax(misses <= misses.min() + 1e-6 * np.abs(candidates))])

    def _find_direction(self) -> float:
        steps = (abs(self.anchor) or 1.0) * np.geomspace(1e-6, 1e6, 13)
        rises = self._inverse(self.anchor + steps) - self._inverse(self.anchor - steps)
        rises = rises[np.isfinite(rises) & (rises != 0)]
        if not len(rises):
            raise ValueError(f"The target transform {self.name} has no monotonic inverse.")
        return float(np.sign(rises[0]))

    def _in_range(self, values: Floats, originals: Floats) -> np.ndarray:
        """Return whether each value is in the transform's range, given its inverse in `originals`.

        The inverse must be finite, on the correct side of the anchor's, and still moving away from
        it.
        """
        outward = self.direction * np.sign(values - self.anchor)
        with np.errstate(invalid="ignore"):
            nearer = self._inverse(values + 1e-9 * (self.anchor - values))
            tolerance = 1e-13 * np.abs(originals)
            moves = outward * (originals - nearer) >= -tolerance
            moved = outward * (originals - self.anchor_value) >= -tolerance
        return np.isfinite(originals) & moves & moved

    def _limit_towards(self, stray: float) -> float:
        """Return the inverse's limit at the edge of the range between the anchor and `stray`."""
        inside, outside = self.anchor, float(np.clip(stray, -1e300, 1e300))
        for _ in range(_BISECTIONS):
            middle = np.array([0.5 * (inside + outside)])
            if self._in_range(middle, self._inverse(middle))[0]:
                inside = middle[0]
            else:
                outside = middle[0]
        near, edge = self._inverse(np.array([inside + 1e-6 * (self.anchor - inside), inside]))
        diverges = abs(edge - self.anchor_value) > 2 * abs(near - self.anchor_value)
        return float(np.copysign(np.inf, edge - near) if diverges else edge)

    def _inverse_slopes(self, values: Floats) -> Floats:
        """Return the inverse's slopes by central differences, or NaN where they do not converge.

        The step shrinks until two successive estimates agree.
        """
        scales = np.maximum(np.abs(values), abs(self.anchor) or 1.0)
        steps = np.outer(scales, np.geomspace(1e2, 1e-10, 25))
        with np.errstate(invalid="ignore", over="ignore"):
            rises = self._inverse(values[:, None] + steps) - self._inverse(values[:, None] - steps)
            slopes = rises / (2 * steps)
            confirmed = np.abs(np.diff(slopes)) < 1e-7 * np.abs(slopes[:, 1:])
        chosen = slopes[np.arange(len(values)), confirmed.argmax(axis=1) + 1]
        return np.where(confirmed.any(axis=1), chosen, np.nan)


def response_maps(layers: Layers, rows: Any) -> list[ResponseMap]:
    """Return the target transforms, innermost first, given the rows that reach the model."""
    maps: list[ResponseMap] = []
    for transformer in reversed(layers.target_transformers):
        maps.append(ResponseMap(transformer, to_original(maps, layers.model.predict(rows))))
    return maps


def to_original(maps: list[ResponseMap], values: Floats) -> Floats:
    for response_map in maps:
        values = response_map.backward(values)
    return values


def _invert(transformer: Any, values: Floats) -> Floats:
    """Return the inverse transform, avoiding a power transform's warnings about its range.

    Switching warnings off would do so for every thread, so the cause is avoided instead.
    """
    if isinstance(transformer, Pipeline):
        for _, step in reversed(transformer.steps):
            values = values if step in (None, "passthrough") else _invert(step, values)
        return values
    if isinstance(transformer, PowerTransformer) and transformer.method == "yeo-johnson":
        ends = _apply(transformer.transform, np.array([-1e300, 1e300]))
        low, high = np.where(np.isfinite(ends), ends * (1 - 1e-13), [-np.inf, np.inf])
        values = np.where((low < values) & (values < high), values, np.nan)
    return _apply(transformer.inverse_transform, values)


def _apply(function: Callable[[Floats], Any], values: Floats) -> Floats:
    """Apply a transformer's method to an array of any shape. Non-finite values give NaN."""
    result = np.full(values.shape, np.nan)
    finite = np.isfinite(values)
    if finite.any():
        # Values outside the range are expected here, and the callers deal with the NaN.
        with np.errstate(all="ignore"):
            result[finite] = _apply_or_split(function, values[finite])
    return result


def _apply_or_split(function: Callable[[Floats], Any], values: Floats) -> Floats:
    """Apply `function`, halving any batch that it rejects, so that only bad values give NaN.

    Box-Cox, and a pipeline of transforms, reject a whole batch for one value out of range.
    """
    try:
        return np.ravel(function(values[:, None]))
    except ValueError:
        if len(values) == 1:
            return np.array([np.nan])
        return np.concatenate([_apply_or_split(function, h) for h in np.array_split(values, 2)])
