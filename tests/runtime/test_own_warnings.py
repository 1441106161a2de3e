"""A solver's warnings are ours, and other threads' stay the user's."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import qpsolvers

from jax_dqp import QPError, solve_qp


def test_only_the_solvers_thread_is_silenced(monkeypatch):
    pytest.importorskip("quadprog")

    def failing(problem, *_, **__):
        with ThreadPoolExecutor(1) as other:
            other.submit(warnings.warn, "from a data loader").result()
        warnings.warn("from the solver", stacklevel=1)
        return qpsolvers.Solution(problem)

    monkeypatch.setattr(qpsolvers, "solve_problem", failing)
    with pytest.warns(UserWarning) as caught:
        filters = list(warnings.filters)
        with pytest.raises(QPError, match="from the solver"):
            solve_qp([[1.0]], [1.0], lb=0.0, solver="quadprog")
        assert warnings.filters == filters
    assert {str(warning.message) for warning in caught} == {"from a data loader"}
