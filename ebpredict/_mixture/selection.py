"""The posterior probabilities of the sampled configurations, and inclusion probabilities."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ebpredict._data.columns.layout import Layout
from ebpredict._mixture.model import Mixture
from ebpredict._numerics.arrays import Floats, Ints, offsets_of


@dataclass(frozen=True)
class Selection:
    """Configurations of the user's features, forced ones included, with their probabilities."""

    sets: list[Ints]
    weights: Floats  # the posterior probabilities

    @classmethod
    def of(cls, mixture: Mixture, forced: Ints) -> "Selection":
        """Return the distinct configurations, summed over levels, the most probable first."""
        members, sizes = members_and_sizes(mixture)
        is_feature = members < mixture.n_features
        owners = np.repeat(np.arange(len(sizes)), sizes)[is_feature]
        features = mixture.scaling.features[members[is_feature]]
        return cls.merging(owners, features, mixture.gather("weights"), forced)

    @classmethod
    def merging(cls, owners: Ints, features: Ints, weights: Floats, forced: Ints) -> "Selection":
        """Merge equal configurations, add the forced features, and put the most probable first.

        Configuration `owners[i]` contains `features[i]`, and configuration k has the probability
        `weights[k]`.
        """
        owners = np.append(owners, np.repeat(np.arange(len(weights)), len(forced)))
        features = np.append(features, np.tile(forced, len(weights))).astype(np.int64)
        text = features[np.lexsort((features, owners))].tobytes()
        starts = (
            features.itemsize * offsets_of(np.bincount(owners, minlength=len(weights)))
        ).tolist()
        totals: dict[bytes, float] = defaultdict(float)
        for start, stop, weight in zip(starts, starts[1:], weights.tolist(), strict=False):
            totals[text[start:stop]] += weight
        ranked = sorted(totals, key=totals.__getitem__, reverse=True)
        sets = [np.frombuffer(members, dtype=np.int64).copy() for members in ranked]
        return cls(sets, np.array([totals[members] for members in ranked]))

    @classmethod
    def pooling(cls, parts: list["Selection"], shares: Floats) -> "Selection":
        """Return the mixture of `parts` in the given shares, leaving equal configurations apart."""
        weights = [share * part.weights for share, part in zip(shares, parts, strict=True)]
        return cls([held for part in parts for held in part.sets], np.concatenate(weights))

    def by_source(self, layout: Layout) -> "Selection":
        """Return the configurations of the user's columns, given those of the encoded ones."""
        if layout.is_trivial:
            return self
        owners = np.repeat(np.arange(len(self.sets)), self.sizes)
        pairs = np.unique(np.c_[owners, layout.sources[np.concatenate(self.sets)]], axis=0)
        owners, columns = pairs[pairs[:, 1] >= 0].T
        return self.merging(owners, columns, self.weights, owners[:0])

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
