"""The kept states of a chain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints, ragged_index


class State(NamedTuple):
    members: Ints
    level: int


class Draws(NamedTuple):
    """One entry per draw, but for `members` and `coefs`, which hold `sizes` entries per draw."""

    keys: Ints  # equal for equal states
    sizes: Ints
    levels: Ints
    rss: Floats
    log_weights: Floats
    members: Ints
    coefs: Floats

    @property
    def n_draws(self) -> int:
        return len(self.sizes)

    @property
    def last(self) -> State:
        return State(self.members[len(self.members) - self.sizes[-1] :], int(self.levels[-1]))

    def take(self, draws: Ints) -> "Draws":
        entries = ragged_index(self.sizes, draws)
        return Draws(
            self.keys[draws],
            self.sizes[draws],
            self.levels[draws],
            self.rss[draws],
            self.log_weights[draws],
            self.members[entries],
            self.coefs[entries],
        )


def join(parts: Sequence[Draws]) -> Draws:
    return Draws._make(np.concatenate(field) for field in zip(*parts, strict=True))
