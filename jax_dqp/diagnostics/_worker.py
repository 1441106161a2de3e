"""Takes the measurements of `profile_solvers` in a child process, which can be stopped.

A solver may hang or crash in compiled code, where Python cannot interrupt it. `Worker` is the
parent's side and `serve` is the child's. They exchange pickles over the child's standard streams:

1. The parent sends a `_Request`.
2. The child compiles, and then sends None as each timed solve starts. Each None restarts the
   parent's time limit, so the limit covers one solve. Start-up and compilation have none.
3. The child sends the `Run`, and waits for the next request.
"""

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
from jax_dqp.diagnostics._concrete import ConcreteCall
from jax_dqp.diagnostics._solution import report_on

# A solve is timed this many times, or until the timings add up to this many seconds, and the best
# counts. Fewer repeats leave more noise in the times, and more make a profile slow.
_REPEATS = 5
_REPEAT_SECONDS = 0.5


class _Request(NamedTuple):
    call: ConcreteCall
    solver: str
    tol: float


class Run(NamedTuple):
    """One solver at one tolerance. A figure that could not be measured is NaN."""

    solver: str
    tol: float
    status: str  # The name of a `Status`, "TIME_LIMIT" or "REFUSED".
    forward_ms: float = np.nan
    backward_ms: float = np.nan
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    duality_gap: float = np.nan
    accurate: bool = False  # Whether the solution passes `check_solution`.
    note: str = ""  # Why the run was stopped or refused.

    @property
    def has_solution(self) -> bool:
        return not np.isnan(self.duality_gap)


class Worker:
    """Owns the child process, which it starts when needed, and again after a stop or a crash."""

    def __init__(self, call: ConcreteCall) -> None:
        self._call = call
        self._process: subprocess.Popen[bytes] | None = None

    def measure(self, solver: str, tol: float, time_limit: float) -> Run:
        """Times one solver. `time_limit` is the seconds allowed for a solve with its gradient."""
        if self._process is None:
            # We avoid multiprocessing, whose child would import the user's script again.
            code = f"from {__name__} import serve; serve()"
            environment = {
                **os.environ,
                "PYTHONPATH": os.pathsep.join(sys.path),
                "JAX_PLATFORMS": "cpu",  # The parent may hold all of an accelerator's memory.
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
        # A read from a pipe has no time limit, so a thread reads while this one waits for it.
        with ThreadPoolExecutor(1) as reader:
            try:
                pickle.dump(_Request(self._call, solver, tol), requests)
                requests.flush()
                reply = pickle.load(replies)
                while reply is None:  # A timed solve has just started.
                    reply = reader.submit(pickle.load, replies).result(time_limit)
                return reply
            except TimeoutError:
                self.close()
                return Run(solver, tol, "TIME_LIMIT", note=f"stopped after {time_limit:g} s")
            except (EOFError, OSError):
                self.close()
                return Run(solver, tol, Status.SOLVER_ERROR.name, note="its process crashed")
            except BaseException:  # Such as Ctrl-C. The reader ends only once the child has.
                self.close()
                raise

    def close(self) -> None:
        """Kills the child, if there is one, closes its pipes and waits for it."""
        if self._process is not None:
            process, self._process = self._process, None
            # Leaving a `Popen` closes its pipes and waits. Flushing one to a dead child may fail.
            with contextlib.suppress(OSError), process:
                process.kill()


def serve() -> None:
    """The child's main loop, which answers requests until its input ends."""
    # Solvers may print. So the replies get a copy of standard output, which itself is redirected.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def send(reply: Run | None) -> None:
        pickle.dump(reply, replies)
        replies.flush()

    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        call, solver, tol = pickle.load(sys.stdin.buffer)
        jax.config.update("jax_enable_x64", call.dtype.itemsize == 8)
        options = {**call.options, "solver": solver, "tol": tol}
        try:
            send(_measure(call._replace(options=options), send))
        except ValueError as error:  # Such as a problem too large for a dense solver.
            send(Run(solver, tol, "REFUSED", note=str(error)))
        except Exception as error:  # Otherwise the parent would see only a crash.
            send(Run(solver, tol, Status.SOLVER_ERROR.name, note=repr(error)))


def _measure(call: ConcreteCall, send: Callable[[None], None]) -> Run:
    """Times the forward and the backward pass apart, for the loss w·z with fixed weights w."""

    def loss(arrays: dict[str, jax.Array]) -> Any:
        solution = call.solve(arrays, throw=False)
        return solution.z @ np.cos(np.arange(call.layout.n), dtype=solution.z.dtype), solution

    def forward(arrays: dict[str, jax.Array]) -> Any:
        """The arguments of `backward`, and the solution."""
        value, pullback, solution = jax.vjp(loss, arrays, has_aux=True)
        return (pullback, jax.numpy.ones_like(value)), solution

    def backward(pullback: Callable[[jax.Array], Any], cotangent: jax.Array) -> Any:
        return pullback(cotangent)

    # Both are compiled without being run, so that no solve escapes the time limit.
    arrays = call.arrays_in_dtype()
    lowered = jax.jit(forward).lower(arrays)
    saved_shapes, _ = lowered.out_info
    solve, differentiate = lowered.compile(), jax.jit(backward).lower(*saved_shapes).compile()
    seconds: list[tuple[float, float]] = []  # Forward and backward, for each repeat.
    while len(seconds) < _REPEATS and np.sum(seconds) < _REPEAT_SECONDS:
        send(None)
        clear_caches()  # Otherwise this solve would reuse the factors of the one before.
        start = time.perf_counter()
        saved, solution = jax.block_until_ready(solve(arrays))
        middle = time.perf_counter()
        jax.block_until_ready(differentiate(*saved))
        seconds.append((middle - start, time.perf_counter() - middle))
    forward_ms, backward_ms = (1e3 * np.min(seconds, axis=0)).tolist()
    return Run(
        solver=call.options["solver"],
        tol=call.options["tol"],
        status=Status(int(solution.status)).name,
        forward_ms=forward_ms,
        backward_ms=backward_ms,
        primal_residual=float(solution.primal_residual),
        dual_residual=float(solution.dual_residual),
        duality_gap=float(solution.duality_gap),
        accurate=report_on(call, solution).ok,
    )
