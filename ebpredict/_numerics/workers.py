"""Run calls on joblib's workers or in this thread, and keep long calls interruptible."""

import atexit
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from joblib import Parallel
from joblib.parallel import get_active_backend

_running: set[Future[Any]] = set()


def workers(
    n_jobs: int | None, *, one_by_one: bool = False
) -> AbstractContextManager[Parallel | None]:
    """Return a context that gives a joblib pool, or None if there is only one job.

    With `one_by_one`, the pool yields results as they become ready. None is needed because joblib's
    Dask backend would send even one job to the cluster, and reads `n_jobs=None` as all workers.
    """
    backend = get_active_backend()[0]
    return_as = "generator" if one_by_one and backend.supports_return_generator else "list"
    pool = Parallel(n_jobs=n_jobs, prefer="threads", batch_size=1, return_as=return_as)
    unasked = n_jobs is None and "Dask" in type(backend).__name__
    return nullcontext() if pool.n_jobs == 1 or unasked else pool


def run_calls(pool: Parallel | None, calls: Iterable[Any]) -> Iterable[Any]:
    """Return the results, in order, of calls made with `joblib.delayed`."""
    if pool is None:
        return (function(*args, **kwargs) for function, args, kwargs in calls)
    return pool(calls)


def interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Run a long LAPACK call in a thread, so that Ctrl-C ends the wait, though not the call."""
    outcome: Future[Any] = Future()

    def call() -> None:
        try:
            outcome.set_result(function(*args))
        except Exception as error:
            outcome.set_exception(error)

    _running.add(outcome)
    outcome.add_done_callback(_running.discard)
    threading.Thread(target=call, daemon=True).start()
    while not outcome.done():
        wait([outcome], 0.05)
    return outcome.result()


@atexit.register
def _wait_for_running_calls() -> None:
    """Wait at exit for unfinished calls, because unloading LAPACK during one crashes.

    There is no need after an uncaught Ctrl-C, which ends the process before LAPACK is unloaded.
    """
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        wait(list(_running))
