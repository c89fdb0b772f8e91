"""The effective number of observations in a regression with duplicates or frequency weights."""

import numpy as np

from ebpredict._data.rows.duplicates import equal_by_chance, label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix

# A table of group means has about one column for each distinct row, and many observations for each
# column.
_GROUPS_SPARE_COLUMNS, _GROUPS_OBSERVATIONS_PER_COLUMN = 3, 10


def count_observations(
    X: Matrix, y: Floats, weights: Floats, *, n_fixed: int, n_candidates: int
) -> float:
    """Return the sum of the weights, reduced if duplicates could pass for a perfect fit.

    With as many columns as distinct rows, some configuration reproduces y exactly, and duplicates
    would then look like proof that there is no noise. Unless the data are a table of group means,
    the count is then capped at Kish's effective sample size (Σw)² / Σw², where w is the total
    weight of each distinct row. Rows that are equal by chance enter it as separate observations.
    """
    count = float(weights.sum())
    n_columns = n_fixed + n_candidates
    frequencies, by_chance = _frequencies(X, y, weights, at_most=n_columns)
    # A single distinct row is a constant response, which is fitted as such.
    if len(frequencies) > 1 and not _is_table_of_groups(frequencies, n_columns):
        relative = frequencies / frequencies.max()
        sizes = np.where(by_chance, 1 / frequencies.max(), relative)
        effective = float(relative.sum() ** 2 / (relative @ sizes))
        count = min(count, max(effective, min(n_fixed + 1.0, len(frequencies))))
    return count


def discount_duplicates(
    data: TrainingData, n_folds: int | None
) -> tuple[TrainingData, Ints | None]:
    """Return the data with weights that sum to the effective sample size, and duplicate labels.

    The rule of `count_observations` is applied once, as if to a fold's training rows, so that the
    folds and the final fit count alike. `n_folds` is None for folds that the user supplies.

    Duplicates share a label, and rows that are equal by chance have -1. If the weights count in
    full, the data are returned unchanged, with None for the labels.
    """
    # The user's folds may train on as few as half of the rows. The 0.95 allows for uneven folds.
    fold_share = 0.95 * (1 - 1 / (n_folds or 2))
    weights, n_fixed = data.rows.weights, data.fit_intercept + len(data.forced)
    n_candidates = int((n_fixed + len(data.candidates)) / fold_share) - n_fixed
    count = count_observations(data.X, data.y, weights, n_fixed=n_fixed, n_candidates=n_candidates)
    if count >= weights.sum() * (1 - 1e-12):
        return data, None
    duplicates = label_duplicates(data.X, data.y, np.arange(len(weights)))
    numbers, by_chance = equal_by_chance(data.X, data.y, weights)
    duplicates[np.flatnonzero(weights)[by_chance[numbers]]] = -1
    return data.with_weights(weights * (count / weights.sum())), duplicates


def _is_table_of_groups(frequencies: Floats, n_columns: int) -> bool:
    """Return whether the data look like a table of group means, where an exact fit is real."""
    return bool(
        n_columns <= len(frequencies) + _GROUPS_SPARE_COLUMNS
        and frequencies.sum() >= _GROUPS_OBSERVATIONS_PER_COLUMN * n_columns
    )


def _frequencies(X: Matrix, y: Floats, weights: Floats, at_most: int) -> tuple[Floats, np.ndarray]:
    """Return the total weight of each distinct row, and whether it repeats only by chance.

    Both arrays are empty if there are more than `at_most` distinct rows.
    """
    nothing = np.empty(0), np.empty(0, dtype=bool)
    if len(np.unique(y[weights > 0])) > at_most:
        return nothing
    duplicates, by_chance = equal_by_chance(X, y, weights)
    totals = np.bincount(duplicates, weights[weights > 0]).astype(np.float64)
    return (totals, by_chance) if len(totals) <= at_most else nothing
