"""Smoothed soft equalities whose penalty is meant to keep them from being violated."""

import jax
import numpy as np
import pytest

from benchmarks.problems.kinds import clean, repeated_rows, stack_of
from tests.fast.paths import FAST, answers, count_fallbacks
from tests.problems import assert_close


@pytest.mark.parametrize("solver", FAST)
def test_smoothed_equalities_with_a_huge_penalty_are_as_good_as_hard(solver, monkeypatch):
    """Each has two multipliers near ρ/2, whose difference must be far finer than ρ's rounding."""
    problems = stack_of(clean, 16, np.float64)
    expected = answers(smoothing=1e-3, linear_solver="lapack")(problems)
    expected, fallbacks = jax.device_get(expected), count_fallbacks(monkeypatch)
    found = jax.device_get(answers(smoothing=1e-3, elastic={"A": 1e7}, solver=solver)(problems))
    assert found[0].ok.all() and fallbacks() == (0, 0)
    assert_close(*((x.z, x.lam, gradients) for x, gradients in (found, expected)), 1e-7)


def test_repeated_rows_get_the_general_paths_multipliers():
    """DAQP gives one of them the whole multiplier, and smoothing's steps would leave it there."""
    problems, options = stack_of(repeated_rows, 8, np.float64), {"smoothing": 1e-3, "elastic": 1e8}
    found, _ = answers(**options)(problems)
    expected, _ = answers(**options, linear_solver="lapack")(problems)
    assert_close(found.lam, expected.lam, 1e-6)
