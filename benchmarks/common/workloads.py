"""Simulated and real data sets, as a training part and new rows."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from .awkward import chained

# The paper's positions 3, 4, 15, 22 and 25, counted from zero.
VERY_SPARSE = (2, 3, 14, 21, 24)
N_FOLDS = 5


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
    size: Any = 2.0,
    r: float = 0.5,
    n_new: int = 200,
    seed: int | Sequence[int] = 0,
) -> Split:
    """Return AR(1) features and noise, both of unit variance, with effects `size` at `signals`."""
    rng = np.random.default_rng(seed)
    X = chained(rng, n + n_new, p, r)
    y = (size * X[:, list(signals)]).sum(axis=1) + rng.standard_normal(len(X))
    return Split(X[:n], y[:n], X[n:], y[n:], signals)


def list_tasks(folder: Path | None, prefix: str = "") -> list[str]:
    """Return each file with each of its first three responses, as "file response".

    The prefix is "binary/" or "classes/" for the tasks with labels, "counts/" or "survival/".
    """
    if folder is None:
        return [f"{prefix}simulated {name}" for name in "ab"]
    tasks = []
    for path in sorted(folder.glob(f"{prefix}*.csv.gz")):
        responses = [label for label in pd.read_csv(path, nrows=0) if label.startswith("y_")]
        responses = ["y_time"] if prefix == "survival/" else responses
        tasks += [f"{prefix}{path.name.split('.')[0]} {label[2:]}" for label in responses[:3]]
    return tasks


@cache
def load(folder: Path | None, task: str) -> tuple[np.ndarray, np.ndarray]:
    """Return X and y for a task, which is simulated if there is no folder.

    y is a standardised response, class numbers, counts, or times with event indicators.
    """
    name, _, response = task.partition(" ")
    timed = name.startswith("survival/")
    labelled, counted = _has_labels(task), name.startswith("counts/")
    if folder is None:
        X, y, *_ = simulate(40, 60, VERY_SPARSE, seed=list(task.encode()))
        if labelled:
            # Classes of one size, as glmnet refuses a fold with one row of a class.
            y = pd.qcut(y, 2 if name.startswith("binary") else 3, labels=False)
        elif counted:
            y = np.exp(y / 6).round()
        elif timed:
            y = np.column_stack([np.exp(y / 6), np.arange(len(y)) % 4 > 0])
    else:
        frame = pd.read_csv(folder / f"{name}.csv.gz")
        responses = [label for label in frame.columns if label.startswith("y_")]
        X = np.ascontiguousarray(frame.drop(columns=responses), dtype=float)
        y = frame[f"y_{response}" if response else responses[0]].to_numpy()
        y = frame[["y_time", "y_event"]].to_numpy() if timed else y
    if counted or timed:
        return X, y.astype(float)
    return X, np.unique(y, return_inverse=True)[1] if labelled else (y - y.mean()) / y.std()


def _has_labels(task: str) -> bool:
    return task.startswith(("binary/", "classes/"))


def suite_fold(folder: Path | None, task: str, fold: int) -> Split:
    """Return one of five folds, standardised on its training rows and without constant features."""
    X, y = load(folder, task)
    splitter = StratifiedKFold if _has_labels(task) or y.ndim == 2 else KFold
    strata = y[:, 1] if y.ndim == 2 else y
    train, new = list(splitter(N_FOLDS, shuffle=True, random_state=0).split(X, strata))[fold]
    X = X[:, np.ptp(X[train], axis=0) > 0]
    scaler = StandardScaler().fit(X[train])
    return Split(scaler.transform(X[train]), y[train], scaler.transform(X[new]), y[new])


def standard_split(X: np.ndarray, y: np.ndarray, index: int) -> Split:
    """Return a random split that trains on three quarters of the rows, standardised on those."""
    train, new = np.split(np.random.default_rng(index).permutation(len(y)), [int(0.75 * len(y))])
    scaler = StandardScaler().fit(X[train])
    return Split(scaler.transform(X[train]), y[train], scaler.transform(X[new]), y[new])
