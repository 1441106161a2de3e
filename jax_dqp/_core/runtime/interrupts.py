"""Makes Ctrl-C raise `KeyboardInterrupt` during a solve, past the two things that swallow it.

- XLA turns whatever a host callback raises into an error of its own. `InterruptHandler`, which the
  callbacks install, turns that error back into `KeyboardInterrupt`.
- OSQP, SCS and Gurobi install a SIGINT handler of their own while they run, and only return a
  status. Their adapters call `passing_on_interrupts`, which sends the signal on to the process.
"""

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

# The size, in machine words, of our buffer for a `struct sigaction`. It is more than any platform
# needs, since the C library would write past the end of a smaller one.
_SIGACTION_WORDS = 64
# How long a thread waits after it has signalled the main thread. With less, the next solver could
# install its handler before the signal arrives, and swallow it again. More only delays the stop.
_DELIVERY_SECONDS = 0.05
_LIBC = ctypes.PyDLL(None) if os.name == "posix" else None

# On a worker thread of `threads.run_all`, an event that is set once nobody waits for its result.
# Only the main thread gets a KeyboardInterrupt, so this is how a worker learns to stop.
ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class InterruptHandler:
    """Python's default SIGINT handler, except that its exception also gets out of a callback.

    A `try` in our callbacks would not do: a signal that comes while XLA computes is raised in JAX's
    wrapper, before they start. So the handler looks on the stack for that wrapper, whose source is
    one of `callback_files`. The wrapper's calling frame is the one that will get XLA's error.
    The handler gives that frame a trace function, which raises `KeyboardInterrupt` when it resumes.
    """

    def __init__(self, callback_files: Collection[str]) -> None:
        self._callback_files = callback_files

    def install(self) -> None:
        """Replaces Python's default handler, and leaves a user's own alone.

        It is cheap enough to call for each solve, since IPython restores the default before a cell.
        """
        if _signal.getsignal(_signal.SIGINT) is _signal.default_int_handler and _on_main_thread():
            signal.signal(signal.SIGINT, self)

    def __call__(self, number: int, frame: FrameType | None) -> NoReturn:
        caller = None  # Of the outermost callback on the stack, if there is one.
        while frame is not None:
            if frame.f_code.co_filename in self._callback_files:
                caller = frame.f_back
            frame = frame.f_back
        if caller is not None:
            # What a trace function raises replaces XLA's error, and ends the tracing. Python
            # calls a frame's trace function only while a global one is set too.
            caller.f_trace, caller.f_trace_opcodes = _interrupt, True
            sys.settrace(lambda *_: None)
        raise KeyboardInterrupt


def _interrupt(frame: FrameType, event: str, argument: Any) -> NoReturn:
    """The trace function, which raises as soon as its frame runs again."""
    frame.f_trace_opcodes = False
    raise KeyboardInterrupt from None


def passing_on_interrupts(
    prepare: Callable[[], Callable[[], Value]], was_interrupted: Callable[[Value], bool]
) -> Value:
    """Runs a solver that handles SIGINT itself, and sends on any signal that it takes.

    `prepare()` sets the solver up and returns the call that solves, and `was_interrupted` says
    whether that call's result is due to a signal. If so, the process's own handler gets the signal.
    Unless that ends this call we solve again, because the program may still read the results of a
    call that JAX dispatched asynchronously.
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


class _RunningSolvers:
    """The threads that are now inside a solver that handles SIGINT itself.

    Each such solver saves the handler that it finds and restores it on return, so two that overlap
    can leave one of theirs in place for good. We therefore save the process's handler when the
    first starts, and restore it when the last ends.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._threads: set[int] = set()
        self._process_handler = (ctypes.c_size_t * _SIGACTION_WORDS)()
        # Whether a signal is yet to be sent on. One Ctrl-C may stop several solvers.
        self.interrupted = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Surrounds one solver's call. The last thread to leave sends on a pending signal."""
        try:
            with self._changed:
                self.wait_until_passed_on()
                if not self._threads:
                    _sigaction(None, self._process_handler)
                self._threads.add(threading.get_ident())
            yield
        finally:
            with self._changed:
                is_last = self._threads == {threading.get_ident()}
                self._threads.discard(threading.get_ident())
                if is_last:
                    self._changed.notify_all()
                    interrupted, self.interrupted = self.interrupted, False
                    _sigaction(self._process_handler, None)
                    if interrupted:
                        _signal_main_thread()

    def wait_until_passed_on(self) -> None:
        """Blocks while a signal is pending, so that no new solver can take it."""
        with self._changed:
            self._changed.wait_for(lambda: not (self.interrupted and self._threads))

    def reset_after_fork(self) -> None:
        """Restores the handler in a child process, which lacks the threads that would do so."""
        if self._threads:
            _sigaction(self._process_handler, None)
        self._changed, self._threads, self.interrupted = threading.Condition(), set(), False


_solvers = _RunningSolvers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_solvers.reset_after_fork)


def _sigaction(new: Any, old: Any) -> None:
    """Saves SIGINT's handler in `old` and installs `new`, by the C library. Either may be None.

    Python's `signal` cannot see a solver's handler, and can set one only on the main thread.
    """
    if _LIBC is not None:
        _LIBC.sigaction(signal.SIGINT, new, old)


def _signal_main_thread() -> None:
    """Sends SIGINT to the main thread, where Python runs its handlers."""
    if _on_main_thread() or os.name != "posix":
        signal.raise_signal(signal.SIGINT)
    else:  # If the main thread is waiting, only a signal sent to that very thread wakes it.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        time.sleep(_DELIVERY_SECONDS)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
