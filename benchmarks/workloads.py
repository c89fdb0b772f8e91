"""Simulated and real data sets, as a training part and new rows."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.preprocessing import StandardScaler

# The paper's positions 3, 4, 15, 22 and 25, counted from zero.
VERY_SPARSE = (2, 3, 14, 21, 24)


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_new: np.ndarray
    y_new: np.ndarray
    signals: Sequence[int] = ()


def simulate(
    n: int,
    p: int,
    signals: Sequence[int],
    *,
    size: float = 2.0,
    r: float = 0.5,
    n_new: int = 200,
    seed: int | Sequence[int] = 0,
) -> Split:
    """Rows that are AR(1) with unit variance, equal coefficients, and noise of variance 1."""
    rng = np.random.default_rng(seed)
    innovation = np.sqrt(1 - r**2)
    X = np.empty((n + n_new, p))
    for rows in np.array_split(X, max(1, X.size // 2**22)):
        rng.standard_normal(out=rows)
        rows[:, 0] /= innovation
        rows[:] = lfilter([innovation], [1, -r], rows)
    y = size * X[:, list(signals)].sum(axis=1) + rng.standard_normal(len(X))
    return Split(X[:n], y[:n], X[n:], y[n:], signals)


@cache
def load(folder: Path | None, name: str, response: str | None) -> tuple[np.ndarray, np.ndarray]:
    """X and the standardised y. With no folder, simulated data stand in, to test the scripts."""
    if folder is None:
        X, y, *_ = simulate(40, 60, VERY_SPARSE)
    else:
        frame = pd.read_csv(folder / f"{name}.csv.gz")
        responses = [label for label in frame.columns if label.startswith("y_")]
        X = np.ascontiguousarray(frame.drop(columns=responses), dtype=float)
        y = frame[f"y_{response}" if response else responses[0]].to_numpy(dtype=float)
    return X, (y - y.mean()) / y.std()


def standard_split(X: np.ndarray, y: np.ndarray, index: int) -> Split:
    """Three quarters of the rows train, and the features are standardised on them."""
    train, new = np.split(np.random.default_rng(index).permutation(len(y)), [int(0.75 * len(y))])
    scaler = StandardScaler().fit(X[train])
    return Split(scaler.transform(X[train]), y[train], scaler.transform(X[new]), y[new])
