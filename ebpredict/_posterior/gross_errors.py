"""Gross errors in a numeric y, which are set aside before anything is learnt from their rows."""

import re
from dataclasses import replace

import numpy as np

from ebpredict._data.columns.layout import Layout
from ebpredict._data.parameters import Settings
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._design.design import build_design
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, evenly_spaced
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import sample_posterior
from ebpredict._posterior.preparation import RowStructure, prepare

# Isolated rows may be errors up to the first share. Beyond the second they may as well be a part of
# the population, which 95% intervals must not leave out.
_LARGEST_SHARE, _FEW = 0.25, 0.05
# The length of y's tail is measured on its furthest fifth, which has at least this many rows.
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.2, 4
# An error is this many times as far from the median as any sound row: 8 standard deviations among
# 100 normal rows. A long tail needs a wider gap, which a power law leaves with probability e⁻⁴.
_LEAST_RATIO, _RARE_GAP = 3.0, 4.0
_MOST_COLUMNS = 400
# Totals agree with their column's sum to this share of its absolute sum, as rounding allows.
_ROUNDING = 1e-3
# The usual codes for a missing value, such as -999, are errors however many rows have them.
_CODE = re.compile(r"-9+|99+")


def find_totals(values: Matrix, layout: Layout, y: Floats, weights: Floats) -> Ints:
    """Return the row, if there is one, whose y is the sum of all the others.

    It must be isolated too, or be the sum in most of its numeric cells. `values` is not yet filled.
    """

    def is_sum(cells: Floats) -> np.ndarray:
        misses = np.abs(2 * cells - np.nansum(cells, axis=0))
        # In a centred column, any value near 0 would pass the first test.
        return (misses < _ROUNDING * np.nansum(np.abs(cells), axis=0)) & (
            misses < 0.1 * np.abs(cells)
        )

    present = np.flatnonzero(weights)
    rows = np.flatnonzero(is_sum(y[present]))
    if not len(rows) or len(present) <= 2 * _FEWEST_IN_TAIL:
        return present[:0]
    numeric = np.setdiff1d(np.arange(layout.n_features), layout.categories.columns)
    cells = dense(values[:, evenly_spaced(numeric, _MOST_COLUMNS)][present])
    agree, given = (
        is_sum(cells)[rows].sum(axis=1),
        np.count_nonzero(np.abs(cells[rows]) > 0, axis=1),
    )
    return present[rows[(2 * agree > given) | _isolated(y[present])[rows]]]


def find_gross_errors(data: TrainingData, *, may_take_logs: bool) -> tuple[Ints, Ints]:
    """Return the rows with an isolated y that no feature explains: the errors, and the doubtful."""
    present = np.flatnonzero(data.rows.weights)
    copies = label_duplicates(data.X, data.y, present)
    distinct = present[np.unique(copies, return_index=True)[1]]
    suspects = _unexplained(data, present[_isolated(data.y[distinct])[copies]])
    if may_take_logs and data.y[present].min() > 0:
        suspects = _unexplained(
            replace(data, y=np.log(data.y.clip(data.y[present].min()))), suspects
        )
    is_error = np.array([bool(_CODE.fullmatch(f"{y:g}")) for y in data.y[suspects]], dtype=bool)
    is_error |= np.isin(distinct, suspects[~is_error]).sum() <= max(_FEW * len(distinct), 1)
    return suspects[is_error], suspects[~is_error]


def _unexplained(data: TrainingData, suspects: Ints) -> Ints:
    if not len(suspects):
        return suspects
    # The suspects dominate y, so any feature that explains them is among the most correlated.
    design = build_design(data)
    order = np.argsort(-np.abs(design.columns.times(design.response)).round(9), kind="stable")
    data = data.without(design.scaling.features[order[_MOST_COLUMNS:]])
    settings = Settings.of({"robust": True, "dense_background": False}).brief()
    (prepared,) = prepare(data, data.y[None], settings, RowStructure())
    # A fixed seed makes the choice of rows the same in every fit to these data.
    posterior = sample_posterior(prepared, settings, np.random.SeedSequence(0), Progress(False))
    return suspects[posterior.outlier_probabilities[suspects] > 0.5]


def _isolated(y: Floats) -> np.ndarray:
    """Mark the values that lie beyond a wide gap, which the tail of the others cannot explain.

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
