"""XLA's optimisations on, one device, real batch sizes and many calls, in child processes."""

import re

import jax
import numpy as np
import pytest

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


def test_the_gradients_hold_with_optimisations_on():
    tests = "tests/fast/test_gradients_hold.py"
    output = run_as_users_do("pytest", "-q", "--noconftest", tests, "-k", "float32 and families")
    assert "2 passed" in output
