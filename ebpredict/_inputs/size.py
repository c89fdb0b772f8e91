"""Refusing data that cannot be fitted in this machine's memory, before any of it is read."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

# The least that a fit takes. A blend's curved member adds up to so many columns of its own.
_BYTES_PER_CELL, _BYTES_PER_CELL_OF_BLEND, _CURVED_COLUMNS = 8, 12, 1000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(X: Any, *, blend: bool, background: bool, linear: bool) -> None:
    if len(shape := getattr(X, "shape", ())) != 2:
        return
    n, p = map(int, shape)
    if blend:
        needed = _BYTES_PER_CELL_OF_BLEND * n * (p + (not linear) * min(n, _CURVED_COLUMNS))
    else:
        in_one_byte = getattr(getattr(X, "dtype", None), "itemsize", 0) == 1 and p > n
        needed = n * p * (1 if in_one_byte and not background else _BYTES_PER_CELL)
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
