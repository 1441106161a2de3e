"""`python -m benchmarks.accelerator`, and the code that only an accelerator would reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.accelerator import checks
from benchmarks.accelerator.__main__ import main
from jax_dqp import _paths
from jax_dqp._core.plan import Plan
from jax_dqp._fast.linalg import lapack
from jax_dqp._fast.prepare.scaling import power_of_two_below
from jax_dqp._rules import autodiff


@pytest.fixture
def traced_anew():
    """A patch takes effect only in a new trace, and must not outlive its test in an old one."""

    def forget():
        jax.clear_caches()
        checks.reference.cache_clear()

    forget()
    yield
    forget()


def test_the_quick_form_passes_on_the_branches_for_a_gpu(monkeypatch, traced_anew, capsys):
    replace = Plan._replace
    monkeypatch.setattr(
        Plan, "_replace", lambda plan, **new: replace(plan, **new | {"for_cpu": False})
    )
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *xs, cpu, default: default(*xs))
    status, output = main([]), capsys.readouterr().out
    assert status == 0 and output.count("| ok |") == 10, output


def test_a_wrong_gradient_on_the_fast_path_fails_and_the_rest_goes_on(
    monkeypatch, traced_anew, capsys
):
    real = _paths._invert_fast
    monkeypatch.setattr(_paths, "_invert_fast", lambda *xs: [1.01 * real(*xs)[0]])
    assert main(["warm_start", "BCOO"]) == 1
    first, second = (x for x in capsys.readouterr().out.splitlines() if ", float32 |" in x)
    assert "FAILED" in first and "gradient" in first and second.endswith("| ok |")


def test_a_wrong_gradient_that_the_reference_shares_fails_too(monkeypatch, traced_anew, capsys):
    real = autodiff._inverse
    monkeypatch.setattr(autodiff, "_inverse", lambda *xs, **more: 1.01 * real(*xs, **more))
    assert main(["BCOO"]) == 1 and "the reference's slope" in capsys.readouterr().out


def test_a_factor_with_a_zero_pivot_is_a_failure_even_if_none_is_reported(monkeypatch):
    monkeypatch.setattr(jax.lax.linalg, "cholesky", lambda matrix, **_: matrix)
    pivots = lapack.cholesky(jnp.array([np.diag([1.0, x]) for x in (0.5, 0.0, -0.5)])).least_pivot
    np.testing.assert_array_equal(pivots.ravel(), [0.25, np.nan, np.nan])


def test_a_subnormal_number_gives_a_scale_that_can_be_inverted():
    assert np.isfinite(1 / power_of_two_below(jnp.asarray(np.array([1e-320])))).all()
