"""Random numbers for compiled code, from the SplitMix64 generator."""

import math

import numpy as np
from numpy.typing import NDArray

from ebpredict._numerics.compile import subroutine

Stream = NDArray[np.uint64]
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def stream_from(seed: np.random.SeedSequence) -> Stream:
    return seed.generate_state(1, np.uint64).astype(np.uint64)


@subroutine
def scramble(count: np.uint64) -> np.uint64:
    """Map 64 bits one to one, in such a way that consecutive counts look independent."""
    bits = count * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@subroutine
def uniform(stream: Stream) -> float:
    """Return a uniform variate strictly between 0 and 1."""
    stream[0] += np.uint64(1)
    return float(np.int64(scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@subroutine
def normal_above(stream: Stream, bound: float) -> float:
    """Return a standard normal variate conditioned to be above `bound`, which may be -inf."""
    while bound < 0.3:
        # Marsaglia's polar method.
        u, v = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        radius = u * u + v * v
        if 0 < radius < 1:
            factor = math.sqrt(-2 * math.log(radius) / radius)
            if u * factor > bound:
                return u * factor
            if v * factor > bound:
                return v * factor
    # In the tail, by rejection from the best exponential distribution.
    rate = 0.5 * (bound + math.sqrt(bound * bound + 4))
    while True:
        value = bound - math.log(uniform(stream)) / rate
        if not uniform(stream) > math.exp(-0.5 * (value - rate) ** 2):
            return value


@subroutine
def chi_square(stream: Stream, dof: float) -> float:
    """Return a chi-square variate with `dof` ≥ 2, by Marsaglia and Tsang's method."""
    shape = 0.5 * dof - 1 / 3
    step = 1 / math.sqrt(9 * shape)
    while True:
        x = normal_above(stream, -math.inf)
        cube = (1 + step * x) ** 3
        if cube > 0 and math.log(uniform(stream)) < 0.5 * x * x + shape * (
            1 - cube + math.log(cube)
        ):
            return 2 * shape * cube
