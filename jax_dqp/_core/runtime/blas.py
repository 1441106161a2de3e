"""Limits every loaded BLAS library to one thread for a while, and restores each afterwards.

`threads.blas_setting` decides when. Several callbacks may run at once, beside the user's own
threads, and the libraries are of two kinds:

- MKL, and OpenBLAS built on OpenMP, have a limit for each thread. A thread sets and restores its
  own, and affects no other.
- The others have one limit for the process. The first thread to enter sets it, and the last to
  leave restores it. Overlapping uses of `threadpool_limits` could leave it at one for good.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401  Loads SciPy's BLAS before the controller looks for it.
from threadpoolctl import ThreadpoolController

_OPENBLAS_SETTERS = [
    f"{prefix}openblas_set_num_threads{suffix}"
    for prefix in ("", "scipy_")
    for suffix in ("", "64_", "_64")
]


class _Libraries(NamedTuple):
    """The loaded BLAS libraries, by the kind of their limit."""

    per_thread: list[Callable[[int], int]]  # For each, its function from `_thread_limit_swap`.
    process_wide: list[Any]  # threadpoolctl's controllers.


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Within this context, the calling thread's BLAS calls use one thread. It may be nested."""
    libraries = _find_libraries(len(sys.modules))
    with contextlib.ExitStack() as on_exit:
        for swap in libraries.per_thread:
            previous = swap(1)
            on_exit.callback(swap, previous)
        if not is_serial():  # Only the outermost context of a thread gives the limit up.
            on_exit.callback(_limit.leave)
        _limit.enter(libraries.process_wide)
        yield


def is_serial() -> bool:
    """Whether this thread is inside `serial_blas`."""
    return threading.get_ident() in _limit.threads


@functools.lru_cache(maxsize=1)
def _find_libraries(module_count: int) -> _Libraries:
    """Searches the process for BLAS libraries.

    That takes milliseconds, and an import is what loads a new one. So the result is cached, with
    the number of imported modules as its key.
    """
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    swaps = [_thread_limit_swap(library) for library in libraries]
    process_wide = [library for library, swap in zip(libraries, swaps, strict=True) if swap is None]
    return _Libraries([swap for swap in swaps if swap is not None], process_wide)


def _thread_limit_swap(library: Any) -> Callable[[int], int] | None:
    """A function that sets this thread's limit and returns the previous one.

    It is None for a library that has only a limit for the whole process.
    """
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


class _ProcessWideLimit:
    """Keeps the process-wide limits at one for as long as any thread is inside `serial_blas`."""

    def __init__(self) -> None:
        self.threads: set[int] = set()
        self._lock = threading.RLock()
        # Each limited library with the thread count that it had, by the path of its file.
        self._original: dict[str, tuple[Any, int]] = {}

    def enter(self, libraries: list[Any]) -> None:
        """Registers this thread, and limits each library that is not limited yet."""
        with self._lock:
            self.threads.add(threading.get_ident())
            for library in libraries:
                if library.filepath not in self._original:
                    self._original[library.filepath] = library, library.get_num_threads()
                    _set_threads(library, 1)

    def leave(self) -> None:
        """Unregisters this thread, and restores the libraries if it was the last."""
        with self._lock:
            self.threads.discard(threading.get_ident())
            if self.threads:
                return
            for library, count in self._original.values():
                if library.get_num_threads() == 1:  # Otherwise the user has set a count since.
                    _set_threads(library, count)
            self._original.clear()

    def reset_after_fork(self) -> None:
        """Restores the limits in a child process, which lacks the threads that would do so."""
        self._lock, self.threads = threading.RLock(), set()
        self.leave()


_limit = _ProcessWideLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.reset_after_fork)


def _set_threads(library: Any, count: int) -> None:
    """Sets a library's limit for the whole process.

    From threadpoolctl 3.8 on, its method for OpenBLAS ignores all threads but the first to call it.
    So this calls OpenBLAS's own function, under the name that this build has given it.
    """
    names = _OPENBLAS_SETTERS if library.internal_api == "openblas" else []
    own = (getattr(library.dynlib, name) for name in names if hasattr(library.dynlib, name))
    next(own, library.set_num_threads)(count)
