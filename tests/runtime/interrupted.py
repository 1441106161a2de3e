"""Sends itself SIGINT during training loops, and prints how each ended. See test_signals.py."""

import itertools
import json
import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import workloads
from jax_dqp import available_solvers, solve_qp

STEPS = 30  # After the signal.


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


def ending(step, delay):
    """Of a loop that gets the signal after `delay` seconds."""
    timer = threading.Timer(delay, interrupt)
    try:
        timer.start()
        while timer.is_alive():
            jax.block_until_ready(step())
        for _ in range(STEPS):
            jax.block_until_ready(step())
    except BaseException as error:
        return type(error).__name__
    return "ran on"


def gradient(workload, batch=1, **options):
    P, A, b, C, d, draw_q = workload
    qs = np.vstack([draw_q() for _ in range(batch)])
    slope = jax.jit(jax.vmap(jax.grad(lambda q: solve_qp(P, q, A, b, C, d, **options).z[0])))
    return lambda: slope(qs)


def loops():
    small = workloads.random_dense(20)
    for solver in ["auto", *available_solvers()]:
        yield solver, gradient(small, solver=solver)
    yield "threaded osqp", gradient(workloads.chain(500), batch=4, solver="osqp")
    # Most signals then come while XLA computes, and are raised before our callback starts.
    network = jax.jit(lambda W: solve_qp(jnp.eye(2), (W @ W @ W)[0, :2], lb=0.0).z)
    yield "after a network", lambda W=jnp.ones((400, 400)): network(W)  # noqa: B008
    yield "eager", lambda: solve_qp([[1.0]], [1.0], lb=0.0, solver="piqp")


def with_own_handler(step):
    """A handler that does not raise is called once, stays, and leaves the result alone."""
    calls, expected = [], step()

    def handler(*_):
        calls.append(None)

    signal.signal(signal.SIGINT, handler)
    same = []
    end = ending(lambda: same.append(np.allclose(step(), expected, atol=1e-5)), 0.02)
    return [end, len(calls), all(same), signal.getsignal(signal.SIGINT) is handler]


def endless_osqp():
    """It cannot meet this tolerance, so only the signal ends the solve."""
    P, A, b, C, d, draw_q = workloads.chain(500)
    settings = {"eps_abs": 1e-300, "eps_rel": 1e-300, "max_iter": 2**31 - 1, "adaptive_rho": 0}
    solve = jax.jit(lambda q: solve_qp(P, q, A, b, C, d, solver="osqp", solver_options=settings))
    q = draw_q().ravel()
    compiled = solve.lower(q).compile()
    return ending(lambda: compiled(q), 0.3)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    report, steps = {}, dict(loops())
    for (name, step), delay in itertools.product(steps.items(), (0.011, 0.017, 0.029)):
        signal.signal(signal.SIGINT, signal.default_int_handler)  # As IPython does for each cell.
        jax.block_until_ready(step())
        report.setdefault(name, []).append(ending(step, delay))
    report["endless osqp"] = [endless_osqp()]
    own = with_own_handler(steps["threaded osqp"])
    print("\n" + json.dumps([report, own, sys.gettrace() is None]))
