"""An infinite parameter or constant is no limit on its own side, and infeasible on the other."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import Status, from_cvxpy

CONSTRAINTS = {
    "upper bound": lambda x, limit: x <= limit,
    "lower bound": lambda x, limit: x >= -limit,
    "row": lambda x, limit: cp.sum(x) <= limit,
    "abs": lambda x, limit: cp.abs(x) <= limit,
    "norm1": lambda x, limit: cp.norm1(x) <= limit,
}


@pytest.mark.parametrize("elastic", [None, 2.0])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_an_infinite_limit(name, elastic):
    x, target, limit = cp.Variable(2), cp.Parameter(), cp.Parameter()
    cost, options = cp.Minimize(cp.sum_squares(x - target)), {"elastic": elastic, "throw": False}
    layer = from_cvxpy(cp.Problem(cost, [CONSTRAINTS[name](x, limit)]), [target, limit], [x])

    def loss(*values):
        (point,), found = layer.solve(*values, **options)
        return jnp.where(found.ok, point[0] + found.objective, 0), found.status

    for value, expected, slope in (np.inf, Status.SOLVED, 1), (-np.inf, Status.INFEASIBLE, 0):
        gradients, status = jax.grad(loss, (0, 1), has_aux=True)(1.0, value)
        assert status == expected
        assert_allclose(gradients, [slope, 0], atol=1e-9)
        constant = from_cvxpy(cp.Problem(cost, [CONSTRAINTS[name](x, value)]), [target], [x])
        assert constant.solve(1.0, **options)[1].status == expected
