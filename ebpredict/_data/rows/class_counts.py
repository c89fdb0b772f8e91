"""How many observations the weighted rows of a classification problem count as.

A *cell* is a set of rows with equal features, and is *mixed* if it holds more than one class. In a
contingency table, the rows of a cell are independent observations, so cells are often mixed. In
other data a weight or a duplicate repeats one label along with its noise, which in wide data would
look like proof that there is no noise. Whatever weight a class has beyond its observations shifts
its odds, as in a case-control study.

The results depend only on the total weight of each distinct row. docs/model.md gives the rules
under "Weights and duplicates in classification".
"""

from dataclasses import dataclass

import numpy as np

from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense
from ebpredict._numerics.weighted import quantiles

# Rows count as less than one observation only if together they hold under this share of their
# class's weight. The single rows of a bootstrap sample hold 37%.
_LIGHT_SHARE = 0.2
# A class's fifth largest weight limits the weight that counts as one observation, so that a few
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


@dataclass(frozen=True)
class ClassCounts:
    counts: Floats  # the observations that each row stands for
    log_odds: Floats  # by class, log(weight / observations), centred over the classes
    cells: Ints  # the number of each row's cell, or -1 if its weight is zero
    is_table: bool
    is_capped: bool  # whether the counts were scaled down because of MOST_OBSERVATIONS
    flattened: Floats  # by class, the total variation distance between its weights and its counts

    @classmethod
    def of(cls, data: TrainingData, n_classes: int) -> "ClassCounts":
        """Count the observations. `data.y` holds class numbers, and each class has weight."""
        present = np.flatnonzero(data.rows.weights)
        weights, labels = data.rows.weights[present], data.y[present].astype(np.int64)
        cells = label_duplicates(data.X, np.zeros(len(data.y)), present)
        pairs, distinct = np.unique(cells * n_classes + labels, return_inverse=True)
        totals = np.bincount(distinct, weights).astype(np.float64)
        owners, classes = np.divmod(pairs, n_classes)
        firsts, is_mixed = present[np.unique(cells, return_index=True)[1]], np.bincount(owners) > 1

        mixed, rarer = is_mixed[owners], classes != np.bincount(classes).argmax()
        # With a rare class few cells are mixed, so also test the rows outside the largest class.
        # The 2 in the denominator keeps a couple of such rows from deciding.
        is_table = max(is_mixed.mean(), mixed[rarer].sum() / (rarer.sum() + 2)) >= _MIXED
        is_table = is_table or (are_whole(totals) and _fills_grid(data.X, firsts))
        # If the weights are proportions, scale them up to one observation per cell on average.
        counts = totals * max(len(firsts) / totals.sum(), 1.0)
        if not is_table:
            n_columns = len(data.candidates) + len(data.forced)
            most = max(len(firsts) / (_ROWS_PER_COLUMN * max(n_columns, 1)), 1.0)
            for own in classes == np.arange(n_classes)[:, None]:
                counts[own] = _count_outside_table(totals[own], mixed[own], most)
        excess = counts.sum() / max(MOST_OBSERVATIONS, 2 * len(counts))
        counts = _without_negligible(counts / max(excess, 1.0), classes)

        by_row, cell_of_row = np.zeros(len(data.y)), np.full(len(data.y), -1)
        by_row[present], cell_of_row[present] = weights / totals[distinct] * counts[distinct], cells
        by_class, counted = np.bincount(classes, totals), np.bincount(classes, counts)
        log_odds = np.log(by_class) - np.log(counted)
        moved = np.abs(totals / by_class[classes] - counts / counted[classes]) / 2
        flattened = np.bincount(classes, moved).astype(np.float64)
        kinds = bool(is_table), bool(excess > 1)
        return cls(by_row, log_odds - log_odds.mean(), cell_of_row, *kinds, flattened)

    @property
    def distinct(self) -> Ints:
        """The index of one row from each cell that has a positive count."""
        counted = np.flatnonzero(self.counts)
        return counted[np.unique(self.cells[counted], return_index=True)[1]]


def are_whole(weights: Floats) -> bool:
    return bool(np.all(np.abs(weights - weights.round()) <= 1e-9 * weights))


def _count_outside_table(weights: Floats, mixed: np.ndarray, most: float) -> Floats:
    """Return the observations that each distinct row of one class counts as, outside a table.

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
