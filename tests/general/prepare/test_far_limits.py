"""A large number written for "no limit" excuses nothing, and is honoured where it is active."""

import numpy as np
import pytest

from jax_dqp import Status
from tests.general.reference import both_paths, in_type, solve, status_of
from tests.problems import assert_close

SIZES = [1e4, 1e6, 1e8, 1e12, 1e16, 9e19]


def program(size, least):
    """min x + y - w with x + 2y ≤ 1, 2x + y ≤ 1 and x + y ≥ least, which can be 2/3 at most."""
    return {
        "P": np.zeros((3, 3)),
        "q": np.array([1.0, 1, -1]),
        "C": np.array([[1.0, 2, 0], [2, 1, 0], [-1, -1, 0]]),
        "d": np.array([1, 1, -least]),
        "lb": np.array([-size, -size, 0]),
        "ub": np.full(3, size),
    }


@both_paths
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", ["auto", "clarabel", "osqp"])
def test_a_huge_variable_excuses_no_other_row(solver, dtype, linear_solver):
    for size in SIZES:
        impossible, _ = solve(in_type(program(size, 1.0), dtype), linear_solver, solver)
        assert status_of(impossible) == Status.INFEASIBLE
        solution, _ = solve(in_type(program(size, 0.5), dtype), linear_solver, solver)
        assert status_of(solution) == Status.SOLVED
        assert_close((solution.z[:2].sum(), solution.z[2] / size), (0.5, 1.0), 1e-6)


@both_paths
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_an_active_far_limit_is_honoured(curvature, linear_solver):
    """The cost pulls z along a narrow cone, to twice the limit or without end."""
    for size in SIZES:
        given = {
            "P": curvature * np.eye(2),
            "q": -np.array([1.0, 1.0]) * (2 * size if curvature else 1.0),
            "C": np.array([[-1.0, 2.0]]),
            "d": np.ones(1),
            "lb": np.zeros(2),
            "ub": np.array([size, np.inf]),
        }
        solution, _ = solve(given, linear_solver)
        assert status_of(solution) == Status.SOLVED
        assert_close(solution.z, np.array([size, (size + 1) / 2]), 1e-12)


@both_paths
def test_a_far_limit_does_not_stop_a_ray_that_leads_elsewhere(linear_solver):
    given = {**program(1e9, 0.5), "q": np.array([-1.0, 0, 0]), "lb": np.full(3, -np.inf)}
    given["C"] = np.array([[1.0, 2, 0], [2, 1, 0], [0, 1, 1]])
    assert_close(solve(given, linear_solver)[0].z[0], 1e9)
    given["ub"] = np.array([np.inf, 1e9, 1e9])
    assert status_of(solve(given, linear_solver)[0]) == Status.UNBOUNDED


@both_paths
def test_a_huge_curvature_excuses_no_negative_one(linear_solver):
    given = {"P": np.diag([1e9, -1.0]), "q": np.zeros(2), "lb": -np.ones(2), "ub": np.ones(2)}
    assert status_of(solve(given, linear_solver)[0]) == Status.NONCONVEX
