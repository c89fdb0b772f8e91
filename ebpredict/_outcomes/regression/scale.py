"""The transform of a response with bounds, and the distribution of y that it implies."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from ebpredict._numerics.arrays import Floats, blocks, reciprocal
from ebpredict._numerics.student import standard_log_density

# Moments are sums over a grid of standard normal quantiles, whose intervals are called cells. This
# grid gives the mean to about 1 part in 1,000.
_EDGES = np.linspace(-6.5, 6.5, 261)
SCORES, MASSES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(special.ndtr(_EDGES))
MASSES /= MASSES.sum()
# A value this share of a step from one of the steps is on it, as after a change of units.
OFF_STEP = 1e-4
# A component with less probability would change no quantile that anyone asks for.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class End:
    """The lower end of a response. The upper end is described as the lower end of -y."""

    extreme: float  # the least training value
    shift: float = np.inf  # of the logarithm at this end; infinite if there is none
    bound: float = -np.inf
    cutoff: float = -np.inf  # above the bound if y has a gap there, as above half a detection limit
    is_reached: bool = False  # whether the bound is a value that y takes
    doubt: float = 0.0  # the probability that it is no bound

    def opened(self) -> "End":
        """Return the end without its bound. A y that is never negative still stays so."""
        bound = 0.0 if self.bound > 0 else -np.inf
        return End(self.extreme, self.shift, bound, bound, False, self.doubt)


@dataclass(frozen=True)
class ResponseScale:
    """In its training range, y is encoded as log(1 + (y - least) / δ) - log(1 + (most - y) / δ').

    A term with an infinite shift is left out, and with neither, y is its own encoding. Outside that
    range the encoding goes on linearly at an end with a logarithm, and quadratically at the other,
    because the exponential of a Student t has no mean, and the data say nothing of the tail. Any
    value that is decoded beyond a cutoff becomes that end's bound.
    """

    lower: End
    upper: End
    step: float  # between the values that y can take; 0 if it is continuous
    values: tuple[float, ...] = ()  # those of a rating, to the last digit, from the least seen on

    def alternatives(self) -> list[tuple[float, "ResponseScale"]]:
        """Return this scale, and the same without each bound that is in doubt, with their odds."""
        lowers, uppers = (
            [(1 - end.doubt, end), (end.doubt, end.opened())]
            if end.doubt > _NEGLIGIBLE and np.isfinite(end.bound)
            else [(1.0, end)]
            for end in (self.lower, self.upper)
        )
        return [
            (first * second, replace(self, lower=lower, upper=upper))
            for first, lower in lowers
            for second, upper in uppers
        ]

    @property
    def name(self) -> str:
        if np.isfinite(self.upper.bound):
            return "bounded"
        return "count" if self.step and self.lower.bound >= 0 else "log"

    @property
    def is_straight(self) -> bool:
        return bool(np.isinf(self.lower.shift) and np.isinf(self.upper.shift))

    @property
    def mirror(self) -> "ResponseScale":
        """The scale of -y, whose encoding is minus this one."""
        return ResponseScale(self.upper, self.lower, self.step)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower.bound, -self.upper.bound

    def encode(self, y: Floats) -> Floats:
        if self.is_straight:
            return y
        above, below = self._distances(y)
        beyond = self._beyond(y)
        inside = np.log1p(above / self.lower.shift) - np.log1p(below / self.upper.shift)
        return inside + beyond * (1 + self._in_tail(beyond) / 2)

    def decode(self, values: Floats) -> Floats:
        return self.snapped(self.unbounded(values))

    def unbounded(self, values: Floats) -> Floats:
        """Return the inverse of `encode`."""
        if self.is_straight:
            return values
        if np.isinf(self.lower.shift):
            return -self.mirror.unbounded(-values)
        near, far, width = self.lower.shift, self.upper.shift, self._width
        inside = np.clip(values, -np.log1p(width / far), np.log1p(width / near))
        grown, excess = np.expm1(inside), values - inside
        above = (grown + (1 + grown) * (width / far)) / (1 / near + (1 + grown) / far)
        beyond = 2 * excess / (1 + np.sqrt(1 + 2 * self._in_tail(excess)))
        return (
            self.lower.extreme + above + beyond / (1 / (above + near) + 1 / (width - above + far))
        )

    def snapped(self, y: Floats) -> Floats:
        """Return the values that y can take in place of these."""
        return np.clip(self.on_steps(self._bounded(y)), *self.bounds)

    def on_steps(self, y: Floats) -> Floats:
        if not self.step:
            return y
        places = np.round((y - self._origin) / self.step)
        y, is_listed = (
            self._origin + self.step * places,
            (places >= 0) & (places < len(self.values)),
        )
        return np.where(
            is_listed, np.take([*self.values, 0.0], np.where(is_listed, places, -1).astype(int)), y
        )

    def encode_within_bounds(self, y: Floats) -> Floats:
        """Return the encoding, or ∓∞ beyond a bound, where all or none of the mass lies below."""
        low, high = self.bounds
        return np.where(y < low, -np.inf, np.where(y > high, np.inf, self.encode(y)))

    @property
    def threshold(self) -> float:
        """Return the largest encoded value that is decoded as the lower bound."""
        if np.isinf(self.lower.bound):
            return -np.inf
        return float(self.encode(np.array(self.lower.cutoff + self.step / 2)))

    def cells(self, centres: Floats, spreads: Floats, dof: float) -> Floats:
        """Return the mean of y in each cell of the grid, of shape (rows, cells)."""
        values = centres[:, None] + spreads[:, None] * _student_edges(dof)
        edges = self._bounded(self.unbounded(values))
        if not self.step:
            return (edges[:, 1:] + edges[:, :-1]) / 2
        # In units of the step, the integral of y - round(y) is half its square.
        edges = (edges - self._origin) / self.step
        means, rests, widths = (
            (edges[:, 1:] + edges[:, :-1]) / 2,
            edges - edges.round(),
            np.diff(edges),
        )
        rounded = means - 0.5 * np.diff(rests**2) * reciprocal(widths)
        return self._origin + self.step * np.where(widths > 1e-6, rounded, means.round())

    def moments(self, centres: Floats, spreads: Floats, dof: float) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of y."""
        means, sds = np.empty((2, len(centres)))
        unit = self._width or 1.0
        for rows in blocks(len(centres), len(MASSES)):
            above = (self.cells(centres[rows], spreads[rows], dof) - self._origin) / unit
            means[rows] = above @ MASSES
            sds[rows] = np.sqrt((above - means[rows, None]) ** 2 @ MASSES)
        return np.clip(self._origin + unit * means, *self.bounds), unit * sds

    def log_density(self, y: Floats, centres: Floats, spreads: Floats, dof: float) -> Floats:
        """Return the log density, or the log probability of a step or of an attained bound.

        Beyond a cutoff it is the Student t's density, so that a new extreme has a finite score.
        """

        def standard(values: Floats) -> Floats:
            return (self.encode(values) - centres) / spreads

        logs = standard_log_density(standard(y), dof) - np.log(spreads)
        if not self.is_straight:
            logs += np.log1p(self._in_tail(self._beyond(y))) + np.log(self._slopes(y))
        if self.step:
            low, high = standard(y - self.step / 2), standard(y + self.step / 2)
            # In the nearer tail the difference keeps its digits, unless the step is tiny.
            masses = special.stdtr(dof, np.minimum(high, -low))
            masses -= special.stdtr(dof, np.minimum(low, -high))
            wide = (high - low > 1e-5 * (1 + np.abs(low))) & (masses > 0)
            logs = np.where(wide, np.log(np.where(wide, masses, 1.0)), logs + np.log(self.step))
            places = (y - self._origin) / self.step
            logs[np.abs(places - places.round()) > OFF_STEP] = -np.inf
        for side, sign in ((self, 1.0), (self.mirror, -1.0)):
            if side.step and side.lower.bound >= 0 and not side.lower.doubt:
                logs[sign * y < -OFF_STEP * side.step] = -np.inf
            if (on_bound := side._is_on_bound(sign * y)).any():
                logs[on_bound] = log_student_cdf((side.threshold - sign * centres) / spreads, dof)[
                    on_bound
                ]
        return logs

    def is_point_mass(self, y: Floats) -> np.ndarray:
        """Return which values have a probability of their own."""
        return bool(self.step) | self.is_on_a_bound(y)

    def is_on_a_bound(self, y: Floats) -> np.ndarray:
        return self._is_on_bound(y) | self.mirror._is_on_bound(-y)

    @property
    def _width(self) -> float:
        return -self.upper.extreme - self.lower.extreme

    @property
    def _origin(self) -> float:
        return self.lower.extreme

    def _is_on_bound(self, y: Floats) -> np.ndarray:
        if np.isinf(bound := self.lower.bound) or not (self.lower.is_reached or self.step):
            return np.zeros(len(y), dtype=bool)
        # The margin is for a bound that has been through float32, or a change of units.
        width = -self.upper.extreme - bound
        return np.abs(y - bound) <= max(min(1e-7 * abs(bound), 1e-4 * width), 1e-13 * width)

    def _bounded(self, y: Floats) -> Floats:
        for end, sign in ((self.lower, 1.0), (self.upper, -1.0)):
            if np.isfinite(end.bound):
                reach = end.cutoff + self.step / 2 * (end.cutoff > end.bound)
                y = np.where(sign * y <= reach, sign * end.bound, y)
        return y

    def _distances(self, y: Floats) -> tuple[Floats, Floats]:
        """Return how far the nearest y in the training range lies from each end of that."""
        inside = np.clip(y, self.lower.extreme, -self.upper.extreme)
        return inside - self.lower.extreme, -self.upper.extreme - inside

    def _slopes(self, y: Floats) -> Floats:
        """Return the encoding's slope at the nearest y in the training range."""
        above, below = self._distances(y)
        return 1 / (above + self.lower.shift) + 1 / (below + self.upper.shift)

    def _beyond(self, y: Floats) -> Floats:
        excess = y - np.clip(y, self.lower.extreme, -self.upper.extreme)
        return np.clip(excess * self._slopes(y), -1e50, 1e50)

    def _in_tail(self, beyond: Floats) -> Floats:
        """Return the size of what lies beyond an end that has no logarithm; else 0."""
        return np.abs(beyond) * np.isinf(np.where(beyond > 0, self.upper.shift, self.lower.shift))


def log_student_cdf(values: Floats, dof: float) -> Floats:
    """Return the log CDF, using density * |value| / dof where the CDF would underflow."""
    masses = special.stdtr(dof, values)
    far = standard_log_density(values, dof) + np.log(np.maximum(-values, 1.0) / dof)
    return np.where(masses > 1e-300, np.log(np.maximum(masses, 1e-300)), far)


def to_student(scores: Floats, dof: float) -> Floats:
    """Return the Student t variates at the same quantiles as these standard normal ones."""
    knots = np.linspace(0, 8, 4001)
    table = np.arcsinh(-special.stdtrit(dof, special.ndtr(-knots)))
    return np.sign(scores) * np.sinh(np.interp(np.abs(scores), knots, table))


@cache
def _student_edges(dof: float) -> Floats:
    return -np.sign(_EDGES) * special.stdtrit(dof, special.ndtr(-np.abs(_EDGES)))
