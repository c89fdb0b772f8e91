"""The typical training row, and the step in each column by which its effect is measured."""

from dataclasses import dataclass

import numpy as np

from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.transforms import AsinhParameters
from ebpredict._numerics.arrays import Floats, Ints, blocks, cells, dense, reciprocal
from ebpredict._numerics.weighted import column_moments


@dataclass(frozen=True)
class Profile:
    """It lists the encoded columns that the model uses."""

    columns: Ints
    centres: Floats
    sds: Floats
    binary: Ints  # the positions in `columns` of those that have two values
    values: Floats  # (2, binary): the lower value and the higher

    @classmethod
    def of(
        cls, filled: Filled, columns: Ints, weights: Floats, asinh: AsinhParameters | None = None
    ) -> "Profile":
        """Return the profile. With `asinh`, a long-tailed column is centred on that scale."""
        rows, terms = np.flatnonzero(weights), np.empty((4, len(columns)))
        shares, is_binary = weights[rows] / weights.sum(), np.empty(len(columns), dtype=bool)
        for block in blocks(len(columns), len(rows)):
            values = dense(cells(filled.X, rows, columns[block]))
            means, sds = column_moments(values, shares)
            if filled.missing is not None:
                values = filled.observed(rows, columns[block])
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            if filled.missing is not None:
                # The fills vary less than the values that they stand for.
                places, seen = (
                    np.nan_to_num((values - low) * reciprocal(high - low)),
                    values == values,
                )
                moments = [shares @ places**k * reciprocal(shares @ seen) for k in (1, 2)]
                sds = np.nan_to_num((high - low) * np.sqrt((moments[1] - moments[0] ** 2).clip(0)))
            is_binary[block] = (low < high) & ~((low < values) & (values < high)).any(axis=0)
            terms[:, block] = means, sds, low, high
        centres = terms[0] if asinh is None else asinh.typical(columns, terms[0])
        return cls(columns, centres, terms[1], np.flatnonzero(is_binary), terms[2:, is_binary])

    def given(self, rows: Filled) -> "Profile":
        """Return the profile by which to explain these rows."""
        return self

    def rows(self, width: int) -> Floats:
        """Return the typical row, and that row with a standard deviation added to every column."""
        rows = np.zeros((2, width))
        rows[:, self.columns] = self.centres, self.centres + self.sds
        return rows

    def steps(self, width: int) -> Floats:
        """Return each encoded column's entries of `Moves.lows` and `Moves.highs`."""
        steps = np.array([np.full(width, np.nan), np.zeros(width)])
        steps[1, self.columns] = self.sds
        steps[:, self.columns[self.binary]] = self.values
        return steps
