"""The transform of a response with a lower bound, and the distribution of y that it implies."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class ResponseScale:
    """y is encoded as log(1 + (y - least) / shift) within its training range.

    The encoding continues linearly below that range and quadratically above it, because the
    exponential of a Student t has no mean, and the data say nothing of the tail. An infinite shift
    stands for y itself. Any value that is decoded below the cutoff becomes the lower bound.
    """

    least: float
    most: float
    shift: float
    lower_bound: float
    cutoff: float  # above the bound if y has a gap there, as above half a detection limit
    is_reached: bool  # whether the lower bound is a value that y takes
    is_whole: bool

    @property
    def name(self) -> str:
        return "count" if self.is_whole else "log"

    def encode(self, y: Floats) -> Floats:
        if np.isinf(self.shift):
            return y
        inside = np.clip(y, self.least, self.most)
        beyond = self._beyond(y)
        return np.log1p((inside - self.least) / self.shift) + beyond * (1 + beyond.clip(0) / 2)

    def decode(self, values: Floats) -> Floats:
        y = self._unrounded(values)
        return y.round() if self.is_whole else y

    @property
    def threshold(self) -> float:
        """Return the largest encoded value that is decoded as the lower bound."""
        return float(self.encode(np.array(self.cutoff + 0.5 * self.is_whole)))

    def cells(self, centres: Floats, spreads: Floats, dof: float) -> Floats:
        """Return the mean of y in each cell of the grid, of shape (rows, cells)."""
        edges = self._unrounded(centres[:, None] + spreads[:, None] * _student_edges(dof))
        means = (edges[:, 1:] + edges[:, :-1]) / 2
        if not self.is_whole:
            return means
        # The integral of y - round(y) is half its square.
        rests, widths = edges - edges.round(), np.diff(edges)
        rounded = means - 0.5 * np.diff(rests**2) * reciprocal(widths)
        return np.where(widths > 1e-6, rounded, means.round())

    def moments(self, centres: Floats, spreads: Floats, dof: float) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of y."""
        means, sds = np.empty((2, len(centres)))
        unit = self.most - self.lower_bound or 1.0
        for rows in blocks(len(centres), len(MASSES)):
            above = (self.cells(centres[rows], spreads[rows], dof) - self.lower_bound) / unit
            means[rows] = above @ MASSES
            sds[rows] = np.sqrt((above - means[rows, None]) ** 2 @ MASSES)
        return self.lower_bound + unit * means, unit * sds

    def log_density(self, y: Floats, centres: Floats, spreads: Floats, dof: float) -> Floats:
        """Return the log density, or the log probability of a count or of an attained bound.

        Below the cutoff it is the Student t's density, so that a new low value has a finite score.
        """

        def standard(values: Floats | float) -> Floats:
            return (self.encode(np.asarray(values)) - centres) / spreads

        logs = standard_log_density(standard(y), dof) - np.log(spreads)
        if not np.isinf(self.shift):
            logs += np.log1p(self._beyond(y).clip(0)) - np.log(self._slopes(y))
        if self.is_whole:
            low, high = standard(y - 0.5), standard(y + 0.5)
            # In the nearer tail the difference keeps its digits, unless the step is tiny.
            masses = special.stdtr(dof, np.minimum(high, -low))
            masses -= special.stdtr(dof, np.minimum(low, -high))
            wide = (high - low > 1e-5 * (1 + np.abs(low))) & (masses > 0)
            logs = np.where(wide, np.log(np.where(wide, masses, 1.0)), logs)
            logs[(y < 0) | (y != y.round())] = -np.inf
        on_bound = log_student_cdf((self.threshold - centres) / spreads, dof)
        return np.where(self.is_on_bound(y), on_bound, logs)

    def is_on_bound(self, y: Floats) -> np.ndarray:
        """Return which values lie on the lower bound, if that has a probability of its own."""
        # The margin is for a bound that has been through float32, or a change of units.
        width = self.most - self.lower_bound
        margin = max(min(1e-7 * abs(self.lower_bound), 1e-4 * width), 1e-13 * width)
        return (np.abs(y - self.lower_bound) <= margin) & (self.is_reached or self.is_whole)

    def _slopes(self, y: Floats) -> Floats:
        """Return dy/dz for the logarithmic encoding z, at the nearest y in the training range."""
        return np.clip(y, self.least, self.most) - self.least + self.shift

    def _beyond(self, y: Floats) -> Floats:
        return np.minimum((y - np.clip(y, self.least, self.most)) / self._slopes(y), 1e50)

    def _unrounded(self, values: Floats) -> Floats:
        if not np.isinf(self.shift):
            inside = np.clip(values, 0.0, np.log1p((self.most - self.least) / self.shift))
            grown, excess = np.expm1(inside), values - inside
            beyond = 2 * excess / (1 + np.sqrt(1 + 2 * excess.clip(0)))
            values = self.least + self.shift * (grown + beyond * (1 + grown))
        jumps = self.is_whole and self.cutoff > self.lower_bound
        return np.where(values <= self.cutoff + 0.5 * jumps, self.lower_bound, values)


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
