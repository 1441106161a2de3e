"""Sizes and batches that take their own way through the fast path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_dqp import solve_qp
from jax_dqp._crossing import callbacks
from jax_dqp._fast.daqp import solver as daqp_host
from jax_dqp._fast.prepare import stacks
from tests.fast.paths import FAST, count_fallbacks
from tests.problems import (
    assert_close,
    count_calls,
    perturbed,
    planted,
    reference_gradient,
    solve_with_gradient,
)


@pytest.mark.parametrize(
    "sizes",
    [
        {"n": 40, "p": 5, "m": 20, "active": 8},  # Examples that share P factorise their rows.
        {"n": 220, "p": 30, "m": 60, "active": 25},  # LAPACK eliminates the equalities.
    ],
    ids=str,
)
@pytest.mark.parametrize("solver", FAST)
def test_a_batch_that_shares_its_matrices(monkeypatch, sizes, solver):
    problem = planted(**sizes)
    P, q, A, b, C, d = problem.qp
    shifts = np.random.default_rng(0).standard_normal((3, sizes["n"]))

    def shifted(shift):
        return solve_with_gradient(
            P, q - P @ shift, A, b + A @ shift, C, d + C @ shift, solver=solver
        )

    fallbacks = count_fallbacks(monkeypatch)
    solutions, gradients = jax.jit(jax.vmap(shifted))(shifts)
    assert_close(solutions.z, problem.z + shifts)
    assert_close(gradients, np.tile(reference_gradient(problem), (3, 1)))
    assert fallbacks() == (0, 0)


@pytest.mark.parametrize("members", [3, 11])
def test_chunks_of_a_nested_batch(monkeypatch, members):
    monkeypatch.setattr(stacks, "_CHUNK_ENTRIES", 64)
    P, q, A, b, C, d = planted(n=5).qp
    Ps, qs = P * np.array([1.0, 1.5, 2.0])[:, None, None], perturbed(q, members)

    def nested(**options):
        def layer(P, q):
            return solve_with_gradient(P, q, A, b, C, d, **options)

        return jax.jit(jax.vmap(jax.vmap(layer, (0, None)), (None, 0)))(Ps, qs)

    expected = jax.device_get(nested(linear_solver="lapack"))
    fallbacks = count_fallbacks(monkeypatch)
    assert_close(nested(), expected)
    assert fallbacks() == (0, 0)


@pytest.mark.parametrize("solver", FAST)
def test_any_warm_start_gives_the_cold_answer(monkeypatch, solver):
    problem = planted(n=20, p=3, m=30, active=7)
    guesses = np.stack([problem.z, perturbed(problem.z), np.zeros(20), np.full(20, np.nan)])
    fallbacks = count_fallbacks(monkeypatch)
    daqp_calls = count_calls(monkeypatch, daqp_host, "_by_model")
    found = jax.jit(jax.vmap(lambda z: solve_qp(*problem.qp, warm_start=z, solver=solver)))(guesses)
    assert_close((found.z, found.mu), (np.tile(problem.z, (4, 1)), np.tile(problem.mu, (4, 1))))
    assert fallbacks() == (0, 0)
    if solver == "auto":  # The first guess is the solution, so DAQP starts from its active set.
        _, (*_, flags), *_ = daqp_calls[0]
        np.testing.assert_array_equal(flags[-30:] == daqp_host.ACTIVE, problem.active)


def test_without_buffer_callback(monkeypatch):
    monkeypatch.setattr(callbacks, "buffer_callback", None)
    problem = planted(n=11)
    step = jax.jit(lambda q: solve_with_gradient(problem.qp.P, q, *problem.qp[2:]))
    assert "buffer" not in step.lower(problem.qp.q).as_text()
    solution, gradient = step(problem.qp.q)
    assert_close((solution.z, gradient), (problem.z, reference_gradient(problem)))


@pytest.mark.parametrize("name", ["P", "A", "C", "sparse"])
def test_a_shared_matrixs_gradient_has_no_copy_for_each_example(name):
    n, count = 1000, 1024
    entries = np.indices((n, 50)).reshape(2, -1).T.astype(np.int32)

    def solve(matrix, x):
        if name == "sparse":
            matrix = jax.experimental.sparse.BCOO((matrix, entries), shape=(n, n))
        if name in ("P", "sparse"):
            return solve_qp(matrix, x, lb=0.0).z
        rows = {name: matrix, "b" if name == "A" else "d": jnp.ones(len(matrix))}
        return solve_qp(jnp.eye(n), x, **rows).z

    shape = {"P": (n, n), "sparse": (len(entries),)}.get(name, (n // 2, n))
    with jax.enable_x64(False):
        gradient = jax.grad(lambda M, xs: jnp.sum(jax.vmap(solve, (None, 0))(M, xs) ** 2))
        arguments = [jax.ShapeDtypeStruct(x, np.float32) for x in (shape, (count, n))]
        planned = jax.jit(gradient).lower(*arguments).compile().memory_analysis()
    assert planned.temp_size_in_bytes < count * np.prod(shape) * 4 / 4
