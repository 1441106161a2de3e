"""The caller's settings of JAX and NumPy are for the caller's own arithmetic."""

import re

import jax
import numpy as np
import pytest

from jax_dqp import solve_qp
from jax_dqp._crossing import callbacks, jaxprs
from tests.problems import planted

P, Q, *CONSTRAINTS = planted().qp


@pytest.mark.parametrize("solver", ["auto", "device"])
def test_the_matmul_precision_reaches_only_the_callers_products(solver):
    def step(q):
        gradient = jax.grad(lambda q: solve_qp(P, q, *CONSTRAINTS, solver=solver).z.sum())(q)
        return P @ gradient

    with jax.default_matmul_precision("F32_F32_F32"):
        products = re.findall(r"stablehlo\.dot_general.*", jax.jit(step).lower(Q).as_text())
    assert len(products) > 1
    assert sum("algorithm" in product for product in products) == 1


def test_numpys_alarms_are_off_in_both_kinds_of_callback():
    seen, fields = [], [((), np.dtype(np.int32))]

    def fill(outputs, array):
        seen.append(set(np.geterr().values()))
        outputs[0][...] = array

    def function(arrays):
        seen.append(set(np.geterr().values()))
        return arrays

    both = jax.jit(
        lambda x: callbacks.by_value(function, fields, callbacks.in_place(fill, fields, [x]))
    )
    with np.errstate(all="raise"):
        assert both(np.int32(3)) == [3]
    assert seen == [{"ignore"}] * 2


def test_a_limit_beyond_float32_raises_no_alarm():
    with jax.enable_x64(False), np.errstate(all="raise"):
        assert solve_qp([[1.0]], [1.0], ub=1e300).z == -1


def test_the_transfer_guard_does_not_see_our_probe_for_jit():
    with jax.transfer_guard("disallow_explicit"):
        assert not jaxprs.is_staged()
