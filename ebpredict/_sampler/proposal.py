"""The proposal distribution: how often each move and each column is tried.

Each column fills a whole number of slots in a table, and at least one. Drawing a column is then a
single look-up, the probabilities are exact, and every column stays reachable.
"""

from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats
from ebpredict._sampler.families import Families
from ebpredict._sampler.mode_cache import Jumps, ModeCache

DELETE_SHARE = 0.25
_SLOTS_PER_COLUMN = 8
# Entry odds are noisy, so a power flattens them. The cap keeps the columns that are always selected
# from filling the whole table.
_ODDS_POWER = 0.7
_ODDS_CAP = 0.2
# Level shifts and jumps refit the whole configuration, so their share of the steps falls with its
# size.
_SHIFT_SHARE_TIMES_SIZE = 0.3
_JUMP_SHARE_TIMES_SIZE = 1.0


class EntryOdds(NamedTuple):
    """Each column's odds of entering, capped at 1 and summed over the steps that proposed it."""

    totals: Floats
    tries: Floats

    @classmethod
    def none(cls, n_columns: int) -> "EntryOdds":
        return cls(np.zeros(n_columns), np.zeros(n_columns))

    def absorb(self, other: "EntryOdds") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine += theirs


class Proposal(NamedTuple):
    """The probabilities of the moves, which are fixed between adaptations."""

    column_table: np.ndarray  # a uniform draw from this is the proposed column
    log_hastings: Floats  # by column: log of P(propose it) / DELETE_SHARE
    jumps: Jumps
    shift_share: float  # the probability that a step proposes another ridge level

    @classmethod
    def informed_by(
        cls, entry_odds: EntryOdds, families: Families, modes: ModeCache, size: int, n_levels: int
    ) -> "Proposal":
        """Return a proposal that favours the columns that came closest to entering."""
        n_columns = len(entry_odds.tries)
        # Every column starts with one try at the average odds, so an untried one keeps a chance.
        average = np.sum(entry_odds.totals / np.maximum(entry_odds.tries, 1)) / max(n_columns, 1)
        mean_odds = (entry_odds.totals + average) / (entry_odds.tries + 1)
        priorities = np.clip(mean_odds, 1e-30, _ODDS_CAP) ** _ODDS_POWER
        counts = 1 + np.rint(_SLOTS_PER_COLUMN * n_columns * priorities / priorities.sum()).astype(
            int
        )
        return cls(
            column_table=np.repeat(np.arange(n_columns, dtype=np.int32), counts),
            log_hastings=np.log((1 - DELETE_SHARE) / DELETE_SHARE * counts / counts.sum()),
            jumps=Jumps.among(modes, families, _JUMP_SHARE_TIMES_SIZE / (size + 8)),
            shift_share=(n_levels > 1) * _SHIFT_SHARE_TIMES_SIZE / (size + 4),
        )
