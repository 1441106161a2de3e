"""Holds every loaded BLAS to one thread for a while, and leaves each as it found it."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import scipy.linalg  # noqa: F401  Loads SciPy's BLAS before the controller looks for it.
from threadpoolctl import ThreadpoolController


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    by_thread, shared = _libraries(len(sys.modules))
    with contextlib.ExitStack() as stack:
        for swap in by_thread:
            stack.callback(swap, swap(1))
        if not is_serial():
            stack.callback(_limit.leave)
        _limit.enter(shared)
        yield


def is_serial() -> bool:
    """Whether this thread is inside `serial_blas`."""
    return threading.get_ident() in _limit.threads


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> tuple[list[Callable[[int], int]], list[Any]]:
    """Those with a limit for each thread, and those with one for the process.

    Looking takes milliseconds, so we look again only after an import.
    """
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    swaps = [_thread_limit_swap(library) for library in libraries]
    shared = [library for library, swap in zip(libraries, swaps, strict=True) if swap is None]
    return [swap for swap in swaps if swap is not None], shared


def _thread_limit_swap(library: Any) -> Callable[[int], int] | None:
    """A function that sets this thread's limit and returns the previous one, if there is one."""
    native = library.dynlib
    if library.internal_api == "mkl":
        return getattr(native, "MKL_Set_Num_Threads_Local", None)
    if library.internal_api != "openblas" or library.threading_layer != "openmp":
        return None

    def swap(count: int) -> int:
        previous = native.omp_get_max_threads()
        native.omp_set_num_threads(count)
        return previous

    return swap if hasattr(native, "omp_set_num_threads") else None


class _SharedLimit:
    """The limits that belong to the whole process. The last thread to leave restores them."""

    def __init__(self) -> None:
        self.threads: set[int] = set()
        self._lock = threading.RLock()
        self._before: dict[str, tuple[Any, int]] = {}  # Each library and its count, by file.

    def enter(self, libraries: list[Any]) -> None:
        with self._lock:
            self.threads.add(threading.get_ident())
            for library in libraries:
                if library.filepath not in self._before:
                    self._before[library.filepath] = library, library.get_num_threads()
                    _set_threads(library, 1)

    def leave(self) -> None:
        with self._lock:
            self.threads.discard(threading.get_ident())
            if self.threads:
                return
            for library, count in self._before.values():
                if library.get_num_threads() == 1:  # Any other count is the user's, and newer.
                    _set_threads(library, count)
            self._before.clear()

    def forget_other_threads(self) -> None:
        self._lock, self.threads = threading.RLock(), set()
        self.leave()


_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.forget_other_threads)


def _set_threads(library: Any, count: int) -> None:
    """From 3.8 on, threadpoolctl's usual way ignores all threads but one, without an error."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)
