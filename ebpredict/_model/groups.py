"""The share of the noise that rows of one group have in common."""

import numpy as np
from scipy.special import expit

from ebpredict._inputs.rows import Rows

# Estimates lie on this grid, so that rounding in the data cannot move them. At its end, the
# groups' offsets are ten million times the noise within them.
LOG_ODDS = np.linspace(-6, 33, 391)
SHARES = np.append(0.0, expit(LOG_ODDS))


def has_shared_groups(rows: Rows) -> bool:
    """Whether there are several groups, and one of them holds more than one observation."""
    if rows.groups is None:
        return False
    sizes = np.bincount(rows.groups, rows.weights)
    return bool(np.count_nonzero(sizes) > 1 and sizes.max() > 1 + 1e-9)


def dof_share(rows: Rows, share: float) -> float:
    """The part of the rows' degrees of freedom that an estimate of the whole noise keeps.

    This is Satterthwaite's rule for the mean squares between and within groups of equal size.
    """
    if not share or rows.groups is None:
        return 1.0
    n, n_groups = rows.weights.sum(), np.count_nonzero(np.bincount(rows.groups, rows.weights))
    between = share + (1 - share) * n_groups / n
    spread = between**2 / max(n_groups - 1, 1) + (1 - between) ** 2 / max(n - n_groups, 1.0)
    return float(min(1 / (spread * (n - 1)), 1.0))
