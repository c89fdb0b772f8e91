"""The changes of a row whose effects are measured."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, offsets_of, ragged_index

# It maps the values of some columns, which may repeat, to the scale on which a model is linear.
ColumnMap = Callable[[Floats, Ints], Floats]


class Moves(NamedTuple):
    """A *move* takes encoded columns from low values to high ones. The last three are ragged."""

    sizes: Ints
    columns: Ints
    lows: Floats  # NaN for a column that starts at the row's own value
    highs: Floats  # for such a column, the amount that is added

    @classmethod
    def joining(cls, parts: list["Moves"]) -> "Moves":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Ints) -> "Moves":
        entries = ragged_index(self.sizes, chosen)
        return Moves(
            self.sizes[chosen], self.columns[entries], self.lows[entries], self.highs[entries]
        )

    def ends(self, X: Matrix, mapped: ColumnMap) -> tuple[Floats, Floats, Floats]:
        """Return each row's own, low and high values after the map, each (rows, entries)."""
        values, is_set = dense(X[:, self.columns]), ~np.isnan(self.lows)
        own = mapped(values, self.columns)
        low = np.where(is_set, mapped(np.nan_to_num(self.lows)[None], self.columns), own)
        return own, low, mapped(np.where(is_set, 0.0, values) + self.highs, self.columns)

    def summed(self, values: Floats) -> Floats:
        """Sum the last axis over each move's entries."""
        if len(self.sizes) == len(self.columns):
            return values
        return np.add.reduceat(values, offsets_of(self.sizes)[:-1], axis=-1)

    def mean_changes(self, X: Matrix, mapped: ColumnMap) -> sparse.csr_array:
        """Return the mean change of each mapped column, of shape (moves, columns of X)."""
        _, low, high = self.ends(X, mapped)
        layout = np.mean(high - low, axis=0), self.columns, offsets_of(self.sizes)
        return sparse.csr_array(layout, (len(self.sizes), X.shape[1]), copy=True)
