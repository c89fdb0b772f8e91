"""How many observations weighted rows of classes amount to.

In a table of counts, the copies of a row are independent, and so they often differ in class.
Elsewhere a weight or a copy repeats one label with its noise, and in wide data would pass for proof
that there is none. Whatever weight a class has beyond its observations moves its odds, as in a
case-control study.

Everything here depends on the rows only through each distinct one's total weight.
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
# Fewer heavy rows than this do not make all the others light.
_FEWEST_HEAVY = 5
# A row may count once for every so many rows per column: a narrow model cannot single rows out.
_ROWS_PER_COLUMN = 10
# Each observation has a latent response, which every sweep redraws.
MOST_OBSERVATIONS = 1_000_000
# The lightest rows are left out for as long as they add up to less than this many observations.
_NEGLIGIBLE = 0.01
# The shares of mixed cells, and of the grid of the columns' values, that show a table. A sample of
# single rows from a few binary columns has about 0.4 of the first.
_MIXED, _FILLED = 0.7, 0.5
# A column with more values than this is a measurement, and spans no grid.
_MOST_LEVELS = 12


@dataclass(frozen=True)
class ClassCounts:
    counts: Floats  # the observations that each row stands for
    log_odds: Floats  # by class, the log of its weight over its observations
    cells: Ints  # equal for rows with equal features; -1 for those of no weight
    is_table: bool
    is_capped: bool  # whether there were more than MOST_OBSERVATIONS
    flattened: Floats  # by class, the share of its weight that the counts move to other rows

    @classmethod
    def of(cls, data: TrainingData, n_classes: int) -> "ClassCounts":
        """`data.y` numbers the classes, and each has some weight."""
        present = np.flatnonzero(data.rows.weights)
        weights, labels = data.rows.weights[present], data.y[present].astype(np.int64)
        cells = label_duplicates(data.X, np.zeros(len(data.y)), present)
        pairs, distinct = np.unique(cells * n_classes + labels, return_inverse=True)
        totals = np.bincount(distinct, weights).astype(np.float64)
        owners, classes = np.divmod(pairs, n_classes)
        firsts, is_mixed = present[np.unique(cells, return_index=True)[1]], np.bincount(owners) > 1

        mixed, rarer = is_mixed[owners], classes != np.bincount(classes).argmax()
        # Where a class is rare, few cells hold it, but those are mixed. Two rows prove nothing.
        is_table = max(is_mixed.mean(), mixed[rarer].sum() / (rarer.sum() + 2)) >= _MIXED
        is_table = is_table or (are_whole(totals) and _fills_grid(data.X, firsts))
        # Shares in place of counts still mean that each cell was seen.
        counts = totals * max(len(firsts) / totals.sum(), 1.0)
        if not is_table:
            n_columns = len(data.candidates) + len(data.forced)
            most = max(len(firsts) / (_ROWS_PER_COLUMN * max(n_columns, 1)), 1.0)
            for own in classes == np.arange(n_classes)[:, None]:
                counts[own] = _as_repeats(totals[own], mixed[own], most)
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
        """One row for each cell that counts."""
        counted = np.flatnonzero(self.counts)
        return counted[np.unique(self.cells[counted], return_index=True)[1]]


def are_whole(weights: Floats) -> bool:
    return bool(np.all(np.abs(weights - weights.round()) <= 1e-9 * weights))


def _as_repeats(weights: Floats, mixed: np.ndarray, most: float) -> Floats:
    """The observations in one class's distinct rows, each of which has at `most` so many.

    The copies in a `mixed` cell have shown that they are separate observations.
    """
    plain = np.ones(len(weights), dtype=bool) if mixed.all() else ~mixed
    own = weights[plain]
    heavy = max(np.sort(own)[-_FEWEST_HEAVY:][0], 0.1 * own.mean())
    counts = weights / min(quantiles(own[None], own / own.max(), [_LIGHT_SHARE]).item(), heavy)
    counts[plain] = capped = np.minimum(counts[plain], most)
    # Rows that count more than once keep their ratios, at Kish's effective size.
    return counts * min(capped.sum() / (capped @ capped), 1.0)


def _without_negligible(counts: Floats, classes: Ints) -> Floats:
    ordered = np.sort(counts)
    least = ordered[np.searchsorted(np.cumsum(ordered), _NEGLIGIBLE)]
    largest = np.zeros(classes.max() + 1)
    np.maximum.at(largest, classes, counts)
    return counts * (counts >= np.minimum(least, largest[classes]))


def _fills_grid(X: Matrix, rows: Ints) -> bool:
    """Whether the distinct rows are many of all the combinations of the columns' values."""
    size = 1
    for block in blocks(X.shape[1], X.shape[0]):
        for values in dense(X[:, block])[rows].T:
            levels = len(np.unique(values))
            size *= levels
            if levels > _MOST_LEVELS or len(rows) < _FILLED * size:
                return False
    return True
