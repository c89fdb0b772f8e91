"""Gross errors in a numeric y, which are set aside before anything is learnt from their rows."""

import numpy as np

from ebpredict._data.parameters import Settings
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._design.design import build_design
from ebpredict._numerics.arrays import Floats, Ints, dense, evenly_spaced
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import sample_posterior
from ebpredict._posterior.preparation import RowStructure, prepare

# More rows than this are a part of the population, which 95% intervals must not leave out.
_LARGEST_SHARE = 0.05
# The length of y's tail is measured on its furthest fifth, which has at least this many rows.
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.2, 4
# An error is this many times as far from the median as any sound row: 8 standard deviations among
# 100 normal rows. A long tail needs a wider gap, which a power law leaves with probability e⁻⁴.
_LEAST_RATIO, _RARE_GAP = 3.0, 4.0
_MOST_COLUMNS = 400
# Totals agree with their column's sum to this share of its absolute sum, as rounding allows.
_ROUNDING = 1e-3


def find_gross_errors(data: TrainingData, seed: np.random.SeedSequence) -> Ints:
    """Return the rows of totals, or else those with an isolated y that no feature explains."""
    present = np.flatnonzero(data.rows.weights)
    copies = label_duplicates(data.X, data.y, present)
    distinct = present[np.unique(copies, return_index=True)[1]]
    if len(totals := _totals(data, present)):
        return totals
    suspects = present[_isolated(data.y[distinct])[copies]]
    if not len(suspects):
        return suspects
    # The suspects dominate y, so any feature that explains them is among the most correlated.
    design = build_design(data)
    order = np.argsort(-np.abs(design.columns.times(design.response)).round(9), kind="stable")
    data = data.without(design.scaling.features[order[_MOST_COLUMNS:]])
    settings = Settings.of({"robust": True, "dense_background": False}).brief()
    (prepared,) = prepare(data, data.y[None], settings, RowStructure())
    posterior = sample_posterior(prepared, settings, seed, Progress(False))
    return suspects[posterior.outlier_probabilities[suspects] > 0.5]


def _isolated(y: Floats) -> np.ndarray:
    """Mark the few values that lie beyond a wide gap, which the tail of the others cannot explain.

    Under a power law, the largest distance over the next has an exponential logarithm. Its mean is
    Hill's estimate, from the distances that follow, and the ratio of the two has an F distribution.
    """
    distances = np.abs(y - np.median(y))
    logs = np.log(np.sort(distances[distances > 0])[::-1])
    length = max(int(_TAIL_SHARE * len(logs)), _FEWEST_IN_TAIL)
    counts = np.arange(1, min(max(int(_LARGEST_SHARE * len(y)), 1), len(logs) - 2 * length) + 1)
    sums = np.append(0.0, np.cumsum(logs))
    tails = (sums[counts + length] - sums[counts]) / length - logs[counts + length]
    rare = length * np.expm1(_RARE_GAP / length) * tails
    is_gap = logs[counts - 1] - logs[counts] > np.maximum(np.log(_LEAST_RATIO), rare)
    return distances > (2 * np.exp(logs[counts[is_gap][-1]]) if is_gap.any() else np.inf)


def _totals(data: TrainingData, present: Ints) -> Ints:
    """Return the row, if there is one, that is the sum of all the others in y and most columns."""

    def is_sum(values: Floats) -> np.ndarray:
        sums = values.sum(axis=0)
        is_near = np.abs(2 * values - sums) < _ROUNDING * np.abs(values).sum(axis=0)
        # In a centred column, any value near 0 would pass.
        return is_near & (np.abs(2 * values - sums) < 0.1 * np.abs(values))

    rows = np.flatnonzero(is_sum(data.y[present]))
    if len(rows) and len(present) > 2 * _FEWEST_IN_TAIL:
        columns = evenly_spaced(np.arange(data.X.shape[1]), _MOST_COLUMNS)
        shares = is_sum(dense(data.X[:, columns][present]))[rows].mean(axis=1)
        return present[rows[shares > 0.5]]
    return present[:0]
