"""Only a limit that was really met ends the retries."""

import numpy as np
import pytest

from jax_dqp import Status, solve_qp
from tests.problems import assert_close, planted


@pytest.mark.parametrize("settings", [{"verbose": False}, {"time_limit": 1e3}], ids=str)
def test_an_idle_option_changes_nothing(settings):
    """OSQP needs more than one attempt on some of these badly scaled linear programs."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        P, q, A, b, C, d = planted(seed, n=12, m=24, active=10, rank=0).qp
        x = 10 ** rng.uniform(-3, 3, 12)
        qp = P, q * x, A * x, b, C * x, d
        plain = solve_qp(*qp, solver="osqp", throw=False)
        assert plain.ok
        assert_close(solve_qp(*qp, solver="osqp", solver_options=settings), plain, 0.0)


@pytest.mark.parametrize(
    ("solver", "limit"),
    [
        ("gurobi", {"BarIterLimit": 1}),
        ("gurobi", {"IterationLimit": 1, "Method": 1}),
        ("gurobi", {"TimeLimit": 0}),
        ("daqp", {"iter_limit": 1}),
    ],
    ids=str,
)
def test_a_solver_at_its_limit_is_inaccurate(solver, limit):
    qp = planted(n=20, m=30, active=10).qp
    solution = solve_qp(*qp, solver=solver, solver_options=limit, throw=False)
    assert solution.status == Status.INACCURATE and np.isfinite(solution.z).all()
