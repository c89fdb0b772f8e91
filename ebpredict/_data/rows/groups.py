"""What the groups of rows imply: which rows are independent, and the degrees of freedom."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Ints


def has_shared_groups(rows: Rows) -> bool:
    """Return whether there are several groups, and one of them holds more than one observation."""
    if rows.groups is None:
        return False
    sizes = np.bincount(rows.groups, rows.weights)
    return bool(np.count_nonzero(sizes) > 1 and sizes.max() > 1 + 1e-9)


def dof_share(rows: Rows, icc: float) -> float:
    """Return the fraction of the degrees of freedom that an estimate of the total noise keeps.

    `icc` is the intraclass correlation. This is Satterthwaite's rule for the mean squares between
    and within groups of equal size.
    """
    if not icc or rows.groups is None:
        return 1.0
    n, n_groups = rows.weights.sum(), np.count_nonzero(np.bincount(rows.groups, rows.weights))
    between = icc + (1 - icc) * n_groups / n
    spread = between**2 / max(n_groups - 1, 1) + (1 - between) ** 2 / max(n - n_groups, 1.0)
    return float(min(1 / (spread * (n - 1)), 1.0))


def several_groups(data: TrainingData) -> Ints | None:
    """Return each row's group, or None unless the rows with weight span two groups or more."""
    groups = data.rows.groups
    return None if groups is None or np.ptp(groups[data.rows.present]) == 0 else groups


def independent_units(n_rows: int, groups: Ints | None, duplicates: Ints | None) -> Ints:
    """Number the rows so that any two linked by a chain of groups and duplicates share a number.

    A negative label in `groups` or `duplicates` links its row to no other.
    """
    rows, partners = np.arange(n_rows), [np.arange(n_rows)]
    for labels in (groups, duplicates):
        if labels is not None:
            _, first, place = np.unique(labels, return_index=True, return_inverse=True)
            partners.append(np.where(labels < 0, rows, first[place]))
    return linked_units(n_rows, np.tile(rows, len(partners)), np.concatenate(partners))


def linked_units(n_rows: int, rows: Ints, partners: Ints) -> Ints:
    """Number the rows so that any two that a chain of these pairs links share a number."""
    # Older releases of scipy take only 32-bit indices here.
    pairs = rows.astype(np.int32), partners.astype(np.int32)
    graph = sparse.csr_matrix((np.ones(len(rows)), pairs), (n_rows, n_rows))
    return connected_components(graph, directed=False)[1].astype(np.int64)
