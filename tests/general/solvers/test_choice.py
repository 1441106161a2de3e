"""Which solver runs by default, and how often a named one does."""

import numpy as np
import pytest

from benchmarks.problems import workloads
from jax_dqp import solve_qp
from jax_dqp._general.solvers import handoff
from tests.problems import assert_close, count_calls, solve_with_gradient


@pytest.mark.parametrize(
    ("family", "n", "expected"),
    [
        (workloads.simplex, 5000, "piqp"),
        (workloads.random_sparse, 450, None),
        (workloads.random_sparse, 2100, "osqp"),
        (workloads.grid_laplacian, 12**3, "projected gradients"),
    ],
)
def test_the_default_follows_the_fill(monkeypatch, family, n, expected):
    workload = family(n)
    P, A, b, C, d, draw_q = workload
    q, calls = draw_q(), count_calls(monkeypatch, handoff, "run_solver")
    solution, gradient = solve_with_gradient(P, q, A, b, C, d)
    assert (calls[0][0] if calls else None) == expected  # None: the rounds needed no solver.
    assert max(workloads.residuals(workload, q, solution.z, solution.lam, solution.mu)) < 1e-7
    named = solve_with_gradient(P, q, A, b, C, d, solver="clarabel", linear_solver="superlu")
    assert_close((solution.z, gradient), (named[0].z, named[1]), 1e-6)


def test_nearly_dense_factors_go_to_clarabel(monkeypatch):
    names = []

    def refuse(name, *_):
        names.append(name)
        raise RuntimeError("only the choice is of interest")

    monkeypatch.setattr(handoff, "run_solver", refuse)
    monkeypatch.setattr("jax_dqp._general.search.diagnose", lambda qp, _: (qp, True, 0.0))
    P, A, b, C, d, draw_q = workloads.random_sparse(4000)
    assert not solve_qp(P, draw_q(), A, b, C, d, throw=False).ok
    assert names[0] == "clarabel"


def test_a_start_among_many_solutions_costs_a_named_solver_one_solve(monkeypatch):
    face = np.zeros((2, 2)), -np.ones(2), None, None, np.ones((1, 2)), np.ones(1)
    calls = count_calls(monkeypatch, handoff, "run_solver")
    cold = solve_qp(*face, lb=0.0, solver="osqp")
    assert cold.degenerate and len(calls) == 1
    assert_close(solve_qp(*face, lb=0.0, solver="osqp", warm_start=cold), cold)
    assert len(calls) == 2
