"""Spreading calls over joblib's workers, or keeping them here."""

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
    """A pool, or None for one job. `one_by_one` hands results over as they are ready.

    joblib's Dask backend would send even one job to the cluster, and reads None as all workers.
    """
    backend = get_active_backend()[0]
    return_as = "generator" if one_by_one and backend.supports_return_generator else "list"
    pool = Parallel(n_jobs=n_jobs, prefer="threads", batch_size=1, return_as=return_as)
    unasked = n_jobs is None and "Dask" in type(backend).__name__
    return nullcontext() if pool.n_jobs == 1 or unasked else pool


def run_calls(pool: Parallel | None, calls: Iterable[Any]) -> Iterable[Any]:
    """The results, in order, of calls made with `joblib.delayed`."""
    if pool is None:
        return (function(*args, **kwargs) for function, args, kwargs in calls)
    return pool(calls)


def interruptibly(function: Callable[..., Any], *args: Any) -> Any:
    """Wait for a long call into LAPACK so that Ctrl-C is heard. The call itself then runs out."""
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
def _let_calls_run_out() -> None:
    """Unloading LAPACK during a call crashes. An uncaught Ctrl-C ends the process before that."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        wait(list(_running))
