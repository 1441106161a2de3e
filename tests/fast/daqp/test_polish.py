"""Which of DAQP's points the host polishes, and what it then says of their rows."""

import jax
import numpy as np

from benchmarks.problems import kinds
from benchmarks.problems.application_workloads import APPLICATIONS
from jax_dqp import solve_qp
from jax_dqp._fast.certify import check
from jax_dqp._fast.daqp import polish
from tests.fast.paths import answers
from tests.problems import count_calls


def test_ordinary_soft_filters_need_no_look_from_the_host(monkeypatch):
    filters = APPLICATIONS["elastic batch"]()
    looks = count_calls(monkeypatch, polish, "_hides_an_error")
    layer = jax.vmap(lambda problem: solve_qp(**filters.fixed, **problem))
    solution = jax.jit(layer)(filters.draw(np.random.default_rng(0)))
    assert solution.ok.all()
    count = len(looks)  # A failing assertion would print the calls, whose buffers XLA has freed.
    assert count <= 2


def test_violated_rows_do_not_make_the_active_ones_dependent(monkeypatch):
    """More rows than variables have multipliers here. Every point is made to take the polish."""
    # No other test has this shape, so none gets the patched trace.
    problems = kinds.stack_of(kinds.singular_with_one_solution, 31, np.float32)
    monkeypatch.setattr(check, "is_far_for_rows", lambda *xs: np.array(True))
    polished = count_calls(monkeypatch, polish, "_corrected")
    solution, _ = answers(elastic=0.8)(problems)
    assert solution.ok.all() and not solution.degenerate.any()
    count = len(polished)
    assert count == 31
