"""Pardiso runs in the one instance that pypardiso makes."""

import pytest

from jax_dqp import clear_caches
from tests.problems import (
    assert_close,
    count_calls,
    planted_sparse,
    reference_gradient,
    solve_with_gradient,
)

pypardiso = pytest.importorskip("pypardiso")


def test_problems_take_turns_in_one_instance(monkeypatch):
    made = count_calls(monkeypatch, pypardiso.PyPardisoSolver, "__init__")
    problems = [planted_sparse(seed) for seed in range(2)]
    for problem in [*problems, *problems]:
        solution, gradient = solve_with_gradient(*problem.qp, linear_solver="pardiso")
        assert_close((solution.z, gradient), (problem.z, reference_gradient(problem)))
    freed = count_calls(monkeypatch, pypardiso.PyPardisoSolver, "free_memory")
    clear_caches()
    assert not made and len(freed) == 1
