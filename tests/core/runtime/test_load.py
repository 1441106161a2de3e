"""Threads, long runs, and what a fresh process sees."""

import gc
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info

from benchmarks.problems import workloads
from jax_dqp import solve_qp
from tests.core.runtime.child import outcome_of
from tests.problems import assert_close, planted, planted_sparse, solve_with_gradient


@pytest.mark.parametrize(
    ("workload", "options"),
    [
        (workloads.random_dense(20), {}),
        (workloads.random_dense(20), {"solver": "gurobi"}),
        (workloads.random_dense(20), {"solver": "quadprog"}),
        (workloads.chain(1000), {"solver": "clarabel"}),
        (workloads.chain(20_000), {}),
    ],
    ids=["fast path", "gurobi", "quadprog", "clarabel", "large"],
)
def test_eight_threads_get_the_serial_answers(workload, options):
    P, A, b, C, d, draw_q = workload
    step = jax.jit(lambda q: solve_with_gradient(P, q, A, b, C, d, **options))
    qs = [draw_q() for _ in range(16)]
    serial = [jax.block_until_ready(step(q)) for q in qs]
    blas = threadpool_info()
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda q: jax.block_until_ready(step(q)), qs, timeout=120))
    assert_close(together, serial, 0.0)
    assert threadpool_info() == blas


@pytest.mark.parametrize(
    ("workload", "solver"), [(workloads.layer(100, 40), "auto"), (workloads.chain(1000), "osqp")]
)
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch, workload, solver):
    P, A, b, C, d, draw_q = workload
    qs = np.vstack([draw_q() for _ in range(4)])
    step = jax.jit(jax.vmap(lambda q: solve_with_gradient(P, q, A, b, C, d, solver=solver)))
    results = []
    for count in "13":
        monkeypatch.setenv("JAX_DQP_NUM_THREADS", count)
        results.append(jax.block_until_ready(step(qs)))
    assert_close(*results, 0.0)


def test_batches_are_solved_after_the_main_thread_has_ended_and_at_exit():
    assert outcome_of("after_the_main_thread") == [True] * 6


def test_a_bad_thread_setting_is_named(monkeypatch):
    monkeypatch.setenv("JAX_DQP_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="JAX_DQP_NUM_THREADS"):
        solve_qp([[1.0]], [1.0])


@pytest.mark.parametrize("make", [planted, planted_sparse])
def test_the_caches_stop_growing_when_the_matrices_keep_changing(make):
    P, q, A, b, C, d = make().qp
    P = workloads.to_jax(P)
    # The fast path caches nothing of a small problem, and a named linear solver avoids that path.
    options = {"linear_solver": "lapack"} if make is planted else {}
    step = jax.jit(lambda t: solve_with_gradient(P * (1 + 1e-5 * t), q, A, b, C, d, **options)[1])

    def memory_after(steps):
        for t in steps:
            step(t).block_until_ready()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    step(0)
    tracemalloc.start()
    try:
        filled, later = memory_after(range(100)), memory_after(range(100, 200))
    finally:
        tracemalloc.stop()
    assert later < filled + 50_000  # One step's entries take 15 kB or more.


def run_fresh(code):
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_importing_changes_no_setting_and_loads_no_optional_solver():
    run_fresh(
        """
import sys, jax
before = dict(jax.config.values)
import jax_dqp
assert all(jax.config.values[name] == value for name, value in before.items())
jax_dqp.solve_qp([[1.0]], [1.0], lb=0.0)
assert not {"qpsolvers", "gurobipy", "matplotlib"} & set(sys.modules)
"""
    )


def test_the_enable_x64_context_reaches_an_asynchronous_callback():
    run_fresh(
        """
import jax, jax.numpy as jnp, jax_dqp
with jax.enable_x64(True):
    def loss(q, big):
        return jnp.sum(jax_dqp.solve_qp(jnp.eye(2), q + (big @ big).sum()).z ** 2) / 2
    q = jnp.array([1 + 1e-12, 2.0])
    gradient = jax.jit(jax.grad(loss))(q, jnp.zeros((500, 500)))
    assert gradient.dtype == "float64" and abs(gradient - q).max() < 1e-15
"""
    )
