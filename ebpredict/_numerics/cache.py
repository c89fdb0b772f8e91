"""The disk cache of compiled code: where it lives, and what its files are named after."""

import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import binding


def cached_on_disk(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """numba's dispatcher for a function, with a cache; None if there is nowhere to keep one.

    numba watches only the function's own file, and would go on running old code after a change
    in a callee's. It names its cache files after the function, so the name carries the rest.
    """
    if (folder := _folder()) is None:
        return None
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    # numba reads this once, as it makes the dispatcher.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):
        return None
    finally:
        numba.config.CACHE_DIR = usual
    # If that folder fails it, numba turns to the package's own.
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        return None
    # numba has no public way to tell a fault of its cache from one of the call.
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = _Forgiving(dispatcher._cache)
    return dispatcher


class _Forgiving:
    """numba's cache, for which a failing disk or a damaged file is only a miss."""

    def __init__(self, cache: Any) -> None:
        self.cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)

    def load_overload(self, *args: Any) -> Any:
        try:
            return self.cache.load_overload(*args)
        except Exception:
            # Unpickling can raise anything. An empty index lets the new code take its place.
            with suppress(OSError):
                self.cache.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(Exception):
            self.cache.save_overload(*args)


@cache
def _folder() -> Path | None:
    """Never beside the source, numba's default: files left there outlive an uninstall, and import.

    Each kind of machine has its own. numba numbers its files with no lock, so two first runs can
    both take number 1, and leave one processor's code under the other's entry.
    """
    try:
        # No import can take a name with a hyphen for the package.
        folder = Path(numba.config.CACHE_DIR or _user_cache()) / "ebpredict-cache" / _machine()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


def _user_cache() -> Path:
    if given := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _machine() -> str:
    traits = [numba.__version__, platform.machine(), binding.get_host_cpu_name()]
    traits += [numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX]
    # LLVM cannot list the features of every processor.
    with suppress(RuntimeError):
        traits.append(binding.get_host_cpu_features().flatten())
    return hashlib.blake2b(repr(traits).encode(), digest_size=8).hexdigest()


def _fingerprint(module_name: str) -> str:
    """A digest of a module's source and constants, and of all that it imports from its package."""
    package = module_name.partition(".")[0] + "."
    digest, names = hashlib.blake2b(digest_size=8), [module_name]
    for name in names:
        module: Any = sys.modules[name]
        digest.update(module.__loader__.get_data(module.__file__))
        for label, value in list(vars(module).items()):
            home = getattr(value, "__module__", None) if callable(value) else None
            home = value.__name__ if isinstance(value, ModuleType) else home
            if home and home.startswith(package) and home not in names:
                names.append(home)
            elif not label.startswith("__"):
                digest.update(_constant(value))
    return digest.hexdigest()


def _constant(value: Any) -> bytes:
    """The contents of a global that numba would build into the code; else nothing."""
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_constant, value)) + b")"
    if isinstance(value, np.ndarray):
        return repr(value.shape).encode() + value.tobytes()
    return repr(value).encode() if np.isscalar(value) else b""
