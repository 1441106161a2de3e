"""A solve leaves the warning filters alone, and adds no warning of its own."""

import warnings

import numpy as np
import pytest
import qpsolvers

from jax_dqp import Status, solve_qp
from tests.problems import assert_close, planted


def test_other_threads_see_the_users_filters_during_a_solve(monkeypatch):
    """scikit-learn's `Parallel` rebuilds each filter in its workers, and fails on an odd one."""
    pytest.importorskip("quadprog")
    real, seen = qpsolvers.solve_problem, []

    def watched(*arguments, **keywords):
        seen.append(list(warnings.filters))
        return real(*arguments, **keywords)

    monkeypatch.setattr(qpsolvers, "solve_problem", watched)
    solve_qp([[1.0]], [1.0], lb=0.0, solver="quadprog")
    assert seen and all(filters == warnings.filters for filters in seen)


def test_scs_is_silent_when_it_stops_early_or_has_no_inequality():
    pytest.importorskip("scs")
    early = {"solver_options": {"max_iters": 1}, "refine": False, "throw": False}
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert solve_qp(*planted().qp, solver="scs", **early).status == Status.INACCURATE
        free = solve_qp(np.eye(2), [1.0, 2.0], solver="scs").z
    assert_close(free, np.array([-1.0, -2.0]), 1e-8)
    assert not caught
