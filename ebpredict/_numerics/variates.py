"""Random numbers for compiled code, from the SplitMix64 generator."""

import numpy as np
from numpy.typing import NDArray

from ebpredict._numerics.compile import subroutine

Stream = NDArray[np.uint64]
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def stream_from(seed: np.random.SeedSequence) -> Stream:
    return seed.generate_state(1, np.uint64).astype(np.uint64)


@subroutine
def scramble(count: np.uint64) -> np.uint64:
    """A one-to-one map of 64 bits, under which consecutive counts look independent."""
    bits = count * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@subroutine
def uniform(stream: Stream) -> float:
    """Strictly between 0 and 1."""
    stream[0] += np.uint64(1)
    return float(np.int64(scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52
