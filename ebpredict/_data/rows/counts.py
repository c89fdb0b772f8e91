"""How much evidence weighted rows hold.

In a table of counts, a row stands for as many independent observations as its weight. In other data
a weight or a duplicate repeats one response along with its noise, which would look like proof that
there is no noise, so the scale of the weights is ignored. A *cell* is a set of rows with equal
features, and is *mixed* if it holds several responses, as the cells of a table mostly do.

The results depend only on the total weight of each distinct row. docs/model.md gives the rules.
"""

from typing import NamedTuple

import numpy as np

from ebpredict._data.messages import warn
from ebpredict._data.rows.duplicates import label_duplicates, recurs_by_chance
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense
from ebpredict._numerics.weighted import quantiles

# Rows count as less than one observation only if together they hold under this share of their
# stratum's weight. The single rows of a bootstrap sample hold 37%.
_LIGHT_SHARE = 0.2
# A stratum's fifth largest weight limits the weight that counts as one observation, so that a few
# very heavy rows cannot make all the others count as fractions.
_FEWEST_HEAVY = 5
# With n cells and p columns, a row counts as at most max(1, n / (this × p)) observations. The cap
# can grow with n / p because a model with few columns cannot fit single rows.
_ROWS_PER_COLUMN = 10
# The total is capped because the sampler redraws a latent response for each observation.
MOST_OBSERVATIONS = 1_000_000
# The lightest rows are left out for as long as they add up to less than this many observations.
_NEGLIGIBLE = 0.01
# The data are a table if this share of the cells is mixed, or if the cells fill this share of all
# combinations of the columns' values. Single rows sampled from a few binary columns have about 0.4
# of their cells mixed.
_MIXED, _FILLED = 0.7, 0.5
# A column with more values than this is a measurement, not a factor of a table.
_MOST_LEVELS = 12
# Where most combinations of X and y are never seen, at least this share of the others is seen once.
# Whole survey weights from 1 to 10 have half of it.
_SINGLES = 0.2


class Evidence(NamedTuple):
    """See `RowAccount`. Each array has an entry for each row, and a label of -1 at zero weight."""

    counts: Floats
    seen: Floats
    distinct: Ints  # equal for identical rows
    duplicates: Ints
    by_chance: Ints
    is_table: bool


def count_numbers(data: TrainingData, strata: np.ndarray | None) -> Evidence:
    """Count the observations of a numeric y, within each stratum if there are any."""
    present = np.flatnonzero(data.rows.weights)
    distinct = label_duplicates(data.X, data.y, present)
    totals, rows = _totals_and_rows(data, distinct)
    by_chance = np.zeros(len(totals), dtype=bool)
    if (totals == 1).all():
        return _by_row(data, distinct, totals, by_chance, distinct, False)
    by_chance = recurs_by_chance(data.X, data.y, rows, totals)
    if _is_table_of_numbers(data, rows, totals, by_chance):
        counts, every = _count_table(totals, len(rows)), np.ones(len(rows), dtype=bool)
        return _by_row(data, distinct, counts, every, np.full(len(present), -1), True)

    # Identical rows that recur by chance are counted if the weights are multiples of a common
    # unit. Otherwise the weights are no counts, and each of those rows is one observation.
    counts = totals / totals.min()
    if not (_are_whole(counts) and np.mean(counts < 1.5) >= _SINGLES):
        distinct = np.unique(
            np.where(by_chance[distinct], -1 - present, distinct), return_inverse=True
        )[1]
        totals, rows = _totals_and_rows(data, distinct)
        counts, by_chance = totals.copy(), np.zeros(len(totals), dtype=bool)
    kinds, plain = np.zeros(len(rows)) if strata is None else strata[rows], ~by_chance
    counts[plain] = _count_by_stratum(
        data, totals[plain], by_chance[plain], kinds[plain], len(rows)
    )
    return _by_row(
        data, distinct, counts, by_chance, np.where(by_chance[distinct], -1, distinct), False
    )


def count_classes(data: TrainingData) -> Evidence:
    """Count the observations of a y that numbers the classes, within each class."""
    present, n_classes = np.flatnonzero(data.rows.weights), int(data.y.max()) + 1
    cells = label_duplicates(data.X, np.zeros(len(data.y)), present)
    pairs, distinct = np.unique(
        cells * n_classes + data.y[present].astype(np.int64), return_inverse=True
    )
    totals = np.bincount(distinct, data.rows.weights[present]).astype(np.float64)
    owners, classes = np.divmod(pairs, n_classes)
    rows, is_mixed = present[np.unique(cells, return_index=True)[1]], np.bincount(owners) > 1
    mixed, rarer = is_mixed[owners], classes != np.bincount(classes).argmax()
    # With a rare class few cells are mixed, so also test the rows outside the largest class.
    # The 2 in the denominator keeps a couple of such rows from deciding.
    is_table = bool(max(is_mixed.mean(), mixed[rarer].sum() / (rarer.sum() + 2)) >= _MIXED)
    is_table = is_table or (_are_whole(totals) and _fills_grid(data.X, rows))

    if is_table:
        counts = _count_table(totals, len(rows))
    else:
        counts = _count_by_stratum(data, totals, mixed, classes, len(rows))
    if (excess := counts.sum() / max(MOST_OBSERVATIONS, 2 * len(counts))) > 1:
        counts /= excess
        warn(
            f"The table's counts are scaled down to {MOST_OBSERVATIONS:,} observations, the "
            "most that a classifier takes, so the intervals are wider than they need be."
        )
    # Labels agree too often to prove anything, so outside a table each cell is one unit.
    duplicates = np.full(len(cells), -1) if is_table else cells
    by_chance = np.full(len(counts), is_table)
    return _by_row(
        data, distinct, _without_negligible(counts, classes), by_chance, duplicates, is_table
    )


def _totals_and_rows(data: TrainingData, distinct: Ints) -> tuple[Floats, Ints]:
    """Return the total weight and the first row of each label. Rows with weight have labels."""
    present = np.flatnonzero(data.rows.weights)
    totals = np.bincount(distinct, data.rows.weights[present]).astype(np.float64)
    return totals, present[np.unique(distinct, return_index=True)[1]]


def _is_table_of_numbers(
    data: TrainingData, rows: Ints, totals: Floats, by_chance: np.ndarray
) -> bool:
    """Return whether these distinct rows fill a table of cells by y, or are group means."""
    n_cells = label_duplicates(data.X, np.zeros(len(data.y)), rows).max() + 1
    if n_cells == len(rows):
        return _are_whole(totals) and _is_one_hot(data.X, rows)
    is_full = len(rows) >= _FILLED * n_cells * len(np.unique(data.y[rows]))
    # A survey lists its people one by one, with weights that are seldom whole.
    is_survey = np.count_nonzero(data.rows.weights) > len(rows) and not _are_whole(totals)
    return bool(by_chance.mean() >= _MIXED and is_full and not is_survey)


def _count_table(totals: Floats, n_cells: int) -> Floats:
    """Return the weights, or if they are proportions, enough for one observation per cell."""
    return totals * max(n_cells / totals.sum(), 1.0)


def _count_by_stratum(
    data: TrainingData, totals: Floats, mixed: np.ndarray, strata: np.ndarray, n_cells: int
) -> Floats:
    """Return the observations that each distinct row counts as, outside a table."""
    counts, n_columns = np.empty(len(totals)), len(data.candidates) + len(data.forced)
    most = max(n_cells / (_ROWS_PER_COLUMN * max(n_columns, 1)), 1.0)
    for own in strata == np.unique(strata)[:, None]:
        counts[own] = _count_outside_table(totals[own], mixed[own], most)
    return counts


def _by_row(
    data: TrainingData,
    distinct: Ints,
    counts: Floats,
    by_chance: np.ndarray,
    duplicates: Ints,
    is_table: bool,
) -> Evidence:
    """Share each distinct row's count among its rows, in proportion to their weights."""
    present, n_rows = np.flatnonzero(data.rows.weights), len(data.y)
    shares = (
        data.rows.weights[present] / np.bincount(distinct, data.rows.weights[present])[distinct]
    )
    amounts, labels = np.zeros((2, n_rows)), np.full((3, n_rows), -1)
    amounts[:, present] = (
        shares * np.array([counts, np.maximum(counts * by_chance, 1.0)])[:, distinct]
    )
    labels[:, present] = distinct, duplicates, np.where(by_chance[distinct], distinct, -1)
    return Evidence._make([*amounts, *labels, is_table])


def _are_whole(weights: Floats) -> bool:
    return bool(np.all(np.abs(weights - weights.round()) <= 1e-9 * weights))


def _count_outside_table(weights: Floats, mixed: np.ndarray, most: float) -> Floats:
    """Return the observations that each distinct row of one stratum counts as, outside a table.

    Each weight is divided by a typical small weight, and capped at `most`. Rows in `mixed` cells
    are evidently separate observations, so they are not capped, unless all rows are in such cells.
    """
    plain = np.ones(len(weights), dtype=bool) if mixed.all() else ~mixed
    own = weights[plain]
    heavy = max(np.sort(own)[-_FEWEST_HEAVY:][0], 0.1 * own.mean())
    counts = weights / min(quantiles(own[None], own / own.max(), [_LIGHT_SHARE]).item(), heavy)
    counts[plain] = capped = np.minimum(counts[plain], most)
    # Scale down so that the capped rows total at most Kish's effective sample size.
    return counts * min(capped.sum() / (capped @ capped), 1.0)


def _without_negligible(counts: Floats, classes: Ints) -> Floats:
    """Set the smallest counts to 0, up to a total of _NEGLIGIBLE, but keep each class's largest."""
    ordered = np.sort(counts)
    least = ordered[np.searchsorted(np.cumsum(ordered), _NEGLIGIBLE)]
    largest = np.zeros(classes.max() + 1)
    np.maximum.at(largest, classes, counts)
    return counts * (counts >= np.minimum(least, largest[classes]))


def _fills_grid(X: Matrix, rows: Ints) -> bool:
    """Return whether these distinct rows cover _FILLED of all combinations of column values."""
    size = 1
    for block in blocks(X.shape[1], X.shape[0]):
        for values in dense(X[:, block])[rows].T:
            levels = len(np.unique(values))
            size *= levels
            if levels > _MOST_LEVELS or len(rows) < _FILLED * size:
                return False
    return True


def _is_one_hot(X: Matrix, rows: Ints) -> bool:
    """Return whether these distinct rows are the indicators of one factor's levels."""
    return X.shape[1] <= len(rows) <= X.shape[1] + 1 and (X[rows] != 0).sum(axis=1).max() == 1
