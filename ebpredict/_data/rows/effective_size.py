"""How many observations the rows and their frequency weights amount to."""

import numpy as np

from ebpredict._data.rows.duplicates import equal_by_chance, label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix

# A table of groups has about one column for each distinct row, and many observations for each.
_GROUPS_SPARE_COLUMNS, _GROUPS_OBSERVATIONS_PER_COLUMN = 3, 10


def count_observations(
    X: Matrix, y: Floats, weights: Floats, *, n_fixed: int, n_candidates: int
) -> float:
    """The sum of the weights, unless that would let copies of rows pass for a perfect fit.

    With as many columns as distinct rows, some subset reproduces y exactly. Copies of those
    rows would then read as proof that there is no noise. In that case the weights keep their
    ratios, and count as Kish's effective sample size of the distinct rows.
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
    """The data with their weights as they count, and a number for each row, equal for copies.

    It is settled as for a fold, as the folds must judge the model that predicts. Separate
    observations that are equal have the number -1, and there are no numbers if all are such.
    """
    # A user's folds may train on as little as half. Ours are a little uneven.
    fold_share = 0.95 * (1 - 1 / (n_folds or 2))
    weights, n_fixed = data.rows.weights, data.fit_intercept + len(data.forced)
    n_candidates = int((n_fixed + len(data.candidates)) / fold_share) - n_fixed
    count = count_observations(data.X, data.y, weights, n_fixed=n_fixed, n_candidates=n_candidates)
    if count >= weights.sum() * (1 - 1e-12):
        return data, None
    duplicates, (numbers, by_chance) = (
        label_duplicates(data.X, data.y, np.arange(len(weights))),
        equal_by_chance(data.X, data.y, weights),
    )
    duplicates[np.flatnonzero(weights)[by_chance[numbers]]] = -1
    return data.with_weights(weights * (count / weights.sum())), duplicates


def _is_table_of_groups(frequencies: Floats, n_columns: int) -> bool:
    """Whether the copies come from a few discrete features, so that an exact fit is real."""
    return bool(
        n_columns <= len(frequencies) + _GROUPS_SPARE_COLUMNS
        and frequencies.sum() >= _GROUPS_OBSERVATIONS_PER_COLUMN * n_columns
    )


def _frequencies(X: Matrix, y: Floats, weights: Floats, at_most: int) -> tuple[Floats, np.ndarray]:
    """The total weight of each distinct row, and whether it repeats by chance.

    Nothing if they number more than `at_most`.
    """
    nothing = np.empty(0), np.empty(0, dtype=bool)
    if len(np.unique(y[weights > 0])) > at_most:
        return nothing
    duplicates, by_chance = equal_by_chance(X, y, weights)
    totals = np.bincount(duplicates, weights[weights > 0]).astype(np.float64)
    return (totals, by_chance) if len(totals) <= at_most else nothing
