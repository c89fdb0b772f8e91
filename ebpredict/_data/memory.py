"""Rejecting data that are too large for this machine's memory, before any is allocated."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

# Lower bounds on the memory that a single model and a stacked ensemble need for each cell of X.
_BYTES_PER_CELL, BYTES_PER_CELL_OF_ENSEMBLE = 8, 12
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
    """Return the physical memory in bytes, or a container's or job's limit if that is less."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _limit_files():
        with suppress(ValueError, OSError):
            found.append(int(path.read_text()))
    return min(limit for limit in found if limit > 0)


def _limit_files() -> list[Path]:
    """Return the files of Linux's cgroups, of either version, that may limit this process's memory.

    Slurm and systemd set a limit on the process's own group or on one above it.
    """
    groups = [Path()]
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if {"", "memory"} & set(controllers.split(",")):
                own = Path(name.lstrip("/"))
                groups += [own, *own.parents]
    places = ((_GROUPS, "memory.max"), (_GROUPS / "memory", "memory.limit_in_bytes"))
    return [root / group / name for group in groups for root, name in places]
