"""The Matérn 3/2 kernel, k = (1 + d) exp(-d) for d = √3 |x - x'|, and its spectrum."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats

# The waves' squared frequencies run between these. Lower ones are nearly straight over the data, so
# a linear term stands for them. Higher ones hold 1% of the kernel's variance, and only add noise.
_LEAST_SQUARE, _MOST_SQUARE = 1.0, 30.0


def matern_at(squares: Floats) -> Floats:
    distances = kernel_distances(squares)
    return (1 + distances) * np.exp(-distances)


def squared_distances(points: Floats, others: Floats) -> Floats:
    first, second = (np.einsum("ij,ij->i", each, each) for each in (points, others))
    return first[:, None] + second - 2 * (points @ others.T)


def kernel_distances(squares: Floats) -> Floats:
    return np.sqrt(3 * np.maximum(squares, 0.0))


class Spectrum(NamedTuple):
    """The kernel is the mean of the Gaussian kernels exp(-v |x - x'|² / 2), for v = 3 / χ²₃.

    Each wave stands for one v. They are spread evenly over log v, so that the rare large ones are
    not missed, and their amplitudes make up for that.
    """

    squares: Floats  # the values of v
    amplitudes: Floats
    frequencies: Floats  # (inputs, waves), normal with the variances v


@lru_cache(maxsize=8)
def spectrum(n_inputs: int, n_waves: int) -> Spectrum:
    """Return the random waves. They are not saved, so these numbers are part of the format."""
    squares = np.geomspace(_LEAST_SQUARE, _MOST_SQUARE, n_waves)
    masses = squares**-1.5 * np.exp(-1.5 / squares)
    # NumPy keeps the stream of this generator the same in every release.
    normals = np.random.RandomState(0).standard_normal((n_inputs, n_waves))
    return Spectrum(squares, np.sqrt(masses / masses.sum()), normals * np.sqrt(squares))
