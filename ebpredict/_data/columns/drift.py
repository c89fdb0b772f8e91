"""Detecting that new rows, taken together, lie far from the training rows.

A change of units or of measuring platform can do that while leaving every value within its column's
clipping bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.transforms import asinh_parameters, asinh_values
from ebpredict._numerics.arrays import Floats, Ints, reciprocal
from ebpredict._numerics.weighted import column_moments, without_gaps

# The check uses at most this many evenly spaced rows and columns. With fewer training rows than the
# last number, it would be unreliable and is skipped.
_MOST_ROWS, _MOST_COLUMNS, _FEWEST_ROWS = 500, 200, 20
# Most new rows must lie beyond _FURTHER times the 90th percentile of the training rows' distances.
# Up to _FEW_ROWS rows can do so by chance, so their limit is _FURTHER_THAN_ANY times the maximum.
_FURTHER, _FURTHER_THAN_ANY, _FEW_ROWS = 1.5, 2.0, 4
# Both are in standard deviations. A distance below the first is too small to matter, however
# significant. Scores are clipped at the second, so that one value cannot dominate a row.
_LEAST_SHIFT, _MOST_SCORE = 0.5, 10.0


@dataclass(frozen=True)
class DriftCheck:
    """Limits on a row's distance from the centre of the training rows.

    Each value is asinh-transformed and standardised. A row has two distances: the root mean square
    of these scores, and the absolute value of their mean.
    """

    features: Ints
    centres: Floats  # `centres` and `spreads` define the asinh transform
    spreads: Floats
    means: Floats  # `means` and `sds` are those of the transformed training values
    sds: Floats
    limits: Floats  # (2, 2): for many new rows and for few, the limit on each distance

    @classmethod
    def of(cls, filled: Filled, weights: Floats, features: Ints) -> "DriftCheck | None":
        """Learn the limits, or return None if there are too few rows or no column varies."""
        rows = _sample(np.flatnonzero(weights), _MOST_ROWS)
        features, ones = _sample(features, _MOST_COLUMNS), np.ones(len(rows))
        values = filled.observed(rows, features)
        even = without_gaps(values.T)
        varies = column_moments(even.T, ones)[1] > 0
        if len(rows) < _FEWEST_ROWS or not varies.any():
            return None
        values, even = values[:, varies], even[varies]
        terms = asinh_parameters(even, ones)
        moments = column_moments(asinh_values(even.T, *terms), ones)
        check = cls(features[varies], *terms, *moments, np.empty(0))
        usual, furthest = np.quantile(check._distances(values), [0.9, 1.0], axis=1)
        limits = [_FURTHER * usual, _FURTHER_THAN_ANY * furthest]
        return replace(check, limits=np.maximum(limits, _LEAST_SHIFT))

    def is_far_from(self, filled: Filled) -> bool:
        """Return whether more than half of the rows exceed a limit."""
        rows = _sample(np.arange(filled.X.shape[0]), _MOST_ROWS)
        distances = self._distances(filled.observed(rows, self.features))
        limits = self.limits[int(len(np.unique(distances[0])) <= _FEW_ROWS)]
        return bool(np.mean((distances > limits[:, None]).any(axis=0)) > 0.5)

    def _distances(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scores = asinh_values(values, self.centres, self.spreads) - self.means
        scores = np.clip(scores * reciprocal(self.sds), -_MOST_SCORE, _MOST_SCORE)
        # A gap counts as an ordinary value, with a score of mean 0 and variance 1.
        squares, scores = np.nan_to_num(scores**2, nan=1.0), np.nan_to_num(scores)
        return np.array([np.sqrt(np.mean(squares, axis=1)), np.abs(scores.mean(axis=1))])


def _sample(items: Ints, most: int) -> Ints:
    """Return evenly spaced items, no more than `most` of them."""
    return items[:: -(-len(items) // most) or 1]
