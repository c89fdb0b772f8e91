"""A sum of damped waves and a line, and each coordinate's part in it. It is a `Curve`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._ensemble.matern import Spectrum
from ebpredict._numerics.arrays import Floats, Ints, offsets_of

# A move whose squared length is below this is short beside the kernel's length of 1, and two terms
# of a Taylor series give its change to a part in a hundred.
_SHORT = 0.002


class Waves(NamedTuple):
    """f(x) = Re(exp(i t @ frequencies - v |e|² / 2) @ weights) + x @ slopes.

    The point x has the *inputs* t along the orthonormal `axes`, and the *remainder* e outside them.
    """

    axes: Floats  # (coordinates, inputs)
    spectrum: Spectrum
    weights: np.ndarray  # complex
    slopes: Floats

    def terms(self, points: Floats) -> np.ndarray:
        """Return each wave's complex term of f, of shape (points, waves)."""
        return self._terms(*self._split(points))

    def gradient(self, points: Floats) -> Floats:
        return self._slopes(self.terms(points), points)

    def integrated_gradients(self, points: Floats, start: Floats) -> Floats:
        """The line runs straight in the inputs and in |e|², where the integral is a closed form."""
        (inputs, outside), first = self._split(points), self._split(start[None])
        squares, _, frequencies = self.spectrum
        steps = 1j * ((inputs - first[0]) @ frequencies) - np.outer(outside - first[1], squares / 2)
        before, after = self._terms(*first), self._terms(inputs, outside)
        # The ratio of two differences would lose its digits on a short line.
        is_short = np.abs(steps) < 0.01
        means = np.where(is_short, (before + after) / 2, (after - before) / (steps + is_short))
        return (points - start) * self._slopes(means, (points + start) / 2)

    def changer(self, points: Floats) -> Callable[[Moves, Ints, Floats], Floats]:
        inputs, outside = self._split(points)
        terms = self._terms(inputs, outside)
        squares = self.spectrum.squares

        def changes(moves: Moves, places: Ints, shifts: Floats) -> Floats:
            axes, starts = self.axes[places], offsets_of(moves.sizes)
            turns, remainders = (
                (axes @ self.spectrum.frequencies).T,
                points[:, places] - inputs @ axes.T,
            )
            firsts = -terms.imag @ turns - remainders * (terms.real @ squares)[:, None]
            # This is minus the second derivative along each coordinate.
            bends = terms.real @ turns**2 + np.outer(terms.real @ squares, 1 - np.sum(axes**2, 1))
            bends -= 2 * remainders * ((terms.imag * squares) @ turns)
            bends -= remainders**2 * (terms.real @ squares**2)[:, None]
            found = moves.summed(shifts * (firsts + self.slopes[places] - shifts * bends / 2))
            is_long = moves.summed(np.abs(shifts)).max(axis=1) ** 2 > _SHORT
            is_long = np.where(
                moves.sizes > 1, is_long, moves.summed(shifts**2).mean(axis=1) > _SHORT
            )
            for end, move in zip(*np.nonzero(is_long), strict=True):
                entries = slice(starts[move], starts[move + 1])
                shift, own = shifts[end, :, entries], places[entries]
                along = shift @ axes[entries]
                longer = np.sum(shift * (shift + 2 * points[:, own]), axis=1)
                longer -= np.sum(along * (along + 2 * inputs), axis=1)
                moved = self._terms(inputs + along, outside + longer).real - terms.real
                found[end, :, move] = moved.sum(axis=1) + shift @ self.slopes[own]
            return found

        return changes

    def _split(self, points: Floats) -> tuple[Floats, Floats]:
        """Return t and |e|²."""
        inputs = points @ self.axes
        whole, inside = (np.einsum("ij,ij->i", each, each) for each in (points, inputs))
        return inputs, np.maximum(whole - inside, 0.0)

    def _terms(self, inputs: Floats, outside: Floats) -> np.ndarray:
        # Single precision is ten times as fast here, and its error is far below the waves' own.
        phases = (inputs @ self.spectrum.frequencies).astype(np.float32)
        sizes = np.exp(np.outer(outside, self.spectrum.squares / -2).clip(-60).astype(np.float32))
        terms = np.empty(phases.shape, dtype=np.complex128)
        terms.real, terms.imag = sizes * np.cos(phases), sizes * np.sin(phases)
        terms *= self.weights
        return terms

    def _slopes(self, terms: np.ndarray, points: Floats) -> Floats:
        """Return the gradient at the points, given the waves' terms of f there."""
        damping = (terms.real @ self.spectrum.squares)[:, None]
        along = damping * (points @ self.axes) - terms.imag @ self.spectrum.frequencies.T
        return along @ self.axes.T - damping * points + self.slopes
