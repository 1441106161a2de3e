"""A warm start changes the time, not the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl

from benchmarks.problems import workloads
from jax_dqp import solve_qp
from jax_dqp._core.runtime.cache import clear_caches
from jax_dqp._general.solvers import handoff
from tests.problems import (
    assert_close,
    count_calls,
    integer_problem,
    planted,
    planted_sparse,
    solve_with_gradient,
)

VARIANTS = [
    {},
    {"solver": "piqp"},
    {"smoothing": 0.01},
    {"elastic": 0.8},
    {"elastic": 0.8, "smoothing": 0.01},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("make", [planted, planted_sparse])
def test_any_start_gives_the_cold_answer(make, options):
    P, q, *constraints = make().qp
    cold = solve_with_gradient(P, q, *constraints, **options)
    starts = [
        solve_qp(P, other, *constraints, throw=False, **options)
        for other in (q + 0.01, -5 * q, np.nan * q)
    ]
    for start in [*starts, jax.tree.map(jnp.zeros_like, starts[0]), cold[0].z, 1e30 * q]:
        assert_close(solve_with_gradient(P, q, *constraints, warm_start=start, **options), cold)


@pytest.mark.parametrize("options", VARIANTS[1:], ids=str)
@pytest.mark.parametrize("primal_only", [False, True])
def test_a_good_start_needs_no_solver(monkeypatch, options, primal_only):
    P, q, *constraints = planted_sparse().qp
    previous = solve_qp(P, q, *constraints, **options)
    calls = count_calls(monkeypatch, handoff, "run_solver")
    start = previous.z if primal_only else previous
    assert solve_qp(P, q + 1e-3, *constraints, warm_start=start, **options).ok
    assert not calls


def test_a_scan_carries_the_solution_and_keeps_the_ordering(monkeypatch):
    P, A, b, C, d, draw_q = workloads.chain(1000)
    qs = draw_q() + 0.01 * np.cumsum([draw_q() for _ in range(5)], axis=0)

    def rollout(qs, first):
        def step(previous, q):
            solution = solve_qp(P, q, A, b, C, d, warm_start=None if first is None else previous)
            return None if first is None else solution, (solution.z**2).sum()

        return jax.lax.scan(step, first, qs)[1].sum()

    cold = jax.block_until_ready(jax.value_and_grad(rollout)(qs, None))
    clear_caches()
    orderings = count_calls(monkeypatch, qdldl, "Solver")
    first = solve_qp(P, qs[0], A, b, C, d)
    solves = count_calls(monkeypatch, handoff, "run_solver")
    assert_close(jax.value_and_grad(rollout)(qs, first), cold)
    assert not solves and len(orderings) == 1


def test_under_vmap():
    P, A, b, C, d, draw_q = workloads.layer(10, 16)
    solve = jax.jit(
        jax.vmap(lambda q, start: solve_with_gradient(P, q, A, b, C, d, warm_start=start))
    )
    qs = draw_q()
    assert_close(solve(qs, solve(draw_q(), None)[0]), solve(qs, None))


def test_a_start_does_not_choose_among_many_solutions():
    face = np.zeros((2, 2)), -np.ones(2), None, None, np.ones((1, 2)), np.ones(1)
    cold = solve_qp(*face, lb=0.0)
    for q in ([-2.0, -1.0], [-1.0, -2.0]):
        corner = solve_qp(face[0], np.array(q), *face[2:], lb=0.0)
        assert_close(solve_qp(*face, lb=0.0, warm_start=corner), cold)


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
def test_a_start_does_not_choose_among_many_multipliers(solver):
    solve = jax.jit(lambda qp, box, start: solve_qp(*qp, **box, solver=solver, warm_start=start))
    for seed in range(20):
        qp, box, _ = integer_problem(seed, decades=0)
        cold = solve(qp, box, None)
        for start in (cold, solve(qp._replace(q=-qp.q), box, None)):
            assert_close(solve(qp, box, start), cold)


def test_a_start_has_no_gradient():
    qp = planted().qp
    assert not jax.grad(lambda z: solve_qp(*qp, warm_start=z).z.sum())(jnp.ones(6)).any()
