"""The posterior probabilities of the sampled configurations, and inclusion probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ebpredict._data.columns.layout import Layout
from ebpredict._mixture.model import Mixture
from ebpredict._numerics.arrays import Floats, Ints, offsets_of

_QUARTERS = 4


@dataclass(frozen=True)
class Selection:
    """Configurations of the user's features, forced ones included, with their probabilities."""

    sets: list[Ints]
    weights: Floats  # the posterior probabilities
    # (quarters, configurations): the same by each quarter of the draws, which is usually one chain.
    by_quarter: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(
        cls, sizes: Ints, features: Ints, forced: Ints, rivals: Sequence[tuple[Ints, Floats]] = ()
    ) -> "Selection":
        """Return the distinct configurations of some draws, the most probable first.

        `features` has the draws' members end to end, with -1 for a column that is not a feature.
        Each of `rivals` has some columns, at most one of which joins a draw, and their chances.
        """
        count = len(sizes)
        quarters = np.arange(count) * _QUARTERS // count
        in_quarter = np.unique(quarters)[:, None] == quarters
        owners = np.append(
            np.repeat(np.arange(count), sizes), np.repeat(np.arange(count), len(forced))
        )
        features = np.append(features, np.tile(forced, count))
        rng = np.random.default_rng(0)
        for columns, chances in rivals:
            # Evenly spread numbers give each column its share of the draws.
            numbers = (rng.permutation(count) + 0.5) / count
            drawn = np.append(columns, -1)[np.searchsorted(np.cumsum(chances), numbers)]
            owners, features = np.append(owners, np.arange(count)), np.append(features, drawn)
        by_quarter = in_quarter / in_quarter.sum(axis=1, keepdims=True)
        return cls._merging(owners, features, np.full(count, 1 / count), by_quarter)

    @classmethod
    def _merging(
        cls, owners: Ints, features: Ints, weights: Floats, by_quarter: Floats
    ) -> "Selection":
        """Merge equal configurations. Number `owners[i]` has `features[i]`, unless that is -1."""
        owners, features = owners[features >= 0], features[features >= 0].astype(np.int64)
        text = features[np.lexsort((features, owners))].tobytes()
        starts = features.itemsize * offsets_of(np.bincount(owners, minlength=len(weights)))
        numbers: dict[bytes, int] = {}
        merged = [numbers.setdefault(text[a:b], len(numbers)) for a, b in pairwise(starts.tolist())]
        totals = np.bincount(merged, weights).astype(np.float64)
        order, distinct = np.argsort(-totals.round(12), kind="stable"), list(numbers)
        sums = [np.bincount(merged, own)[order] for own in by_quarter]
        sets = [np.frombuffer(distinct[number], dtype=np.int64).copy() for number in order]
        return cls(sets, totals[order], np.reshape(sums, (len(sums), len(sets))))

    @classmethod
    def pooling(cls, parts: list["Selection"], shares: Floats) -> "Selection":
        """Return the mixture of `parts` in the given shares, leaving equal configurations apart."""
        weights = [share * part.weights for share, part in zip(shares, parts, strict=True)]
        by_quarter = [share * part.quarters for share, part in zip(shares, parts, strict=True)]
        sets = [held for part in parts for held in part.sets]
        return cls(sets, np.concatenate(weights), np.hstack(by_quarter))

    def by_source(self, layout: Layout) -> "Selection":
        """Return the configurations of the user's columns, given those of the encoded ones."""
        if layout.is_trivial:
            return self
        owners = np.repeat(np.arange(len(self.sets)), self.sizes)
        pairs = np.unique(np.c_[owners, layout.sources[np.concatenate(self.sets)]], axis=0)
        return self._merging(pairs[:, 0], pairs[:, 1], self.weights, self.by_quarter)

    @property
    def quarters(self) -> Floats:
        """Return `by_quarter`. Where that is not known, the quarters are taken to agree."""
        if len(self.by_quarter) < _QUARTERS:
            return np.tile(self.weights, (_QUARTERS, 1))
        return self.by_quarter

    @property
    def sizes(self) -> Ints:
        return np.array([len(held) for held in self.sets])

    def any_of(self, items: list[Ints], n_features: int) -> Floats:
        """Return the probability that at least one feature is selected, for each set of them."""
        found = self.inclusion(n_features)[np.array([own[0] for own in items], dtype=np.int64)]
        members, owners = (
            np.concatenate(self.sets),
            np.repeat(np.arange(len(self.sets)), self.sizes),
        )
        for number in (k for k, own in enumerate(items) if len(own) > 1):
            holders = np.unique(owners[np.isin(members, items[number])])
            found[number] = min(self.weights[holders].sum().round(12), 1.0)
        return found

    def inclusion(self, n_features: int) -> Floats:
        return _inclusion(np.concatenate(self.sets), self.sizes, self.weights, n_features)


def column_probabilities(mixture: Mixture) -> Floats:
    """Return the inclusion probabilities of the design's features, then its outlier indicators."""
    sets, n_columns = members_and_sizes(mixture), len(mixture.scaling.centres)
    return _inclusion(*sets, mixture.gather("weights"), n_columns)


def members_and_sizes(mixture: Mixture) -> tuple[Ints, Ints]:
    """Return the design columns of all components, end to end, and how many each one has."""
    members = np.concatenate([level.selected[level.members] for level in mixture.levels])
    return members, mixture.gather("sizes").astype(np.int64)


def _inclusion(members: Ints, sizes: Ints, weights: Floats, n_columns: int) -> Floats:
    held = np.bincount(members, np.repeat(weights, sizes), n_columns)
    # Rounding gives exactly 1 to a column that is in every configuration.
    return np.minimum(held.round(12), 1.0).astype(np.float64)
