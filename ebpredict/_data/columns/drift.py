"""Where the training rows lie as a whole, and whether new rows lie elsewhere.

A change of units or of platform can leave every value within its column's bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebpredict._data.columns.transforms import asinh_parameters, asinh_values
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, reciprocal
from ebpredict._numerics.weighted import column_moments

# An even sample of so many rows and columns stands for all. Fewer rows say too little.
_MOST_ROWS, _MOST_COLUMNS, _FEWEST_ROWS = 500, 200, 20
# Most new rows must be this many times as far out as nine training rows in ten. A few rows can be
# so by chance, and must be further out than any.
_FURTHER, _FURTHER_THAN_ANY, _FEW_ROWS = 1.5, 2.0, 4
# In standard deviations: a smaller shift is no great distance, however sure it is; and one value
# counts for no more than the larger.
_LEAST_SHIFT, _MOST_SCORE = 0.5, 10.0


@dataclass(frozen=True)
class DriftCheck:
    """Rows are compared by the standard scores of their compressed values."""

    features: Ints
    centres: Floats
    spreads: Floats
    means: Floats
    sds: Floats
    limits: Floats  # for many new rows, and for few: of a row's root-mean-square and mean scores

    @classmethod
    def of(cls, data: TrainingData) -> "DriftCheck | None":
        present = np.flatnonzero(data.rows.weights)
        rows, features = _sample(present, _MOST_ROWS), np.union1d(data.candidates, data.forced)
        features = _sample(features, _MOST_COLUMNS)
        values = dense(data.X[:, features][rows])
        varies, ones = column_moments(values, np.ones(len(rows)))[1] > 0, np.ones(len(rows))
        if len(rows) < _FEWEST_ROWS or not varies.any():
            return None
        values = values[:, varies]
        terms = asinh_parameters(np.ascontiguousarray(values.T), ones)
        moments = column_moments(asinh_values(values, *terms), ones)
        cohort = cls(features[varies], *terms, *moments, np.empty(0))
        usual, furthest = np.quantile(cohort._places(values), [0.9, 1.0], axis=1)
        limits = [_FURTHER * usual, _FURTHER_THAN_ANY * furthest]
        return replace(cohort, limits=np.maximum(limits, _LEAST_SHIFT))

    def is_far_from(self, X: Matrix) -> bool:
        rows = X if X.shape[0] <= _MOST_ROWS else X[_sample(np.arange(X.shape[0]), _MOST_ROWS)]
        places = self._places(dense(rows[:, self.features]))
        limits = self.limits[int(len(np.unique(places[0])) <= _FEW_ROWS)]
        return bool(np.mean((places > limits[:, None]).any(axis=0)) > 0.5)

    def _places(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scores = asinh_values(values, self.centres, self.spreads) - self.means
        scores = np.clip(scores * reciprocal(self.sds), -_MOST_SCORE, _MOST_SCORE)
        return np.array([np.sqrt(np.mean(scores**2, axis=1)), np.abs(scores.mean(axis=1))])


def _sample(items: Ints, most: int) -> Ints:
    return items[:: -(-len(items) // most) or 1]
