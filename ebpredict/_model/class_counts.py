"""How many observations weighted rows of classes amount to.

In a table of counts, the copies of a row are independent, and so they often differ in class.
Elsewhere a weight or a copy repeats one label with its noise, and would pass for proof that there
is none. There a distinct row is one observation, or less if it is light. Whatever weight a class
has beyond its observations moves its odds, as in a case-control study.

Everything here depends on the rows only through each distinct one's total weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebpredict._inputs.copies import number_copies
from ebpredict._inputs.rows import Rows
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, reciprocal
from ebpredict._numerics.quantiles import quantiles

# Rows count as less than one observation only if they are lighter than the mean, and together hold
# under this share of their class's weight. The single rows of a bootstrap sample hold 37%.
_LIGHT_SHARE = 0.25
# Each observation has a latent response, and a million take a minute.
MOST_OBSERVATIONS = 1_000_000
# The lightest rows are left out for as long as they add up to less than this many observations.
_NEGLIGIBLE = 0.01
# Rows are a table beyond doubt once either sign of one reaches this share.
_PLAINLY = 0.5
# A column with more values than this is a measurement, in which no two rows agree by chance.
_MOST_LEVELS = 12


@dataclass(frozen=True)
class ClassCounts:
    counts: Floats  # the observations that each row stands for
    log_odds: Floats  # by class, the log of its weight over its observations
    cells: Ints  # equal for rows with equal features; -1 for those of no weight
    is_table: bool
    is_capped: bool  # whether there were more than MOST_OBSERVATIONS
    flattened: float  # the share of the weight that the counts move to other rows of its class

    @classmethod
    def of(cls, data: Training, n_classes: int) -> "ClassCounts":
        """`data.y` numbers the classes, and each has some weight."""
        present = np.flatnonzero(data.rows.weights)
        weights, labels = data.rows.weights[present], data.y[present].astype(np.int64)
        cells = number_copies(data.X, np.zeros(len(data.y)), present)
        pairs, distinct = np.unique(cells * n_classes + labels, return_inverse=True)
        totals, classes = np.bincount(distinct, weights), pairs % n_classes

        repeats = np.empty(len(totals))
        for label in range(n_classes):
            own = classes == label
            repeats[own] = _as_repeats(totals[own])
        is_mixed = np.bincount(cells[np.unique(distinct, return_index=True)[1]]) > 1
        mixed = np.bincount(classes, repeats * is_mixed[pairs // n_classes]) / np.bincount(
            classes, repeats
        )
        firsts = present[np.unique(cells, return_index=True)[1]]
        trust = min(max(mixed.max(), _filled_share(data.X, firsts)) / _PLAINLY, 1.0)
        # Shares in place of counts still mean that each cell was seen.
        in_full = totals * max(len(firsts) / totals.sum(), 1.0)
        counts = in_full**trust * repeats ** (1 - trust)
        excess = counts.sum() / max(MOST_OBSERVATIONS, 2 * len(counts))
        counts = _without_negligible(counts / max(excess, 1.0), classes)

        by_row, cell_of_row = np.zeros(len(data.y)), np.full(len(data.y), -1)
        by_row[present], cell_of_row[present] = weights * (counts / totals)[distinct], cells
        by_class, counted = np.bincount(classes, totals), np.bincount(classes, counts)
        log_odds = np.log(by_class) - np.log(counted)
        moved = np.abs(totals / by_class[classes] - counts / counted[classes]) / 2
        flattened = float(np.average(np.bincount(classes, moved), weights=np.bincount(classes)))
        kinds = bool(trust > 1 - 1e-9), bool(excess > 1)
        return cls(by_row, log_odds - log_odds.mean(), cell_of_row, *kinds, flattened)

    @property
    def distinct(self) -> Ints:
        """One row for each cell that counts."""
        counted = np.flatnonzero(self.counts)
        return counted[np.unique(self.cells[counted], return_index=True)[1]]


def _as_repeats(weights: Floats) -> Floats:
    """The observations in one class's distinct rows, if a copy says nothing new."""
    usual = min(weights.mean(), quantiles(weights[None], weights, [_LIGHT_SHARE]).item())
    return np.minimum(weights / usual, 1.0)


def _without_negligible(counts: Floats, classes: Ints) -> Floats:
    ordered = np.sort(counts)
    least = ordered[np.searchsorted(np.cumsum(ordered), _NEGLIGIBLE)]
    largest = np.zeros(classes.max() + 1)
    np.maximum.at(largest, classes, counts)
    return counts * (counts >= np.minimum(least, largest[classes]))


def _filled_share(X: Matrix, rows: Ints) -> float:
    """About the share of all combinations of the columns' values that the distinct rows fill."""
    share = float(len(rows))
    for block in blocks(X.shape[1], X.shape[0]):
        for values in dense(X[:, block])[rows].T:
            times = np.unique(values, return_counts=True)[1]
            share *= np.sum((times / len(rows)) ** 2) * (len(times) <= _MOST_LEVELS)
            if share < 1e-3:
                return 0.0
    return share


def merged(data: Training) -> Training:
    """The distinct rows with their total weights, in an order of their own.

    So weights are the same as repeated rows, and shuffling the rows changes nothing.
    """
    present = np.flatnonzero(data.rows.weights)
    copies = number_copies(data.X, data.y, present)
    rows = present[np.unique(copies, return_index=True)[1]]
    weights = np.bincount(copies, data.rows.weights[present]).astype(np.float64)
    # A key that does not depend on the columns' units, and is equal only by coincidence.
    keys, mixing = np.zeros(len(rows)), np.sqrt(np.arange(2, data.X.shape[1] + 2))
    for block in blocks(data.X.shape[1], len(data.y)):
        values = dense(data.X[:, block])[rows]
        relative = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
        keys += (relative - relative.mean(axis=0)) ** 2 @ mixing[block]
    order = np.lexsort((keys.round(9), data.y[rows]))
    rows = rows[order]
    return replace(
        data, X=data.X[rows], y=data.y[rows], rows=Rows(weights[order], np.ones(len(rows)))
    )
