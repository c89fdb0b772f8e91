"""Scores of credible sets against the true signals."""

import numpy as np

from .harness import Row


def score_sets(sets: list[np.ndarray], signals: np.ndarray) -> Row:
    """Return the sets' sizes, how many contain a signal, and how many signals are in a set."""
    return {
        "sizes": [len(indices) for indices in sets],
        "right": sum(bool(np.isin(signals, indices).any()) for indices in sets),
        "found": sum(any(signal in indices for indices in sets) for signal in signals),
    }
