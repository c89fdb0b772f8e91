"""Decorators that compile the inner loops with numba, and read-only arrays to pass to them.

Compiled functions write into arrays that they are given and return only numbers: returning an
array runs Python code inside numba, which turns a pending Ctrl-C into a SystemError.
"""

from collections.abc import Callable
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
    """Compile a function on first use, and cache the result on disk if possible."""
    if numba.config.DISABLE_JIT:
        # The code relies on overflow and division by zero being silent, as they are when compiled.
        return cast(Function, lambda *args: _quietly(function, *args))
    options = OPTIONS | {"nogil": True}
    return cast(Function, cached_on_disk(function, options) or numba.njit(**options)(function))


def _quietly(function: Callable[..., Any], *args: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*args)


def subroutine(function: Function) -> Function:
    """Compile a function that only compiled code may call, which takes less time to compile."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a subroutine inline, to spare a hot loop the cost of passing tuples of arrays."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)
    )


def refrozen(value: Any) -> Any:
    """Return nested named tuples with every array `frozen`, which sending to a worker can undo."""
    if isinstance(value, np.ndarray):
        return frozen(value)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(refrozen, value))
    return value


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only, contiguous view for a compiled function to read.

    numba compiles anew for each layout and for read-only memory, which is what workers and
    memory-mapped models get. Passing every input in this one form keeps it to one version.
    """
    if type(array) is np.ndarray and not (flags := array.flags).writeable and flags.c_contiguous:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
