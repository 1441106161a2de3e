"""Input past a limit on memory is refused with its size, and dense input needs a few copies."""

import tracemalloc

import jax
import numpy as np
import pytest

from benchmarks.problems import fields
from jax_dqp import QPError, Status, clear_caches, solve_qp
from jax_dqp._general.linalg import krylov
from jax_dqp._general.solvers import handoff
from tests.problems import assert_close, count_calls

REFUSAL = r"SOLVER_ERROR.*of 4,096 rows, which would take \d+ MB.*limit is 2 MB.*JAX_DQP_FACTOR_MB"


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setenv("JAX_DQP_FACTOR_MB", "2")


def peak_bytes(function):
    """On the host. The first call compiles, and its caches are then cleared."""
    jax.block_until_ready(function())
    clear_caches()
    tracemalloc.start()
    try:
        return jax.block_until_ready(function()), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("solver", ["piqp", "clarabel", "osqp"])
def test_a_named_solver_is_not_started_past_the_limit(solver, low_limit, monkeypatch):
    qp, calls = fields.obstacle(16**3, 0), count_calls(monkeypatch, handoff, "run_solver")
    with pytest.raises(QPError, match=REFUSAL):
        solve_qp(**qp, solver=solver)
    assert not calls
    iterated = solve_qp(**qp)
    monkeypatch.setenv("JAX_DQP_FACTOR_MB", "200")
    assert_close(solve_qp(**qp, solver=solver).z, iterated.z, 1e-12)


def test_a_named_linear_solver_is_refused_too(low_limit):
    with pytest.raises(QPError, match="JAX_DQP_FACTOR_MB"):
        solve_qp(**fields.obstacle(16**3, 0), linear_solver="superlu")


def test_where_iterations_stall_the_default_gives_the_size(low_limit):
    qp = fields.plate(64**2, 0)
    with pytest.raises(QPError, match=REFUSAL):
        solve_qp(**qp | {"P": qp["P"] @ qp["P"]})


@pytest.mark.parametrize("throw", [True, False])
def test_a_derivative_that_does_not_converge_is_reported(throw, low_limit, monkeypatch):
    qp = fields.obstacle(16**3, 0)
    z, pull_back = jax.vjp(lambda q: solve_qp(**qp | {"q": q}, throw=throw).z, qp["q"])
    z.block_until_ready()
    monkeypatch.setattr(krylov, "cg", lambda *_, **__: None)
    if throw:
        with pytest.raises(Exception, match=r"derivative of solve_qp failed.*JAX_DQP_FACTOR_MB"):
            jax.block_until_ready(pull_back(z))
    else:
        assert np.isnan(pull_back(z)[0]).all()


def test_a_refused_example_does_not_stop_its_batch(low_limit):
    P = fields.mass(16**3, 0)["P"]
    loads = np.array([[1.0], [-1.0]]) + np.sin(np.arange(16**3))
    found = jax.vmap(lambda q: solve_qp(P, q, lb=0.0, throw=False).status)(loads)
    assert found.tolist() == [Status.SOLVED, Status.UNBOUNDED]


def test_huge_dense_input_is_refused_while_tracing(monkeypatch):
    P, q = (jax.ShapeDtypeStruct(shape, float) for shape in [(15_000, 15_000), (15_000,)])
    with pytest.raises(ValueError, match=r"P of shape \(15000, 15000\).*1,800 MB.*BCOO"):
        jax.eval_shape(solve_qp, P, q)
    monkeypatch.setenv("JAX_DQP_DENSE_MB", "2000")
    assert jax.eval_shape(solve_qp, P, q).z.shape == (15_000,)


def test_a_dense_P_takes_a_few_copies(monkeypatch):
    """The inverse of I + 0.1·11' is known, and no bound is active."""
    monkeypatch.setattr("jax_dqp._general.linalg.residual._BLOCK_ENTRIES", 20_000)
    n = 800
    P, q = np.eye(n) + 0.1, np.sin(np.arange(n))
    z, peak = peak_bytes(lambda: solve_qp(P, q, lb=-2.0).z)
    assert_close(z, q.sum() / (10 + n) - q, 1e-11)
    assert peak < 12 * P.nbytes


def test_many_dense_rows_do_not_make_a_square_matrix():
    rng = np.random.default_rng(0)
    C, q = rng.standard_normal((6000, 10)), rng.standard_normal(10)
    solution, peak = peak_bytes(lambda: solve_qp(1.0, q, C=C, d=1.0, smoothing=1e-4))
    assert_close(1e4 * solution.mu * (1 - C @ solution.z), np.ones(6000), 1e-6)
    assert_close(solution.z, -q - C.T @ solution.mu, 1e-9)
    assert peak < 8 * 6000**2 / 4
