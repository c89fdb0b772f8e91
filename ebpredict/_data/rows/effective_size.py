"""The effective number of observations of the plain regressor, whose weights are frequencies."""

import numpy as np

from ebpredict._data.messages import warn
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.duplicates import label_duplicates, recurs_by_chance
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Matrix

# A table of group means has about one column for each distinct row, and many observations for each
# column.
_GROUPS_SPARE_COLUMNS, _GROUPS_OBSERVATIONS_PER_COLUMN = 3, 10
# Overstating the evidence by this factor lets a chance z of 3.6 pass for 4, which is selected.
_NOTABLE_FACTOR = 1.25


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


def check_frequencies(data: TrainingData, account: RowAccount, *, noise_known: bool) -> None:
    """Warn if frequency weights or duplicates count for much more, or less, than the rows hold."""
    weights, sets = data.rows.weights, account.replicate_sets
    if weights.sum() < 2 - 1e-9:
        raise ValueError(
            f"sample_weight sums to {weights.sum():g}, but a fit needs 2 observations or more. "
            "These are frequency weights: a weight of 2 counts a row twice. If they are inverse "
            "variances, pass them as precision= instead. To keep their ratios, rescale them to "
            "sum to the number of rows."
        )
    if sets is not None:
        count = float(np.minimum(np.bincount(sets + 1, weights)[1:], 1.0).sum())
    elif noise_known:
        count = float(weights.sum())
    else:
        n_fixed, n_candidates = data.fit_intercept + len(data.forced), len(data.candidates)
        count = count_observations(
            data.X, data.y, weights, n_fixed=n_fixed, n_candidates=n_candidates
        )
    n_seen, rescale = account.seen.sum(), f"Scale sample_weight to sum to {account.seen.sum():.0f}."
    if count > _NOTABLE_FACTOR * n_seen:
        effect = f"That gives false features and narrow intervals. {rescale}"
    elif _NOTABLE_FACTOR * count < account.population.sum():
        effect = f"That hides real signals. {rescale}"
    elif 2 * count < n_seen:
        effect = "The weights are so uneven that most of the evidence is lost."
    else:
        return
    cause = "Duplicate rows do" if (weights[weights > 0] == 1).all() else "sample_weight does"
    warn(
        f"{cause} not look like counts of independent observations here, but {n_seen:.0f} distinct "
        f"rows count as {count:.4g}. {effect} EmpiricalBayesRegressorCV takes sampling weights and "
        "duplicates as they are. Inverse variances belong in precision=."
    )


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
    present = np.flatnonzero(weights)
    duplicates = label_duplicates(X, y, present)
    totals = np.bincount(duplicates, weights[present]).astype(np.float64)
    if len(totals) > at_most:
        return nothing
    repeats, rows = totals >= 2 - 1e-9, present[np.unique(duplicates, return_index=True)[1]]
    return totals, repeats & recurs_by_chance(X, y, rows, totals) if repeats.any() else repeats
