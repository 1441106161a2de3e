"""Holds every loaded BLAS to one thread for a while, and leaves each as it found it."""

import contextlib
import functools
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
        stack.callback(_hold.leave, nested=is_serial())
        _hold.enter(shared)
        yield


def is_serial() -> bool:
    """Whether this thread is inside `serial_blas`."""
    return threading.get_ident() in _hold.threads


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


class _Hold:
    """The limits that belong to the whole process, while any thread is in `serial_blas`.

    Another thread's `threadpool_limits` would note our limit of one, and put it back after we
    have left. So meanwhile threadpoolctl reads and sets, for them, the limit that follows ours.
    """

    def __init__(self) -> None:
        self.threads: set[int] = set()
        self._lock = threading.RLock()
        self._libraries: dict[str, Any] = {}  # By file, as is the next.
        self._afterwards: dict[str, int] = {}
        self._methods: dict[Any, tuple[Any, Any]] = {}  # threadpoolctl's own, by class.

    def enter(self, libraries: list[Any]) -> None:
        with self._lock:
            self.threads.add(threading.get_ident())
            for library in libraries:
                if library.filepath not in self._afterwards:
                    self._stand_in(type(library))
                    self._libraries[library.filepath] = library
                    self._afterwards[library.filepath] = library.get_num_threads()
                    _force(library, 1)

    def leave(self, nested: bool) -> None:
        with self._lock:
            if nested:
                return
            try:
                if self.threads <= {threading.get_ident()}:
                    self._restore()
            finally:
                self.threads.discard(threading.get_ident())

    def _restore(self) -> None:
        for file, count in self._afterwards.items():
            _force(self._libraries[file], count)
        self._afterwards.clear()
        for kind, methods in self._methods.items():
            kind.get_num_threads, kind.set_num_threads = methods
        self._methods.clear()

    def _stand_in(self, kind: Any) -> None:
        if kind in self._methods:
            return
        read, write = self._methods[kind] = kind.get_num_threads, kind.set_num_threads

        def is_deferred(library: Any) -> bool:
            return library.filepath in self._afterwards and not is_serial()

        def get_num_threads(library: Any) -> int:
            with self._lock:
                return self._afterwards[library.filepath] if is_deferred(library) else read(library)

        def set_num_threads(library: Any, num_threads: int) -> None:
            with self._lock:
                if is_deferred(library):
                    self._afterwards[library.filepath] = num_threads
                else:
                    write(library, num_threads)

        kind.get_num_threads, kind.set_num_threads = get_num_threads, set_num_threads


_hold = _Hold()


def _force(library: Any, count: int) -> None:
    """From 3.8 on, threadpoolctl's usual way ignores all threads but one, without an error."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)
