"""How the inner loops are compiled.

Compiled functions write into arrays that they are given and return only numbers: returning an
array runs Python code inside numba, which turns a pending Ctrl-C into a SystemError.
"""

import hashlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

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
    """Compile on first use, with a disk cache wherever numba finds a writable folder.

    numba watches only the function's own file, and would go on running old code after a change
    in a callee's. It names its cache files after the function, so the name carries the rest.
    """
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **OPTIONS)(function))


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


def _fingerprint(module_name: str) -> str:
    """A digest of a module's source and constants, and of all that it imports from its package."""
    package = module_name.partition(".")[0] + "."
    digest, names = hashlib.blake2b(digest_size=8), [module_name]
    for name in names:
        module: Any = sys.modules[name]
        digest.update(module.__loader__.get_data(module.__file__))
        for value in list(vars(module).values()):
            home = getattr(value, "__module__", None) if callable(value) else None
            if isinstance(value, int | float):
                digest.update(repr(value).encode())
            elif home and home.startswith(package) and home not in names:
                names.append(home)
    return digest.hexdigest()
