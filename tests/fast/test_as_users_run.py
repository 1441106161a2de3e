"""XLA's optimisations on, one device, real batch sizes and many calls, in child processes."""

import json
import re

import jax
import numpy as np
import pytest

from jax_dqp import solve_qp
from tests.fast import soak
from tests.fast.paths import FAST, run_as_users_do


@pytest.mark.parametrize("solver", FAST)
def test_many_calls_in_a_row_all_return(solver):
    assert run_as_users_do("tests.fast.soak", solver).strip() == "finished"


@pytest.mark.parametrize("solver", FAST)
def test_no_lapack_call_is_large_enough_for_jaxlib_to_split(solver):
    """The soak can only hang on a JAX that splits, and only by chance."""
    shapes = (jax.ShapeDtypeStruct(x, np.float32) for x in ((64, 48, 48), (64, 48)))
    jacobian = jax.jacrev(lambda P, q: soak.layer(P, q, solver).z.sum(axis=0), 1)
    text = jax.jit(jacobian).lower(*shapes).as_text()
    calls = re.findall(r"lapack_d(\w+)_ffi.*: \(.*?tensor<(\d+)x(\d+)x(\d+)xf64>\) ->", text)
    assert {"potrf", "trsm"} <= {name for name, *_ in calls}
    for name, *sizes in calls:
        count, rows, columns = map(int, sizes)
        assert count == 1 or count * rows**2 * columns / (3 if name == "potrf" else 1) < 200_000


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="the counts are those of JAX 0.10")
def test_the_number_of_kernels_is_bounded():
    """Each takes 10 to 20 ms to compile. The bounds are a little above the present counts."""
    counts = json.loads(run_as_users_do("tests.fast.kernels"))
    assert 50 < counts["auto"] <= 140 and 150 < counts["device"] <= 475


@pytest.mark.parametrize("solver", FAST)
def test_a_shared_factor_never_wakes_the_threads_of_openblas(solver):
    """They would spin beside XLA's. OpenBLAS starts them at 1,024 entries of right-hand sides."""
    C = np.random.default_rng(0).standard_normal((20, 40))
    layer = jax.vmap(lambda q: solve_qp(np.eye(40), q, C=C, d=1.0, solver=solver).z)
    text = jax.jit(jax.grad(lambda qs: layer(qs).sum())).lower(np.ones((64, 40))).as_text()
    sizes = re.findall(r"lapack_dtrsm_ffi.*[<x](\d+)x(\d+)xf64>\) ->", text)
    large = [(rows, columns) for rows, columns in sizes if int(rows) * int(columns) >= 1024]
    # The device has one larger solve, in the branch that only a singular backward system enters.
    assert sizes and large == [("40", "40")] * (solver == "device")


@pytest.mark.parametrize("solver", FAST)
def test_a_shared_P_is_tested_once_when_the_rows_differ(solver):
    layer = jax.vmap(lambda P, C: solve_qp(P, P[0], C=C, d=1.0, solver=solver).z, (None, 0))
    text = jax.jit(layer).lower(np.eye(7), np.ones((16, 9, 7))).as_text()
    assert re.search(r"lapack_dpotrf_ffi.*: \(tensor<1x7x7xf64>\)", text)


def test_a_large_constant_matrix_is_not_scaled_at_compile_time():
    """XLA's interpreter would take seconds for that, and leave a scaled copy in the program."""
    P = np.cov(np.random.default_rng(0).standard_normal((150, 300)), dtype=np.float32)
    with jax.enable_x64(False):
        step = jax.jit(lambda q: solve_qp(P, q, lb=0.0).z).lower(np.ones(150, np.float32))
    constants = re.findall(r"(f\d+)\[(?:1,)*150,150\]\S* constant\(", step.compile().as_text())
    assert "f64" not in constants


def test_the_gradients_hold_with_optimisations_on():
    tests = "tests/fast/test_gradients_hold.py"
    output = run_as_users_do("pytest", "-q", "--noconftest", tests, "-k", "float32 and families")
    assert "2 passed" in output
