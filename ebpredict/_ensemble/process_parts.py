"""Each column's part in a Gaussian process's mean, f(x) = Σ_a w_a k(x, a) over the anchors a.

With d = √3 |x - a|, the Matérn 3/2 kernel is k = (1 + d) exp(-d), and its gradient is
3 exp(-d) (a - x). So all that is needed follows from inner products with the anchors.
"""

from collections.abc import Callable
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
        pulls = 3 * np.exp(-kernel_distances(self._squares(points))) * self.weights
        return pulls @ self.anchors - pulls.sum(axis=1, keepdims=True) * points

    def integrated_gradients(self, points: Floats, start: Floats) -> Floats:
        """Return each coordinate's part of f(point) - f(start), along the line between them."""
        steps, first = points - start, self._squares(start[None])
        lengths = np.einsum("ij,ij->i", steps, steps)[:, None]
        slopes = self._squares(points) - first - lengths
        pulls, moments = np.zeros(slopes.shape), np.zeros((len(points), 1))
        for place, share in zip((_NODES + 1) / 2, _NODE_WEIGHTS / 2, strict=True):
            distances = kernel_distances(first + place * slopes + place**2 * lengths)
            own = 3 * share * np.exp(-distances) * self.weights
            pulls += own
            moments += place * own.sum(axis=1, keepdims=True)
        return steps * (pulls @ self.anchors - np.outer(pulls.sum(axis=1), start) - moments * steps)

    def changer(self, points: Floats) -> Callable[[Moves, Ints, Floats], Floats]:
        """Return a function for f(point + shift) - f(point), of shape (ends, points, moves).

        It takes the moves, each entry's coordinate, and shifts of shape (ends, points, entries).
        """
        squares = self._squares(points)
        distances = kernel_distances(squares)
        pulls, before = 3 * np.exp(-distances) * self.weights, matern_of(distances) @ self.weights
        bends, total = 3 * pulls / np.maximum(distances, 1e-3), pulls.sum(axis=1, keepdims=True)

        def changes(moves: Moves, places: Ints, shifts: Floats) -> Floats:
            own, anchors, starts = (
                points[:, places],
                self.anchors[:, places],
                offsets_of(moves.sizes),
            )
            firsts, seconds = pulls @ anchors - total * own, bends @ anchors**2 - total
            seconds -= own * (2 * bends @ anchors - bends.sum(axis=1, keepdims=True) * own)
            found = moves.summed(shifts * (firsts + shifts * seconds / 2))
            is_long = (moves.summed(shifts**2).mean(axis=1) > _SHORT) | (moves.sizes > 1)
            for end, move in zip(*np.nonzero(is_long), strict=True):
                entries = slice(starts[move], starts[move + 1])
                shift = shifts[end, :, entries]
                along = np.sum(shift * (shift + 2 * own[:, entries]), axis=1, keepdims=True)
                after = kernel_distances(squares + along - 2 * shift @ anchors[:, entries].T)
                found[end, :, move] = matern_of(after) @ self.weights - before
            return found

        return changes

    def _squares(self, points: Floats) -> Floats:
        return squared_distances(points, self.anchors)


def matern(points: Floats, anchors: Floats) -> Floats:
    return matern_at(squared_distances(points, anchors))


def matern_at(squares: Floats) -> Floats:
    return matern_of(kernel_distances(squares))


def matern_of(distances: Floats) -> Floats:
    return (1 + distances) * np.exp(-distances)


def squared_distances(points: Floats, anchors: Floats) -> Floats:
    own, theirs = (np.einsum("ij,ij->i", each, each) for each in (points, anchors))
    return own[:, None] + theirs - 2 * (points @ anchors.T)


def kernel_distances(squares: Floats) -> Floats:
    return np.sqrt(3 * np.maximum(squares, 0.0))
