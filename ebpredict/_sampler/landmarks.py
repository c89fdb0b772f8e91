"""The heaviest states that the burn-in met, and the jump between them.

Among correlated features the posterior has modes that differ in several columns at once, which
single-column moves cross only rarely. A chain that stands on a landmark may redraw its state from
all landmarks in proportion to their weights. For a fixed list, that is a Gibbs step.
"""

from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import frozen, subroutine

_SLOTS = 1024
# A state must beat a slot's holder by more than rounding, which would differ with the data's units.
_MARGIN = 1e-6


class Landmarks(NamedTuple):
    """A hash table in which each slot keeps the heaviest state that fell into it."""

    keys: Ints
    log_weights: Floats
    levels: Ints
    sizes: Ints
    members: np.ndarray  # (slots, width); larger sets are not kept

    @classmethod
    def empty(cls, width: int) -> "Landmarks":
        keys, levels, sizes = np.full((3, _SLOTS), -1, dtype=np.int64)
        members = np.empty((_SLOTS, width), dtype=np.int32)
        return cls(keys, np.full(_SLOTS, -np.inf), levels, sizes, members)

    def absorb(self, other: "Landmarks") -> None:
        heavier = np.flatnonzero(other.log_weights > self.log_weights + _MARGIN)
        for mine, theirs in zip(self, other, strict=True):
            mine[heavier] = theirs[heavier]

    def snapshot(self) -> "Landmarks":
        return Landmarks._make(frozen(field.copy()) for field in self)

    def draw_slots(self, rng: np.random.Generator, count: int) -> Ints:
        """Slots in proportion to their weights."""
        weights = np.exp(self.log_weights - self.log_weights.max())
        return rng.choice(_SLOTS, size=count, p=weights / weights.sum())


@subroutine
def key_of(members: Ints, size: int, level: int) -> int:
    """A 63-bit hash of a state, whatever the order of its members."""
    total = np.uint64(level) * np.uint64(0xD1B54A32D192ED03)
    for member in range(size):
        bits = np.uint64(members[member] + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        total += bits ^ (bits >> np.uint64(31))
    return np.int64(total >> np.uint64(1))  # type: ignore[return-value]


@subroutine
def is_landmark(table: Landmarks, key: int) -> bool:
    return table.keys[key % _SLOTS] == key


@subroutine
def offer(table: Landmarks, key: int, members: Ints, size: int, level: int, weight: float) -> None:
    slot = key % _SLOTS
    if weight > table.log_weights[slot] + _MARGIN and size <= table.members.shape[1]:
        table.keys[slot], table.log_weights[slot] = key, weight
        table.levels[slot], table.sizes[slot] = level, size
        for member in range(size):
            table.members[slot, member] = members[member]


@subroutine
def visit(table: Landmarks, slot: int, members: Ints) -> tuple[int, int]:
    """Write a landmark's members; return its size and level."""
    for member in range(table.sizes[slot]):
        members[member] = table.members[slot, member]
    return table.sizes[slot], table.levels[slot]
