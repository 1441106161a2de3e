"""Decides how a host callback uses the cores.

There are two kinds of parallelism, and they would compete. `run_all` spreads a batch's examples
over Python threads, which helps where the work releases the GIL. BLAS has threads of its own, which
help only on one large dense problem, so `blas_setting` turns them off elsewhere.
"""

import contextlib
import contextvars
import importlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jax_dqp._core.plan import Options
from jax_dqp._core.runtime.blas import is_serial, serial_blas
from jax_dqp._core.runtime.interrupts import ABANDONED

Item = TypeVar("Item")
Value = TypeVar("Value")

_SETTING = "JAX_DQP_NUM_THREADS"
# The number of variables above which one dense problem keeps BLAS's threads. On a smaller problem
# they cost more than they save, and on a larger one they shorten the factorisations.
_THREADED_BLAS_VARIABLES = 1000
# The most entries, in the dense matrices of a whole callback, for which we leave BLAS alone. It
# starts no threads for so little work, and setting its limit would only add to a short call's time.
# With a larger value, BLAS would start threads that slow the call down.
_TINY_ENTRIES = 32_768


def thread_limit() -> int:
    """The most threads that one callback may use: the setting, or else the usable cores."""
    setting = os.environ.get(_SETTING)
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"{_SETTING} must be a positive integer, not {setting!r}.")
    return int(setting)


def free_threads() -> int:
    """How many threads one example may use: only its own, if `run_all` has given it one."""
    return thread_limit() if ABANDONED.get() is None else 1


def run_all(work: Callable[[Item], Value], items: Sequence[Item], most: int) -> list[Value]:
    """`[work(item) for item in items]`, on at most this many threads, and within the limit.

    Each item runs in the caller's context variables, such as NumPy's `errstate`.
    """
    workers = min(most, len(items), free_threads()) if min(most, len(items)) > 1 else 1
    results = _in_threads(work, items, workers) if workers > 1 else None
    return [work(item) for item in items] if results is None else results


def _in_threads(
    work: Callable[[Item], Value], items: Sequence[Item], workers: int
) -> list[Value] | None:
    """The results in order, or None if Python refuses new threads, as it does at shutdown.

    If an item raises or the caller is interrupted, the items that have not started are cancelled,
    and those that are running are waited for.
    """
    # Some BLAS libraries have a limit for each thread, so each worker must repeat the caller's.
    blas = serial_blas if is_serial() else contextlib.nullcontext
    pool, abandoned = ThreadPoolExecutor(workers), threading.Event()

    def run(item: Item) -> Value:
        ABANDONED.set(abandoned)
        with blas():
            return work(item)

    try:
        try:
            futures = [pool.submit(contextvars.copy_context().run, run, item) for item in items]
        except RuntimeError:
            return None
        return [future.result() for future in futures]
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def blas_setting(vectors: int, options: Options) -> contextlib.AbstractContextManager[None]:
    """The context for a callback's work, which limits BLAS to one thread where that is faster.

    `vectors` is how many problems, or right-hand sides, the callback solves.
    """
    if options.linear_solver == "pardiso":
        importlib.import_module("pypardiso")  # Its BLAS must be loaded to be limited.
    n, rows = options.layout.n, options.layout.constraints
    is_tiny = vectors * n * (n + rows) <= _TINY_ENTRIES
    is_one_large_dense = vectors == 1 and options.all_dense and n > _THREADED_BLAS_VARIABLES
    return contextlib.nullcontext() if is_tiny or is_one_large_dense else serial_blas()
