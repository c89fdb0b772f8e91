"""Checks on the row and column labels of data frames and series.

Where labels and positions disagree, the user is told or the labels are followed.
"""

from typing import Any

from ebpredict._data.messages import listed, warn


def column_labels(X: Any) -> list[Any] | None:
    return list(X.columns) if hasattr(X, "columns") else None


def index_of(values: Any) -> Any:
    """Return the index of a pandas object, or None for anything else."""
    return values.index if hasattr(values, "iloc") else None


def in_fitted_order(X: Any, fitted: list[Any] | None) -> Any:
    """Return X with its columns in the order of `fitted`, the labels that `fit` saw."""
    given = None if fitted is None else column_labels(X)
    if fitted is None or given is None or given == fitted or len(given) != len(fitted):
        return X
    positions = {label: position for position, label in enumerate(given)}
    if unseen := [label for label in fitted if label not in positions]:
        warn(
            f"X lacks {listed('column', unseen)} that fit saw, so its columns are read by "
            "position. Give it the same labels, or pass X.to_numpy() if the order is right."
        )
        return X
    if len(set(fitted)) < len(fitted):
        raise ValueError(
            "The columns of X are in another order than in fit, and cannot be matched because "
            "some labels repeat. Put them in the same order."
        )
    return X.iloc[:, [positions[label] for label in fitted]]


def check_row_order(name: str, values: Any, X: Any, *, refuse: bool = False) -> None:
    """Warn, or with `refuse` raise, if `values` has the row labels of X in another order.

    The rows are not realigned: if the user called `reset_index` on one of the two, matching by
    position is what they meant.
    """
    index, rows = index_of(values), index_of(X)
    if index is None or rows is None or len(index) != len(rows) or index.equals(rows):
        return
    if set(index) == set(rows):
        message = (
            f"{name} has the row labels of X in another order, but rows are matched by position. "
            f"Pass {name}.loc[X.index] to match them by label, or {name}.to_numpy() if the order "
            "is right."
        )
        if refuse:
            raise ValueError(message)
        warn(message)
