"""Threads across a batch, and keeping BLAS out of their way."""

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
# The Python between solver calls holds the GIL, so more threads than this only queue for it.
_DEFAULT_CAP = 4
_THREADED_BLAS_SIZE = 1000  # Below this, BLAS threads cost more than they save.
_TINY_ENTRIES = 32_768  # On matrices this small BLAS starts no threads, so needs no limit.


def thread_limit() -> int:
    """The most threads that one callback may use."""
    setting = os.environ.get(_SETTING)
    if not setting:
        affinity = getattr(os, "sched_getaffinity", None)
        return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _DEFAULT_CAP)
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"{_SETTING} must be a positive integer, not {setting!r}.")
    return int(setting)


def run_all(work: Callable[[Item], Value], items: Sequence[Item], threaded: bool) -> list[Value]:
    """`work` of each item, in order, and in the caller's `np.errstate`."""
    workers = min(thread_limit(), len(items)) if threaded and len(items) > 1 else 1
    results = _in_threads(work, items, workers) if workers > 1 else None
    return [work(item) for item in items] if results is None else results


def _in_threads(
    work: Callable[[Item], Value], items: Sequence[Item], workers: int
) -> list[Value] | None:
    """None if Python starts no more threads, as once the main thread has ended."""
    blas = serial_blas if is_serial() else contextlib.nullcontext  # MKL's limit is by thread.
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
    """BLAS keeps its threads for one large dense problem; on a tiny one it starts none."""
    if options.linear_solver == "pardiso":
        importlib.import_module("pypardiso")  # Its BLAS must be loaded to be limited.
    n, rows = options.layout.n, options.layout.constraints
    tiny = vectors * n * (n + rows) <= _TINY_ENTRIES
    large = vectors == 1 and options.all_dense and n > _THREADED_BLAS_SIZE
    return contextlib.nullcontext() if tiny or large else serial_blas()
