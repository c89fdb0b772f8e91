"""How the inner loops are compiled.

Compiled functions write into arrays that they are given and return only numbers: returning an
array runs Python code inside numba, which turns a pending Ctrl-C into a SystemError.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import update_wrapper
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from ebpredict._numerics.cache import cached_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. The other fast-math flags would break tests on infinity.
# `_nrt=False`, as documented with `register_jitable`, switches off reference counting, which
# otherwise takes a third of a step. In exchange, compiled code cannot allocate.
OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


def compiled(function: Function) -> Function:
    """Compile for Python to call, on first use, with a disk cache for as long as the disk works."""
    if numba.config.DISABLE_JIT:
        # Compiled code wraps around and divides by zero without a word, and relies on that.
        return cast(Function, lambda *args: _quietly(function, *args))
    return cast(Function, _Compiled(function))


class _Compiled:
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        options = OPTIONS | {"nogil": True}
        self.uncached = numba.njit(**options)(function)
        self.dispatcher = cached_on_disk(function, options) or self.uncached

    def __call__(self, *args: Any) -> Any:
        # The loops themselves raise none of these, so nothing has run yet.
        try:
            return self.dispatcher(*args)
        except (EOFError, UnpicklingError):
            # A file was cut short. This empties the cache, for the next process to fill.
            with suppress(OSError):
                self.dispatcher.recompile()
        except OSError:
            pass
        self.dispatcher = self.uncached
        return self.uncached(*args)


def _quietly(function: Callable[..., Any], *args: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*args)


def subroutine(function: Function) -> Function:
    """Compile for other compiled code only, which takes less time. Python must not call it."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A subroutine of a hot loop, where passing its tuples of arrays would cost the most."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)
    )


def refrozen(value: Any) -> Any:
    """Named tuples with every array `frozen`, which a trip to a worker can undo."""
    if isinstance(value, tuple):
        return value._make(map(refrozen, value))  # type: ignore[attr-defined]
    return frozen(value) if isinstance(value, np.ndarray) else value


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only, contiguous view for a compiled function to read.

    numba compiles anew for each layout and for read-only memory, which is what workers and
    memory-mapped models get. Passing every input in this one form keeps it to one version.
    """
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
