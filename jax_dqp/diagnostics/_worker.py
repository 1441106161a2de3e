"""Times solves in a child process, so that a solver that hangs or crashes can be stopped."""

import contextlib
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_dqp._core.runtime.cache import clear_caches
from jax_dqp._status import Status
from jax_dqp.diagnostics._concrete import Concrete
from jax_dqp.diagnostics._solution import report_on

_REPEATS = 5
_REPEAT_SECONDS = 0.5


class Run(NamedTuple):
    solver: str
    tol: float
    status: str  # The name of a `Status`, "TIME_LIMIT" or "REFUSED".
    forward_ms: float = np.nan
    backward_ms: float = np.nan
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    duality_gap: float = np.nan
    accurate: bool = False  # It passes `check_solution`.
    note: str = ""


class Worker:
    """Starts the process when it is needed, and again after it was stopped."""

    def __init__(self, call: Concrete) -> None:
        self._call = call
        self._process: subprocess.Popen[bytes] | None = None

    def measure(self, solver: str, tol: float, time_limit: float) -> Run:
        """`time_limit` applies to one solve with its gradient, and not to compilation."""
        if self._process is None:
            # Not multiprocessing: it would run the caller's script again.
            code = f"from {__name__} import serve; serve()"
            environment = {
                **os.environ,
                "PYTHONPATH": os.pathsep.join(sys.path),
                "JAX_PLATFORMS": "cpu",
            }
            self._process = subprocess.Popen(
                [sys.executable, "-c", code],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
            )
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        with ThreadPoolExecutor(1) as reader:
            try:
                pickle.dump((self._call, solver, tol), requests)
                requests.flush()
                reply = pickle.load(replies)
                while reply is None:  # It says so each time that it starts a solve.
                    reply = reader.submit(pickle.load, replies).result(time_limit)
                return reply
            except TimeoutError:
                self.close()
                return Run(solver, tol, "TIME_LIMIT", note=f"stopped after {time_limit:g} s")
            except (EOFError, OSError):
                self.close()
                return Run(solver, tol, Status.SOLVER_ERROR.name, note="its process crashed")
            except BaseException:  # An interrupt: the reader waits until the process is gone.
                self.close()
                raise

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            with contextlib.suppress(OSError), self._process:
                self._process = None


def serve() -> None:
    # Solvers may print, so replies get a descriptor of their own.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def send(reply: Run | None) -> None:
        pickle.dump(reply, replies)
        replies.flush()

    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        call, solver, tol = pickle.load(sys.stdin.buffer)
        jax.config.update("jax_enable_x64", call.dtype.itemsize == 8)
        try:
            send(
                _measure(
                    call._replace(options={**call.options, "solver": solver, "tol": tol}), send
                )
            )
        except ValueError as error:  # Such as a problem too large for a dense solver.
            send(Run(solver, tol, "REFUSED", note=str(error)))


def _measure(call: Concrete, send: Callable[[None], None]) -> Run:
    def loss(arrays: dict[str, jax.Array]) -> Any:
        solution = call.solve(arrays, throw=False)
        return solution.z @ np.cos(np.arange(call.layout.n), dtype=solution.z.dtype), solution

    def forward(arrays: dict[str, jax.Array]) -> Any:
        value, pullback, solution = jax.vjp(loss, arrays, has_aux=True)
        return (pullback, jax.numpy.ones_like(value)), solution

    arrays = call.typed_arrays()
    lowered = jax.jit(forward).lower(arrays)
    solve = lowered.compile()
    differentiate = (
        jax.jit(lambda pullback, one: pullback(one)).lower(*lowered.out_info[0]).compile()
    )
    times: list[tuple[float, float]] = []
    while len(times) < _REPEATS and np.sum(times) < _REPEAT_SECONDS:
        send(None)
        clear_caches()  # Or a solver would inherit the factorisation of the one before.
        start = time.perf_counter()
        saved, solution = jax.block_until_ready(solve(arrays))
        middle = time.perf_counter()
        jax.block_until_ready(differentiate(*saved))
        times.append((middle - start, time.perf_counter() - middle))
    residuals = solution.primal_residual, solution.dual_residual, solution.duality_gap
    return Run(
        call.options["solver"],
        call.options["tol"],
        Status(int(solution.status)).name,
        *(1e3 * np.min(times, axis=0)).tolist(),
        *map(float, residuals),  # type: ignore[arg-type]
    )._replace(accurate=report_on(call, solution).ok)
