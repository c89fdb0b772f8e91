"""Refusing data that cannot be fitted in this machine's memory, before that is asked for."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

# The least that a fit takes.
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
            "EmpiricalBayesRegressor with no background needs the least, most of all on int8."
        )


def machine_memory() -> float:
    """In bytes, or a container's limit if that is less. Infinity where it cannot be told."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            found.append(int(Path(path).read_text()))
    return min(limit for limit in found if limit > 0)
