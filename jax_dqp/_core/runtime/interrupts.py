"""Gets Ctrl-C past the two things that swallow it: XLA's callbacks, and some solvers."""

import _signal  # `signal.getsignal` without the enum, which would take microseconds.
import contextlib
import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any, NoReturn, TypeVar

Value = TypeVar("Value")

_SIGACTION_WORDS = 64  # Room for any platform's `struct sigaction`.
_DELIVERY_SECONDS = 0.05  # For the main thread to get a signal before a solver takes SIGINT again.
_LIBC = ctypes.PyDLL(None) if os.name == "posix" else None

# On a batch's worker threads: set once the thread that started them no longer waits for results.
ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class InterruptHandler:
    """Python's own SIGINT handler, except that its exception also gets out of a callback.

    XLA turns whatever a callback raises into an error of its own. A `try` in our callbacks would
    not do: a signal that comes while XLA computes is raised in JAX's wrapper, before they start.
    """

    def __init__(self, callback_files: Collection[str]) -> None:
        self._callback_files = callback_files

    def install(self) -> None:
        """Only in place of Python's default. IPython puts that back before each cell."""
        if _signal.getsignal(_signal.SIGINT) is _signal.default_int_handler and _on_main_thread():
            signal.signal(signal.SIGINT, self)

    def __call__(self, number: int, frame: FrameType | None) -> NoReturn:
        caller = None
        while frame is not None:
            if frame.f_code.co_filename in self._callback_files:
                caller = frame.f_back
            frame = frame.f_back
        if caller is not None:
            # What a trace function raises replaces XLA's error, and ends the tracing.
            caller.f_trace, caller.f_trace_opcodes = _interrupt, True
            sys.settrace(lambda *_: None)
        raise KeyboardInterrupt


def _interrupt(frame: FrameType, event: str, argument: Any) -> NoReturn:
    frame.f_trace_opcodes = False
    raise KeyboardInterrupt from None


def passing_on_interrupts(
    prepare: Callable[[], Callable[[], Value]], was_interrupted: Callable[[Value], bool]
) -> Value:
    """For a solver that takes SIGINT for itself during the call that `prepare` returns.

    The process's own handler gets the signal afterwards. Unless that ends this call we solve
    again, because the program may still read the results of a call dispatched asynchronously.
    """
    while True:
        solve = prepare()
        with _solvers.running():
            result = solve()
            if not was_interrupted(result):
                return result
            _solvers.interrupted = True
        _solvers.wait_until_passed_on()
        abandoned = ABANDONED.get()
        if abandoned is not None and abandoned.is_set():
            raise KeyboardInterrupt


class _Solvers:
    """Those that have SIGINT now. Overlapping ones would leave each other's handler in place."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._threads: set[int] = set()
        self._original = (ctypes.c_size_t * _SIGACTION_WORDS)()
        self.interrupted = False  # One press stops several solvers, and the last passes it on.

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            with self._changed:
                self.wait_until_passed_on()
                if not self._threads:
                    _sigaction(None, self._original)
                self._threads.add(threading.get_ident())
            yield
        finally:
            with self._changed:
                last = self._threads == {threading.get_ident()}
                self._threads.discard(threading.get_ident())
                if last:
                    self._changed.notify_all()
                    interrupted, self.interrupted = self.interrupted, False
                    _sigaction(self._original, None)
                    if interrupted:
                        _signal_main_thread()

    def wait_until_passed_on(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not (self.interrupted and self._threads))

    def forget_other_threads(self) -> None:
        if self._threads:
            _sigaction(self._original, None)
        self._changed, self._threads, self.interrupted = threading.Condition(), set(), False


_solvers = _Solvers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_solvers.forget_other_threads)


def _sigaction(new: Any, old: Any) -> None:
    """Python's `signal` cannot see a solver's handler, and sets one only on the main thread."""
    if _LIBC is not None:
        _LIBC.sigaction(signal.SIGINT, new, old)


def _signal_main_thread() -> None:
    if _on_main_thread() or os.name != "posix":
        signal.raise_signal(signal.SIGINT)
    else:  # Only a signal of its own wakes it from a wait.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        time.sleep(_DELIVERY_SECONDS)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
