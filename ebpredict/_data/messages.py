"""Warnings that point at the user's own line, and short lists for messages."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

_MOST_LISTED = 5


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that is attributed to the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ebpredict":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def shown(value: Any) -> str:
    """Return the repr of a value, with numpy scalars shown as plain Python ones."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def listed(noun: str, items: Sequence[Any] | np.ndarray) -> str:
    """Return a phrase such as "rows 3, 7, 8, 11, 20 and 12 more"."""
    text = ", ".join(shown(item) for item in items[:_MOST_LISTED])
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return f"{noun}{'s' * (len(items) > 1)} {text}{more}"


def labelled(noun: str, positions: np.ndarray, labels: Sequence[Any] | None) -> str:
    """Return the phrase of `listed` for these positions, using their labels if there are any."""
    # The levels of a category share its label.
    names = positions if labels is None else list({labels[index]: 0 for index in positions})
    return listed(noun, names)
