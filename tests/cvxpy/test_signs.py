"""A value that rounding carried past zero is zero."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import Status, from_cvxpy


@pytest.mark.parametrize(("attribute", "sign"), [("nonneg", 1), ("pos", 1), ("nonpos", -1)])
def test_a_limit_just_past_zero(attribute, sign):
    x, limit = cp.Variable(nonneg=True), cp.Parameter(**{attribute: True})
    layer = from_cvxpy(cp.Problem(cp.Maximize(x), [x <= sign * limit]), [limit], [x])
    for value in (0.3 - 0.1 - 0.2, -5e-11, np.float32(-1e-6)):
        assert layer(sign * value)[0] == 0
    for value in (-1e-9, np.float32(-1e-3), -np.inf):
        with pytest.raises(ValueError, match="is declared"):
            layer(sign * value)
        assert layer.solve(sign * value, throw=False)[1].status == Status.INVALID_INPUT


def test_a_weight_just_past_zero_keeps_its_derivative():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True)
    layer = from_cvxpy(cp.Problem(cp.Minimize((x - 1) ** 2 + weight * x**2)), [weight], [x])
    assert_allclose(jax.value_and_grad(lambda w: layer(w)[0])(-1e-11), [1, -1], rtol=1e-13)


def test_a_huge_entry_excuses_no_other():
    x, caps = cp.Variable(2), cp.Parameter(2, nonneg=True)
    layer = from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x <= caps]), [caps], [x])
    for caps in ([1e15, -0.01], [np.inf, -1e-6]):
        with pytest.raises(ValueError, match="nonneg"):
            layer(caps)


@pytest.mark.parametrize("x64", [True, False])
def test_stock_that_the_layer_sold_out(x64):
    sold, stock, demand = cp.Variable(3, nonneg=True), cp.Parameter(nonneg=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(sold - demand)), [cp.sum(sold) <= stock])
    layer = from_cvxpy(problem, [stock, demand], [sold], throw=False)

    def day(stock, demand):
        (sold,), solution = layer.solve(stock, demand)
        return stock - sold.sum(), (stock, solution.ok)

    demands = np.random.default_rng(0).uniform(20, 40, (100, 4, 3))
    with jax.enable_x64(x64):
        stocks, ok = jax.vmap(lambda demands: jax.lax.scan(day, 100.0, demands)[1])(demands)
        assert ok.all() and (stocks < 0).any()
