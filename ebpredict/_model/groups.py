"""The share of the noise that rows of one group have in common."""

import numpy as np
from scipy import sparse
from scipy.special import expit

from ebpredict._inputs.rows import Rows
from ebpredict._numerics.arrays import Floats

# Estimates lie on this grid, so that rounding in the data cannot move them.
SHARES = np.append(0.0, expit(np.linspace(-5, 12, 171)))


def has_shared_groups(rows: Rows) -> bool:
    """Whether there are several groups, and one of them holds more than one observation."""
    if rows.groups is None:
        return False
    sizes = np.bincount(rows.groups, rows.weights)
    return bool(np.count_nonzero(sizes) > 1 and sizes.max() > 1 + 1e-9)


def likeliest_share(rows: Rows, residuals: Floats) -> float:
    """The share with the highest mean log likelihood over draws of the residuals.

    `residuals` has a row for each present row and a column for each draw. σ² is integrated out.
    """
    assert rows.groups is not None
    groups = np.unique(rows.groups[rows.present], return_inverse=True)[1]
    weights = (rows.weights * rows.relative_precisions)[rows.present]
    totals, n_observations = np.bincount(groups, weights), rows.weights.sum()
    summing = sparse.csr_array((weights, (groups, np.arange(len(groups)))))
    means = summing @ residuals / totals[:, None]
    within = weights @ (residuals - means[groups]) ** 2
    inflations = 1 + np.outer(SHARES / (1 - SHARES), totals)
    misfits = np.maximum(within + (totals / inflations) @ means**2, 1e-300)
    deviances = np.log(inflations).sum(axis=1) + n_observations * np.log(misfits).mean(axis=1)
    return float(SHARES[deviances.round(6).argmin()])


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
