"""The cached modes, which are the most probable states of the burn-in, and the jump between them.

Among correlated features the posterior has modes that differ in several columns at once, which
single-column moves cross only rarely. A cached mode is a ridge level and a set of families. A chain
that is at one may propose another in proportion to its cached mass, with a column from each of its
families, and accept by the Metropolis-Hastings rule. If every family is a single column and the
cached masses are current, the ratio is 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import inlined, subroutine
from ebpredict._numerics.variates import Stream, uniform
from ebpredict._sampler.draws import hash_state
from ebpredict._sampler.families import Families

_SLOTS = 1024
# To take a slot, a mode must be better by more than rounding error, which varies with the units.
_MARGIN = 1e-4


class ModeCache(NamedTuple):
    """A hash table in which each slot keeps the most probable mode that hashed to it."""

    keys: Ints
    log_masses: Floats  # a configuration's probability, over the product of its family shares
    levels: Ints
    sizes: Ints
    heads: np.ndarray  # (slots, width): the families of each mode; wider modes are not kept

    @classmethod
    def empty(cls, width: int) -> "ModeCache":
        keys, levels, sizes = np.full((3, _SLOTS), -1, dtype=np.int64)
        heads = np.empty((_SLOTS, width), dtype=np.int32)
        return cls(keys, np.full(_SLOTS, -np.inf), levels, sizes, heads)

    def absorb(self, other: "ModeCache") -> None:
        better = np.flatnonzero(other.log_masses > self.log_masses + _MARGIN)
        for mine, theirs in zip(self, other, strict=True):
            mine[better] = theirs[better]


class Jumps(NamedTuple):
    """A frozen copy of the cached modes, from which jumps are proposed."""

    modes: ModeCache
    cumulative_odds: Floats
    families: Families
    share: float  # the probability that a step tries a jump

    @classmethod
    def among(cls, modes: ModeCache, families: Families, share: float) -> "Jumps":
        top = modes.log_masses.max()
        odds = np.exp(modes.log_masses - (top if np.isfinite(top) else 0.0))
        fixed = ModeCache._make(field.copy() for field in modes)
        return cls(fixed, np.cumsum(odds), families, share)


@subroutine
def visit_mode(
    jumps: Jumps, visited: ModeCache, members: Ints, size: int, level: int, log_probability: float
) -> tuple[int, float]:
    """Record the current state's mode in `visited`, and look it up among the modes of `jumps`.

    Return its slot there, or -1 if no jump can start from it, and its estimated log mass.
    """
    heads, shares = jumps.families.heads, jumps.families.shares
    log_mass = log_probability
    for member in range(size):
        column = members[member]
        if shares[column] < 1:
            log_mass -= math.log(shares[column])
            # A jump draws one column from each family, so it could not return to a state with two.
            for other in range(member):
                if heads[members[other]] == heads[column]:
                    return -1, log_mass
    key = np.int64(hash_state(members, size, level, heads) >> np.uint64(1))
    slot = key % _SLOTS
    if log_mass > visited.log_masses[slot] + _MARGIN and size <= visited.heads.shape[1]:
        visited.keys[slot], visited.log_masses[slot] = key, log_mass
        visited.levels[slot], visited.sizes[slot] = level, size
        for member in range(size):
            visited.heads[slot, member] = heads[members[member]]
    return (int(slot) if jumps.modes.keys[slot] == key else -1), log_mass


@inlined
def propose_jump(jumps: Jumps, stream: Stream, members: Ints) -> int:
    """Draw a cached mode in proportion to its mass, and return its slot.

    `members` is overwritten with one column drawn from each of the mode's families.
    """
    table, (_, successors, shares) = jumps.modes, jumps.families
    pick = uniform(stream) * jumps.cumulative_odds[-1]
    target, stride = 0, _SLOTS // 2
    while stride:
        target += stride * (jumps.cumulative_odds[target + stride - 1] < pick)
        stride //= 2
    for member in range(table.sizes[target]):
        column = np.int64(table.heads[target, member])
        if shares[column] < 1:
            left = uniform(stream) - shares[column]
            while left > 0 and successors[column] >= 0:
                column = successors[column]
                left -= shares[column]
        members[member] = column
    return target


@inlined
def jump_ratio_baseline(
    jumps: Jumps, origin: int, target: int, members: Ints, log_mass: float
) -> float:
    """Return log π(old) + log q(new) - log q(old) for a jump from slot `origin` to slot `target`.

    q is a mode's cached mass times its columns' shares of their families. `members` is the new
    configuration, and `log_mass` is log π(old) less the log shares of the old one.
    """
    table, shares = jumps.modes, jumps.families.shares
    baseline = log_mass - table.log_masses[origin]
    for member in range(table.sizes[target]):
        if shares[members[member]] < 1:
            baseline += math.log(shares[members[member]])
    return baseline + table.log_masses[target]
