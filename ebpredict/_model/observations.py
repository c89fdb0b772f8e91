"""Weighted rows of two classes, as distinct rows with whole counts and in an order of their own.

The probit model has one latent response for each observation. With copies merged and the order
fixed, weights are the same as repeated rows, and shuffling the rows changes nothing.
"""

from dataclasses import replace

import numpy as np

from ebpredict._inputs.copies import number_copies
from ebpredict._inputs.rows import Rows
from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import blocks, dense, reciprocal

_MOST_OBSERVATIONS = 1_000_000


def as_observations(data: Training) -> Training:
    present = np.flatnonzero(data.rows.weights)
    copies = number_copies(data.X, data.y, present)
    rows = present[np.unique(copies, return_index=True)[1]]
    weights = np.bincount(copies, data.rows.weights[present])
    if weights.sum() > max(_MOST_OBSERVATIONS, len(present)):
        raise ValueError(
            f"sample_weight sums to {weights.sum():g}, but the classifier counts it as rows, and "
            f"takes at most {_MOST_OBSERVATIONS:,}. Rescale it to sum to the number of rows."
        )
    # A key that does not depend on the columns' units, and is equal only by coincidence.
    keys, mixing = np.zeros(len(rows)), np.sqrt(np.arange(2, data.X.shape[1] + 2))
    for block in blocks(data.X.shape[1], len(data.y)):
        values = dense(data.X[:, block])[rows]
        relative = (values - values[0]) * reciprocal(np.ptp(values, axis=0))
        keys += (relative - relative.mean(axis=0)) ** 2 @ mixing[block]
    order = np.lexsort((keys.round(9), data.y[rows]))
    rows, weights, counts = rows[order], weights[order], np.zeros(len(rows))
    for label in np.unique(data.y[rows]):
        # Rounding the running total keeps each class's weight, and at least one observation.
        own = data.y[rows] == label
        totals = np.cumsum(weights[own]) * max(1.0, 1 / weights[own].sum())
        counts[own] = np.diff(np.floor(totals + 0.5 + 1e-9), prepend=0.0)
    rows, counts = rows[counts > 0], counts[counts > 0]
    return replace(data, X=data.X[rows], y=data.y[rows], rows=Rows(counts, np.ones(len(rows))))
