"""Gets Ctrl-C past the two things that swallow it: XLA's callbacks, and some solvers."""

import _imp
import _signal  # `signal.getsignal` without the enum, which would take microseconds.
import _thread
import contextlib
import contextvars
import ctypes
import functools
import os
import signal
import sys
import threading
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from types import FrameType
from typing import Any, NoReturn, TypeVar

Value = TypeVar("Value")

_SIGACTION_WORDS = 64  # Room for any platform's `struct sigaction`. The handler comes first.
_PAUSE = {False: 1.0, True: 0.02}  # Seconds, by whether a solver has yet to stop.
# Python or JAX calls these, and drops or rewraps what they raise, so an interrupt waits.
_SWALLOWING = ("__del__", "__eq__", "__hash__", "_xla_gc_callback")
_MOST_DELAYS = 20


class InterruptRelay:
    """Python's own SIGINT handler, except that its exception also gets out of a callback.

    XLA turns whatever a callback raises into an error of its own. A `try` in our callbacks would
    not do: a signal that comes while XLA computes is raised in JAX's wrapper, before they start.
    """

    def __init__(self, callback_files: Collection[str]) -> None:
        self._callback_files = callback_files
        self._delays = 0

    def install(self) -> None:
        """Only in place of Python's default. IPython puts that back before each cell."""
        if (
            _signal.getsignal(_signal.SIGINT) is _signal.default_int_handler
            and threading.current_thread() is threading.main_thread()
        ):
            signal.signal(signal.SIGINT, self)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        caller, swallowed = None, False
        while frame is not None:
            file, name = frame.f_code.co_filename, frame.f_code.co_name
            swallowed |= name in _SWALLOWING or file == weakref.__file__
            frame = frame.f_back
            caller = frame if file in self._callback_files else caller
        self._delays = self._delays + 1 if swallowed and self._delays < _MOST_DELAYS else 0
        if self._delays:
            _thread.start_new_thread(_thread.interrupt_main, ())  # Runs when we yield the GIL.
            return
        if caller is not None:
            # What a trace function raises replaces XLA's error, and ends the tracing.
            caller.f_trace, caller.f_trace_opcodes = _interrupt, True
            sys.settrace(lambda *_: None)
        raise KeyboardInterrupt


def _interrupt(frame: FrameType, event: str, argument: Any) -> NoReturn:
    frame.f_trace_opcodes = False
    raise KeyboardInterrupt from None


def passing_on_interrupts(
    solve: Callable[[], Value], was_interrupted: Callable[[Value], bool]
) -> Value:
    """For a solver that takes SIGINT for itself while it runs.

    The process's own handler gets the signal afterwards. If that does not raise, we solve again.
    """

    def attempt() -> tuple[Value, bool]:
        with _loan.lent():
            result = solve()
            interrupted = was_interrupted(result)
            _loan.missed |= interrupted
        return result, interrupted

    while True:
        result, interrupted = in_threads([attempt], 1)[0] if _can_listen() else attempt()
        if not interrupted:
            return result
        # The handler runs on the main thread, which may be inside XLA and waiting for us.
        handler = _signal.getsignal(_signal.SIGINT)
        will_raise = handler is _signal.default_int_handler or isinstance(handler, InterruptRelay)
        if will_raise and threading.current_thread() is not threading.main_thread():
            raise KeyboardInterrupt


def in_threads(jobs: Sequence[Callable[[], Value]], workers: int) -> list[Value]:
    """Runs the jobs, while this thread takes SIGINT before a solver's handler can.

    SCS forgets a signal that comes during its setup or its last iterations, and OSQP one that
    comes as another solve starts.
    """
    ready, listens = threading.Event(), _can_listen()

    def stand_by() -> None:
        if listens:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            ready.wait()
            os.sched_yield()  # On a busy machine we may have displaced the listener.

    pool = ThreadPoolExecutor(workers, initializer=stand_by)
    try:
        futures = [pool.submit(contextvars.copy_context().run, job) for job in jobs]
        if listens:
            _listen(futures, ready)
        return [future.result() for future in futures]
    finally:
        ready.set()
        pool.shutdown(cancel_futures=True)


def _can_listen() -> bool:
    if _imp.lock_held():  # An interrupted import can leave it so, and solvers import as they run.
        return False
    on_main = threading.current_thread() is threading.main_thread()
    return on_main and sys.platform == "linux" and callable(_signal.getsignal(_signal.SIGINT))


def _listen(futures: Sequence[Future[Any]], ready: threading.Event) -> None:
    main, wake = threading.get_ident(), signal.SIGURG  # A late one is ignored by default.

    def finished() -> bool:
        return all(future.done() for future in reversed(futures))

    def on_done(_: Any) -> None:
        if finished():
            signal.pthread_kill(main, wake)

    for future in futures:
        future.add_done_callback(on_done)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, wake])
        ready.set()
        while not finished():
            received = signal.sigtimedwait([signal.SIGINT, wake], _PAUSE[_loan.missed])
            _loan.hurry(received is not None and received.si_signo == signal.SIGINT)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class _Loan:
    """While solvers hold SIGINT. Overlapping ones would restore each other's handler."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._holders: set[int] = set()
        self._original: Any = None
        self.missed = False  # The last holder passes it on, once.

    @contextlib.contextmanager
    def lent(self) -> Iterator[None]:
        try:
            with self._changed:
                self._changed.wait_for(lambda: not (self.missed and self._holders))
                if not self._holders:
                    self._original = _sigaction(None)
                self._holders.add(threading.get_ident())
            yield
        finally:
            with self._changed:
                self._holders.discard(threading.get_ident())
                if not self._holders:
                    self._changed.notify_all()
                    _sigaction(self._original)
                    self._pass_on()

    def hurry(self, interrupted: bool) -> None:
        """After a SIGINT, tells the running solvers of it, or else the process's handler."""
        with self._changed:
            self.missed |= interrupted
            if not self._holders:
                self._pass_on()
            elif self.missed:
                handler = _sigaction(None)[0]
                if handler not in (self._original[0], signal.SIG_DFL, signal.SIG_IGN):
                    ctypes.CFUNCTYPE(None, ctypes.c_int)(handler)(signal.SIGINT)

    def _pass_on(self) -> None:
        missed, self.missed = self.missed, False
        if missed and callable(_signal.getsignal(_signal.SIGINT)):
            _thread.interrupt_main()  # A real signal could meet the next solver's handler.
        elif missed:
            signal.raise_signal(signal.SIGINT)


_loan = _Loan()


def _sigaction(new: Any) -> Any:
    """SIGINT's action as the system has it, which Python's `signal` cannot see. None only reads."""
    old = (ctypes.c_size_t * _SIGACTION_WORDS)()
    if os.name == "posix":
        _libc().sigaction(signal.SIGINT, new, old)
    return old


@functools.cache
def _libc() -> Any:
    return ctypes.PyDLL(None)
