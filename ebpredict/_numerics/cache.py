"""The disk cache of compiled code: its folder, the names of its files, and recovery from faults."""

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
    """Return numba's dispatcher for a function with a disk cache, or None if no folder works.

    numba watches only the function's own file, and would go on running old code after a change in a
    callee's. It names its cache files after the function, so a digest of the imported modules is
    added to the function's name.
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
    # If numba cannot use that folder, it falls back on the package's own, which `_folder` avoids.
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        return None
    # numba has no public way to tell a fault of its cache from one of the call.
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = _Forgiving(dispatcher._cache)
    return dispatcher


class _Forgiving:
    """A wrapper of numba's cache that treats a failing disk or a damaged file as a cache miss."""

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
    """Return a writable folder for the cache, or None if there is none.

    It is never beside the source, numba's default, because files left there outlive an uninstall
    and keep the package's name importable.

    Each kind of machine has its own folder. numba numbers its files with no lock, so two first runs
    can both take number 1, and leave one processor's code under the other's entry.
    """
    try:
        # The hyphen keeps Python from importing this folder as if it were the package.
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
    """Return a digest of the source and constants of a module and of our modules that it uses."""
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
    """Return the bytes of a global that numba would compile in as a constant, or else b''."""
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_constant, value)) + b")"
    if isinstance(value, np.ndarray):
        return repr(value.shape).encode() + value.tobytes()
    return repr(value).encode() if np.isscalar(value) else b""
