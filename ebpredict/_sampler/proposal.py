"""Which column to propose next.

Each column holds a whole number of tickets, and at least one. Drawing is then a single look-up,
the probabilities are exact, and every column stays reachable whatever the burn-in saw.
"""

from typing import NamedTuple

import numpy as np

from ebpredict._arrays import Floats, Ints
from ebpredict._compile import frozen
from ebpredict._sampler.moves import DELETE, DELETE_SHARE, Script

import os
_TICKETS_PER_COLUMN = int(os.environ.get("TPC",8))
# Merits are noisy, so they are flattened; the cap keeps certain members from taking every ticket.
_MERIT_POWER = float(os.environ.get("MP",0.7))
_MERIT_CAP = float(os.environ.get("MC",0.2))
# A move between levels refits the whole set, so it is made rarely.
_LEVEL_SHARE = 0.02


class Evidence(NamedTuple):
    """What the steps so far say about each column."""

    merit: Floats
    tries: Floats

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(self.merit + other.merit, self.tries + other.tries)


class Proposal(NamedTuple):
    tickets: Ints
    log_hastings: Floats

    @classmethod
    def from_counts(cls, counts: Ints) -> "Proposal":
        odds = (1 - DELETE_SHARE) / DELETE_SHARE * counts / counts.sum()
        return cls(np.repeat(np.arange(len(counts)), counts), np.log(odds))

    @classmethod
    def informed_by(cls, evidence: Evidence) -> "Proposal":
        """Favour the columns that came closest to entering, by an add or by a swap."""
        merit = evidence.merit / np.maximum(evidence.tries, 1)
        appeal = np.clip(merit, 1e-30, _MERIT_CAP) ** _MERIT_POWER
        extra = _TICKETS_PER_COLUMN * len(appeal) * appeal / appeal.sum()
        return cls.from_counts(1 + np.rint(extra).astype(np.int64))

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
            shifts = np.flatnonzero(rng.random(n_steps) < _LEVEL_SHARE)
            # Mostly to a neighbour, at times anywhere; both are symmetric on the cycle of levels.
            menu = np.concatenate([np.arange(1, n_levels), np.repeat([1, n_levels - 1], n_levels)])
            moves[shifts] = DELETE - rng.choice(menu, size=len(shifts))
        uniforms = 1.0 - rng.random(n_steps)
        return Script(frozen(moves), frozen(uniforms), frozen(self.log_hastings), steps_per_draw)
