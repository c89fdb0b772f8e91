"""The kept states of a chain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints, ragged_index
from ebpredict._numerics.compile import inlined
from ebpredict._numerics.least_squares import RSS, Fit
from ebpredict._numerics.variates import scramble

# The fields with one entry for each member of each draw. The rest have one for each draw.
_RAGGED = ("members", "coefs")


class State(NamedTuple):
    """A chain's position: its configuration, ridge level, and any latent variables."""

    members: Ints
    level: int = 0
    latent: Floats = np.empty(0)


class Draws(NamedTuple):
    """A sequence of draws. `members` and `coefs` hold each draw's entries, end to end."""

    keys: Ints  # hashes, which are equal for the same configuration at the same level
    sizes: Ints
    levels: Ints
    members: Ints
    coefs: Floats
    rss: Floats
    log_weights: Floats  # log posterior probabilities, up to a constant
    latent: Floats  # (draws, whatever else the likelihood samples)

    @classmethod
    def with_room(cls, n_draws: int, n_members: int, n_latent: int) -> "Draws":
        fields = {
            name: np.empty(
                n_members if name in _RAGGED else n_draws, np.int64 if kind == Ints else np.float64
            )
            for name, kind in cls.__annotations__.items()
        }
        return cls._make(fields.values())._replace(latent=np.empty((n_draws, n_latent)))

    @property
    def n_draws(self) -> int:
        return len(self.sizes)

    def inclusion(self, n_features: int) -> Floats:
        """Return the share of the draws that contain each of the first `n_features` columns."""
        return np.bincount(self.members, minlength=n_features)[:n_features] / self.n_draws

    def last_state(self) -> State:
        return State(self.members[len(self.members) - self.sizes[-1] :], int(self.levels[-1]))

    def head(self, n_draws: int) -> "Draws":
        return self._select(slice(n_draws), slice(self.sizes[:n_draws].sum()))

    def take(self, draws: Ints) -> "Draws":
        return self._select(draws, ragged_index(self.sizes, draws))

    def _select(self, draws: Ints | slice, entries: Ints | slice) -> "Draws":
        fields = self._asdict().items()
        return Draws._make(field[entries if name in _RAGGED else draws] for name, field in fields)


def join(parts: Sequence[Draws]) -> Draws:
    """Return the draws of all the `parts`, end to end."""
    return Draws._make(np.concatenate(field) for field in zip(*parts, strict=True))


@inlined
def hash_state(members: Ints, size: int, level: int, aliases: Ints) -> np.uint64:
    """Return a hash of the level and the members, in any order.

    If `aliases` is not empty, column j counts as `aliases[j]`.
    """
    bits = scramble(~np.uint64(level))
    for member in range(size):
        column = aliases[members[member]] if len(aliases) else members[member]
        bits += scramble(np.uint64(column + 1))
    return bits


@inlined
def record(
    draws: Draws, draw: int, written: int, fit: Fit, size: int, level: int, log_probability: float
) -> int:
    """Write a draw whose members go at `written`; return where the next one's will go."""
    for member in range(size):
        draws.members[written + member] = fit.members[member]
        draws.coefs[written + member] = fit.coefs[member]
    draws.keys[draw] = np.int64(hash_state(fit.members, size, level, fit.members[:0]))
    draws.sizes[draw], draws.levels[draw] = size, level
    draws.rss[draw], draws.log_weights[draw] = fit.sums[RSS], log_probability
    return written + size
