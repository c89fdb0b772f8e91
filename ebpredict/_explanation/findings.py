"""The credible sets and the features that a summary lists."""

from dataclasses import dataclass

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints, clearest

# So many columns are listed in all, and further ones that are more likely than not, up to a limit.
_LEADING, _MOST_LISTED = 10, 50
_MOST_LEVELS = 4


@dataclass(frozen=True)
class Findings:
    """An *item* is a set or a single column. It has a line, or a category one for each level."""

    items: list[Ints]  # the user's columns; the credible sets come first
    n_sets: int
    probabilities: Floats  # of each item
    owners: Ints  # each line's item
    names: list[str]
    effects: Floats  # (3, lines): the effect, and its 95% interval

    def lines_of(self, item: int) -> Ints:
        """Return the item's lines. Of a category's, only the clearest few are kept."""
        lines = np.flatnonzero(self.owners == item)
        return lines[clearest(self.effects[:, lines], _MOST_LEVELS)]


def leading_features(inclusion: Floats, sets: list[Ints], forced: list[int]) -> Ints:
    """Return the likeliest columns that are in no set, and then the forced ones."""
    taken = np.concatenate([*sets, np.array(forced, dtype=np.int64)])
    rest = np.setdiff1d(np.flatnonzero(inclusion), taken)
    count = min(max(_LEADING - len(sets), np.sum(inclusion[rest] > 0.5), 3), _MOST_LISTED)
    order = np.argsort(-inclusion[rest], kind="stable")[:count]
    return np.append(rest[order], forced[:_MOST_LISTED]).astype(np.int64)
