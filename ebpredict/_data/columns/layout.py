"""The map between the user's columns and the *encoded* ones, which are all that a model sees.

A numeric column stays one column, and a category becomes an indicator for each level, in its place.
After those come the *gap indicators*, each of which marks the rows that lack certain columns.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ebpredict._data.columns.categories import Categories
from ebpredict._data.columns.recoding import Recoding
from ebpredict._numerics.arrays import Floats, Ints, Matrix, offsets_of
from ebpredict._numerics.lazy import lazy


@dataclass(frozen=True)
class Layout:
    n_features: int  # the user's
    categories: Categories
    strata: Ints  # the column of `strata`, or none. It keeps its codes, and may have no gap
    marked: list[Ints]  # for each gap indicator, the user's columns whose gaps it marks
    recodings: list[Recoding]  # of the user's numbers, before anything else

    @lazy
    def levels(self) -> dict[int, list[Any]]:
        """The levels of each of the user's columns that becomes indicators."""
        pairs = zip(self.categories.columns.tolist(), self.categories.levels, strict=True)
        return {column: own for column, own in pairs if own and column not in self.strata}

    @lazy
    def blanks(self) -> dict[int, int]:
        """The encoded column of each blank level that may hide one of several others."""
        pairs = self.levels.items()
        return {
            k: int(self.starts[k + 1]) - 1 for k, own in pairs if own[-1] is None and len(own) > 2
        }

    @property
    def is_trivial(self) -> bool:
        return not self.levels and not self.marked

    @lazy
    def widths(self) -> Ints:
        widths = np.ones(self.n_features, dtype=np.int64)
        widths[list(self.levels)] = [len(own) for own in self.levels.values()]
        return widths

    @lazy
    def starts(self) -> Ints:
        """The first encoded column of each of the user's, and then the first gap indicator."""
        return offsets_of(self.widths)

    @lazy
    def n_values(self) -> int:
        """The number of encoded columns before the gap indicators."""
        return self.n_features + sum(len(own) - 1 for own in self.levels.values())

    @lazy
    def sources(self) -> Ints:
        """The user's column of each encoded one; -1 for a gap indicator that several share."""
        owners = np.array([own[0] if len(own) == 1 else -1 for own in self.marked], dtype=np.int64)
        return np.append(np.repeat(np.arange(self.n_features), self.widths), owners)

    @property
    def numeric_features(self) -> Ints:
        """The user's columns that hold numbers."""
        return np.delete(np.arange(self.n_features), np.r_[self.categories.columns, self.strata])

    def spans(self) -> dict[int, slice]:
        """Return the encoded columns of each category."""
        starts = self.starts
        return {column: slice(starts[column], starts[column + 1]) for column in self.levels}

    def gaps(self, missing: sparse.csr_array | None, rows: Ints) -> np.ndarray:
        """Return some rows' gaps by the user's columns, from those by the encoded ones, if any."""
        if missing is None:
            return np.zeros((len(rows), 0), dtype=bool)
        return missing[rows][:, self.starts[:-1]].toarray()

    def expanded(self, values: Matrix) -> Floats:
        """Return the encoded values, NaN where a cell is missing, with gap indicators of 0."""
        encoded = np.zeros((len(values), self.n_values + len(self.marked)))
        places = self.starts[:-1] if self.levels else slice(self.n_features)
        encoded[:, places] = values
        if self.levels:
            features = np.array(list(self.levels))
            columns = self.encoded(features)
            codes = np.repeat(values[:, features] + self.starts[features], self.widths[features], 1)
            encoded[:, columns] = np.where(np.isnan(codes), np.nan, codes == columns)
        return encoded

    def gathered(self, encoded: Floats) -> Floats:
        """Sum the first axis within each of the user's columns, which share a gap indicator."""
        if self.is_trivial:
            return encoded
        sizes = np.append(np.ones(self.n_values, np.int64), [len(own) for own in self.marked])
        sizes = sizes.astype(np.int64)
        owners = np.concatenate([self.sources[: self.n_values], *self.marked])
        shape = len(sizes), self.n_features
        shares = sparse.csr_array((np.repeat(1 / sizes, sizes), owners, offsets_of(sizes)), shape)
        return (shares.T @ encoded.reshape(len(encoded), -1)).reshape(-1, *encoded.shape[1:])

    def encoded(self, columns: Ints) -> Ints:
        """Return the encoded columns of those of the user's, without any gap indicator."""
        if not self.levels:
            return columns
        return np.flatnonzero(np.isin(self.sources[: self.n_values], columns))

    def numeric(self, encoded: Ints) -> Ints:
        """Return those of the encoded columns that hold the user's own numbers."""
        others = self.encoded(np.union1d(self.categories.columns, self.strata))
        return encoded[(encoded < self.n_values) & ~np.isin(encoded, others)]

    def prior_weights(self, weights: Floats) -> Floats:
        """Return the prior weight of each encoded column. A category's contrasts share its own."""
        shared = np.repeat(weights / np.maximum(self.widths - 1, 1), self.widths)
        return np.append(shared, [weights[own].max() for own in self.marked])

    def labels(self, given: list[Any] | None) -> list[Any] | None:
        """Return, for messages, the user's label or position of each encoded column."""
        if self.is_trivial:
            return given
        columns = [*self.sources[: self.n_values].tolist(), *(int(own[0]) for own in self.marked)]
        return columns if given is None else [given[column] for column in columns]

    def value_names(self, names: list[Any]) -> list[Any]:
        """Return a name for each encoded column but the gap indicators, such as "sex=F"."""
        return [
            each for k, name in enumerate(names) for each in self.level_names(k, name) or [name]
        ]

    def level_names(self, column: int, name: Any) -> list[str]:
        levels = self.levels.get(column, ())
        return [f"{name}={'(blank)' if level is None else level}" for level in levels]
