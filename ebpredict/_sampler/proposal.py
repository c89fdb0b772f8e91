"""Which column to propose next.

Each column holds a whole number of tickets, and at least one. Drawing is then a single look-up,
the probabilities are exact, and every column stays reachable whatever the burn-in saw.
"""

from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import frozen
from ebpredict._sampler.landmarks import Landmarks
from ebpredict._sampler.moves import DELETE, DELETE_SHARE, JUMP, Script

_TICKETS_PER_COLUMN = 8
# Merits are noisy, so they are flattened; the cap keeps certain members from taking every ticket.
_MERIT_POWER = 0.7
_MERIT_CAP = 0.2
# These moves refit the whole set, so they are made rarely, and shifts more so for large sets.
_LEVEL_SHARE_TIMES_SIZE = 0.3
_JUMP_SHARE = 0.03


class Merits(NamedTuple):
    """What the steps so far say about each column."""

    merit: Floats
    tries: Floats

    def plus(self, other: "Merits") -> "Merits":
        return Merits(self.merit + other.merit, self.tries + other.tries)


class Proposal(NamedTuple):
    tickets: Ints
    log_hastings: Floats
    landmarks: Landmarks

    @classmethod
    def from_counts(cls, counts: Ints, landmarks: Landmarks) -> "Proposal":
        odds = (1 - DELETE_SHARE) / DELETE_SHARE * counts / counts.sum()
        return cls(np.repeat(np.arange(len(counts)), counts), np.log(odds), landmarks.snapshot())

    @classmethod
    def informed_by(cls, evidence: Merits, landmarks: Landmarks) -> "Proposal":
        """Favour the columns that came closest to entering, by an add or by a swap."""
        tries = np.maximum(evidence.tries, 1)
        # Every column starts with one try of average merit, so an untried one is not written off.
        average = np.sum(evidence.merit / tries) / max(len(tries), 1)
        merit = (evidence.merit + average) / (evidence.tries + 1)
        appeal = np.clip(merit, 1e-30, _MERIT_CAP) ** _MERIT_POWER
        extra = _TICKETS_PER_COLUMN * len(appeal) * appeal / appeal.sum()
        return cls.from_counts(1 + np.rint(extra).astype(np.int64), landmarks)

    def script(
        self, rng: np.random.Generator, n_draws: int, steps_per_draw: int, n_levels: int
    ) -> Script:
        """Draw the moves and the uniform variates for a run of steps."""
        n_steps = n_draws * steps_per_draw
        moves = np.full(n_steps, DELETE)
        if len(self.tickets):
            entries = np.flatnonzero(rng.random(n_steps) >= DELETE_SHARE)
            moves[entries] = self.tickets[rng.integers(len(self.tickets), size=len(entries))]
        if n_levels > 1:
            size = self.landmarks.sizes[self.landmarks.log_weights.argmax()]
            shifts = np.flatnonzero(rng.random(n_steps) < _LEVEL_SHARE_TIMES_SIZE / (size + 4))
            # Mostly to a neighbour, at times anywhere; both are symmetric on the cycle of levels.
            menu = np.concatenate([np.arange(1, n_levels), np.repeat([1, n_levels - 1], n_levels)])
            moves[shifts] = DELETE - rng.choice(menu, size=len(shifts))
        if self.landmarks.sizes.max() >= 0:
            jumps = np.flatnonzero(rng.random(n_steps) < _JUMP_SHARE)
            moves[jumps] = JUMP - self.landmarks.draw_slots(rng, len(jumps))
        return Script(
            moves=frozen(moves),
            uniforms=frozen(1.0 - rng.random(n_steps)),
            log_hastings=frozen(self.log_hastings),
            landmarks=Landmarks._make(map(frozen, self.landmarks)),
            steps_per_draw=steps_per_draw,
        )
