"""Rejecting data that are too large for this machine's memory, before any is allocated."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

# Lower bounds on the memory that a single model and a stacked ensemble need for each cell of X.
_BYTES_PER_CELL, BYTES_PER_CELL_OF_ENSEMBLE = 8, 12
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(X: Any, *, ensemble: bool, ridge_term: bool) -> None:
    if len(shape := getattr(X, "shape", ())) != 2:
        return
    n, p = map(int, shape)
    in_one_byte = getattr(getattr(X, "dtype", None), "itemsize", 0) == 1 and p > n
    plain = 1 if in_one_byte and not ridge_term else _BYTES_PER_CELL
    require_memory((n, p), n * p * (BYTES_PER_CELL_OF_ENSEMBLE if ensemble else plain))


def require_memory(shape: tuple[int, ...], needed: int) -> None:
    n, p = shape
    if needed > (memory := machine_memory()):
        raise ValueError(
            f"X is too large: {n:,} rows and {p:,} features need at least {needed / 1e9:,.0f} GB, "
            f"and this machine has {memory / 1e9:,.0f} GB of memory. Use fewer rows or features. "
            "EmpiricalBayesRegressor with dense_background=False needs the least memory, "
            "especially if X has dtype int8."
        )


def machine_memory() -> float:
    """Return the physical memory in bytes, or a container's limit if less; infinity if unknown."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            found.append(int(Path(path).read_text()))
    return min(limit for limit in found if limit > 0)
