"""Euclidean norms that need no cone, against CVXPY's solves of them as cones."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import Status, from_cvxpy
from tests.cvxpy.forms import Form, reference

SCS = {"solver": "SCS", "eps": 1e-11}  # On cones, Clarabel's duals have only four digits.
rng = np.random.default_rng(0)
X, Y, A = cp.Variable((2, 3)), cp.Parameter((2, 3)), cp.Parameter((7, 3))
gain, gains, shift = cp.Parameter(nonneg=True), cp.Parameter(3, nonneg=True), cp.Parameter()
VALUES = {Y: 2 * rng.normal(size=(2, 3)), A: rng.normal(size=(7, 3))}
VALUES |= {gain: 1.7, gains: np.array([0.5, 1, 2]), shift: 0.4}
constraints = [cp.sum(X) == 3 + shift, X <= 0.9]
distance, by_column = cp.norm(X - Y, "fro"), cp.norm(X - Y, axis=0)
OBJECTIVES = {
    "squares": cp.Minimize(
        cp.norm(X[0] - Y[0]) ** 2
        + gain * cp.square(cp.norm(X[1]))
        + cp.power(cp.pnorm(A @ X[1] - 1, 2, approx=False), 2) / 4
        + cp.norm(Y, "fro") ** 2
    ),
    "weights inside": cp.Maximize(
        1
        - cp.square(0.5 * distance / 3)
        - (gain * cp.norm(cp.pos(X[0]))) ** 2
        - cp.sum_squares(cp.multiply(gains, cp.norm(X, axis=0)))
    ),
    "axes": cp.Minimize(
        np.arange(1, 4) @ by_column**2
        + cp.quad_over_lin(cp.norm(X, axis=1, keepdims=True), 3)
        + cp.square(-by_column[1])
        + cp.sum_squares(cp.hstack([distance, cp.abs(X[0, 0])]))
    ),
    "alone": cp.Minimize(distance),
    "negated and shifted": cp.Maximize(2 + shift - 3 * distance),
    "weighted": cp.Minimize(gain * cp.norm(X - 2, "fro") / 2 - shift),
    "of a tall matrix": cp.Minimize(cp.norm(A @ X.T - 1, "fro")),
    "of norms": cp.Minimize(cp.norm(by_column)),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_values_duals_and_gradients(name):
    problem = cp.Problem(OBJECTIVES[name], constraints)
    form = Form(problem, {x: VALUES[x] for x in problem.parameters()}, [X, *constraints])
    layer = from_cvxpy(problem, form.parameters, form.outputs)

    def moved(step):
        return [x * (1 + step * (1 + i)) for i, x in enumerate(form.values.values())]

    def summary(outputs, objective):
        return objective + sum((x**2).sum() for x in outputs)

    def ours(step):
        outputs, solution = layer.solve(*moved(step))
        return summary(outputs, solution.objective), (outputs, solution.objective)

    slope, found = jax.jit(jax.grad(ours, has_aux=True))(0.0)
    expected = reference(form, settings=SCS)
    for mine, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(mine, theirs, atol=1e-7)
    ahead, behind = (summary(*reference(form, moved(step), SCS)) for step in (1e-4, -1e-4))
    assert_allclose(slope, (ahead - behind) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_a_projection_of_points_outside_inside_and_invalid(x64):
    x, p = cp.Variable(2), cp.Parameter(2)
    cap = x <= 1
    problem = cp.Problem(cp.Minimize(cp.norm(0.3 * x - 0.3 * p) / 0.3), [cap])
    layer = from_cvxpy(problem, [p], [cap], throw=False)

    def value(p):
        (dual,), solution = layer.solve(p)
        return solution.objective, dual

    points = np.array([[4, 5], [0.1, -0.7], [1, 0.3], [np.nan, 0]])
    with jax.enable_x64(x64):
        (values, duals), slopes = jax.vmap(jax.value_and_grad(value, has_aux=True))(points)
        assert_allclose(layer(points[0])[0], [0.6, 0.8], rtol=1e-6)
    assert_allclose(values, [5, 0, 0, np.nan], rtol=1e-6)
    assert_allclose(duals, [[0.6, 0.8], [0, 0], [0, 0], [np.nan] * 2], rtol=1e-6)
    assert_allclose(slopes, [[0.6, 0.8], [0, 0], [0, 0], [0, 0]], rtol=1e-6)


def test_a_weight_that_reaches_no_argument_is_still_checked():
    problem = cp.Problem(cp.Minimize(gain * cp.norm(X[0] - 2)), [X <= 1])
    layer = from_cvxpy(problem, [gain], [X], throw=False)
    solution = jax.vmap(layer.solve)(np.array([0, -1, np.nan]))[1]
    assert solution.status.tolist() == [Status.SOLVED, *[Status.INVALID_INPUT] * 2]


def test_penalties_cannot_be_added_to_a_norm():
    layer = from_cvxpy(cp.Problem(cp.Minimize(distance), [X <= 1]), [Y], [X])
    with pytest.raises(ValueError, match="Square the norm"):
        layer.solve(VALUES[Y], elastic=1.0)
