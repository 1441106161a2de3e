"""What needs a process of its own: signals that it sends itself, forks, and shutdown."""

import atexit
import contextlib
import json
import os
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.problems import workloads
from jax_dqp import available_solvers, solve_qp

STEPS = 30  # After the signal.
UNREACHABLE = {"eps_abs": 1e-300, "eps_rel": 1e-300}
ENDLESS = {
    "osqp": {**UNREACHABLE, "max_iter": 2**31 - 1, "adaptive_rho": 0},
    "scs": {**UNREACHABLE, "max_iters": 2**31 - 1},
}
# These have SIGINT from their start to their end, and look at it only in between.
MAY_MISS_A_PRESS = ("osqp", "scs", "gurobi", "ecos", "threaded osqp")


def report(outcome):
    print("\noutcome:" + json.dumps(outcome), flush=True)


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


def ending(step, delay, steps=STEPS):
    """Of a loop that gets the signal after `delay` seconds."""
    timer = threading.Timer(delay, interrupt)
    try:
        timer.start()
        while timer.is_alive():
            jax.block_until_ready(step())
        for _ in range(steps):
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


def training_loops():
    endings = {}
    for name, step in loops():
        for delay in (0.011, 0.017, 0.029):
            signal.signal(signal.SIGINT, signal.default_int_handler)  # As IPython does for a cell.
            jax.block_until_ready(step())
            presses = (ending(step, delay) for _ in range(5 if name in MAY_MISS_A_PRESS else 1))
            end = next((end for end in presses if end != "ran on"), "ran on")
            endings.setdefault(name, []).append(end)
    report([endings, sys.gettrace() is None])


def solves(solver, settings, batch=1):
    """A compiled function of no arguments."""
    P, A, b, C, d, draw_q = workloads.chain(500)
    options = {"solver": solver, "solver_options": settings, "throw": False}
    solve = jax.jit(jax.vmap(lambda q: solve_qp(P, q, A, b, C, d, **options).z))
    qs = np.vstack([draw_q() for _ in range(batch)])
    compiled = solve.lower(qs).compile()
    return lambda: compiled(qs)


def endless_solves():
    """Only the signal ends these, and only if their callback is on the main thread."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    cases = [(x, 1) for x in ENDLESS if x in available_solvers()] + [("osqp", 2), ("osqp", 4)]
    report([ending(solves(x, ENDLESS[x], batch), 1.5) for x, batch in cases])


def long_osqp(batch=1):
    """Nearly all its time is spent where OSQP looks for a signal."""
    return solves("osqp", {**ENDLESS["osqp"], "max_iter": 20_000}, batch)


def own_handler():
    """A handler that does not raise is called once, stays, and leaves the result alone."""
    step, calls = long_osqp(batch=2), []
    expected = jax.block_until_ready(step())

    def handler(*_):
        calls.append(None)

    signal.signal(signal.SIGINT, handler)
    same = []
    end = ending(lambda: same.append(np.allclose(step(), expected, atol=1e-4)), 0.1, steps=1)
    during = len(calls)
    signal.raise_signal(signal.SIGINT)  # No solver has kept the signal.
    report([end, during, len(calls), all(same)])


def asynchronous_training():
    P, A, b, C, d, draw_q = workloads.chain(500)
    threads = set()
    options = {"solver": "osqp", "solver_options": {**ENDLESS["osqp"], "max_iter": 20_000}}

    def where(q):
        threads.add(threading.current_thread() is threading.main_thread())
        return q

    @jax.jit
    def update(q):
        z = solve_qp(P, jax.pure_callback(where, q, q), A, b, C, d, **options).z
        return q + 0.01 * z

    # A step whose argument is not ready yet runs on one of XLA's threads.
    network = jax.jit(lambda q, W: q + (W @ W @ W @ W).sum())
    q, W = jnp.asarray(draw_q().ravel()), jnp.zeros((600, 600))
    expected, outcomes = np.asarray(update(q)), []
    for _ in range(3):
        parameters = update(network(q, W))
        end = ending(lambda: time.sleep(0.05), 0.15)
        outcomes.append([end, np.allclose(parameters, expected, atol=1e-4)])
    report([outcomes, False in threads])


def waiting_main_thread():
    step = long_osqp()
    jax.block_until_ready(step())
    worker = threading.Thread(target=lambda: jax.block_until_ready(step()))
    worker.start()
    start = time.monotonic()
    end = ending(lambda: time.sleep(60), 0.1, steps=0)
    report([end, time.monotonic() - start < 60])
    worker.join()


def slow_finaliser():
    solve_qp([[1.0]], [1.0], lb=0.0)
    finished, dropped = [], []

    class Slow:
        def __del__(self):
            threading.Timer(0.1, interrupt).start()
            time.sleep(5)
            finished.append(None)

    sys.unraisablehook = lambda raised: dropped.append(raised.exc_type.__name__)
    with contextlib.suppress(KeyboardInterrupt):
        Slow()
    report([len(finished), dropped])


def after_the_main_thread():
    steps = [gradient(workloads.chain(500), batch, solver="osqp") for batch in (1, 2, 4)]
    expected, same = [np.asarray(step()) for step in steps], []

    def again():
        same.extend(np.array_equal(step(), x) for step, x in zip(steps, expected, strict=True))

    threading.Thread(target=lambda: (threading.main_thread().join(), again())).start()
    atexit.register(lambda: (again(), report(same)))


def fork_during_a_solve():
    def counts():
        return sorted({x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"})

    inside, forked = threading.Event(), threading.Event()

    def solver(P, q, *_, **__):
        inside.set()
        forked.wait()
        return -q

    threadpool_limits(3, "blas")
    before = counts()
    worker = threading.Thread(
        target=lambda: solve_qp(np.eye(200), np.ones(200), solver=solver).z.block_until_ready()
    )
    worker.start()
    inside.wait()
    during, child = counts(), os.fork()
    if not child:
        at_first = counts()
        threadpool_limits(2, "blas")
        report([before, during, at_first, counts()])
        os._exit(0)
    os.waitpid(child, 0)
    forked.set()
    worker.join()


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    globals()[sys.argv[1]]()
