"""Each column's part in a Gaussian process's mean, f(x) = Σ_a w_a k(x, a) over the anchors a.

With d = √3 |x - a|, the Matérn 3/2 kernel is k = (1 + d) exp(-d), and its gradient is
3 exp(-d) (a - x). So all that is needed follows from inner products with the anchors.
"""

from typing import NamedTuple

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._numerics.arrays import Floats, Ints, offsets_of

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)
# A move whose squared length is below this is short beside the kernel's length of 1, and two terms
# of a Taylor series give its change to a part in a hundred.
_SHORT = 0.002


class ProcessMean(NamedTuple):
    anchors: Floats
    weights: Floats

    def gradient(self, points: Floats) -> Floats:
        pulls = 3 * np.exp(-_distances(self._squares(points))) * self.weights
        return pulls @ self.anchors - pulls.sum(axis=1, keepdims=True) * points

    def integrated_gradients(self, points: Floats, start: Floats) -> Floats:
        """Return each coordinate's part of f(point) - f(start), along the line between them."""
        steps, first = points - start, self._squares(start[None])
        lengths = np.einsum("ij,ij->i", steps, steps)[:, None]
        slopes = self._squares(points) - first - lengths
        pulls, moments = np.zeros(slopes.shape), np.zeros((len(points), 1))
        for place, share in zip((_NODES + 1) / 2, _NODE_WEIGHTS / 2, strict=True):
            distances = _distances(first + place * slopes + place**2 * lengths)
            own = 3 * share * np.exp(-distances) * self.weights
            pulls += own
            moments += place * own.sum(axis=1, keepdims=True)
        return steps * (pulls @ self.anchors - np.outer(pulls.sum(axis=1), start) - moments * steps)

    def changes(self, points: Floats, moves: Moves, places: Ints, shifts: list[Floats]) -> Floats:
        """Return f(point + shift) - f(point), of shape (shifts, points, moves).

        Each of `shifts` has a column for each entry of the moves, whose coordinate is in `places`.
        """
        squares, own, anchors = self._squares(points), points[:, places], self.anchors[:, places]
        distances = _distances(squares)
        pulls = 3 * np.exp(-distances) * self.weights
        bends, total = 3 * pulls / np.maximum(distances, 1e-3), pulls.sum(axis=1, keepdims=True)
        firsts = pulls @ anchors - total * own
        seconds = bends @ anchors**2 - own * (
            2 * bends @ anchors - bends.sum(axis=1)[:, None] * own
        )
        found = np.array([moves.summed(s * (firsts + s * (seconds - total) / 2)) for s in shifts])
        lengths = np.max([moves.summed(shift**2).mean(axis=0) for shift in shifts], axis=0)
        starts, before = offsets_of(moves.sizes), (1 + distances) * np.exp(-distances)
        for move in np.flatnonzero((lengths > _SHORT) | (moves.sizes > 1)):
            entries = slice(starts[move], starts[move + 1])
            for result, shift in zip(found, (shift[:, entries] for shift in shifts), strict=True):
                if shift.any():
                    along = np.sum(shift * (shift + 2 * own[:, entries]), axis=1, keepdims=True)
                    after = _distances(squares + along - 2 * shift @ anchors[:, entries].T)
                    result[:, move] = ((1 + after) * np.exp(-after) - before) @ self.weights
        return found

    def _squares(self, points: Floats) -> Floats:
        return squared_distances(points, self.anchors)


def matern(points: Floats, anchors: Floats) -> Floats:
    distances = _distances(squared_distances(points, anchors))
    return (1 + distances) * np.exp(-distances)


def squared_distances(points: Floats, anchors: Floats) -> Floats:
    own, theirs = (np.einsum("ij,ij->i", each, each) for each in (points, anchors))
    return own[:, None] + theirs - 2 * (points @ anchors.T)


def _distances(squares: Floats) -> Floats:
    return np.sqrt(3 * np.maximum(squares, 0.0))
