"""`elastic` against the penalised problem, written out in CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import from_cvxpy, solve_qp
from tests.cvxpy.forms import Form, reference

x, y = cp.Variable(3, bounds=[-0.5, None]), cp.Parameter(3)
Y = np.array([3.0, -4.0, 1.0])
# Each of these adds rows, whose multipliers exceed the penalties below.
cost = 2 * cp.sum_squares(x - y) + 3 * cp.norm1(x) + cp.sum(cp.huber(2 * x))
total, cap, ball = cp.sum(x) == 4, x <= 0.2, cp.norm1(x) <= 0.9
problem = cp.Problem(cp.Minimize(cost), [total, cap, ball])
violations = [cp.abs(total.expr), cp.pos(cap.expr), cp.pos(ball.expr)]
RHO = np.array([0.2, 0.5, 0.7])


@pytest.mark.parametrize(
    ("elastic", "by_constraint"),
    [
        (lambda s: s, lambda s: [s, s, s]),
        (lambda s: {"A": s}, lambda s: [s, None, None]),
        (lambda s: {"A": 1.0, "C": s * np.append(RHO, 1)}, lambda s: [1.0, s * RHO, s]),
        (lambda s: {cap: s * RHO, total: s}, lambda s: [s, s * RHO, None]),
        (lambda s: {cap: np.inf, "A": s, "C": s}, lambda s: [s, None, s]),
    ],
    ids=["scalar", "one kind", "rows", "constraints", "all but one"],
)
def test_only_written_constraints_are_softened(elastic, by_constraint):
    def by_cvxpy(scale):
        parts = list(zip(by_constraint(scale), violations, problem.constraints, strict=True))
        penalty = sum(cp.sum(cp.multiply(rho, by)) for rho, by, _ in parts if rho is not None)
        hard = [constraint for rho, _, constraint in parts if rho is None]
        return reference(Form(cp.Problem(cp.Minimize(cost + penalty), hard), {y: Y}, [x]))

    def solve(scale):
        (point,), solution = layer.solve(Y, elastic=elastic(scale))
        return solution.objective, point

    layer = from_cvxpy(problem, [y], [x])
    (value, point), slope = jax.jit(jax.value_and_grad(solve, has_aux=True))(0.6)
    assert_allclose(point, by_cvxpy(0.6)[0][0], atol=1e-6)
    assert_allclose(value, by_cvxpy(0.6)[1], atol=1e-6)
    assert_allclose(slope, (by_cvxpy(0.601)[1] - by_cvxpy(0.599)[1]) / 0.002, rtol=1e-4)


def test_with_nothing_written_nothing_is_softened():
    free = cp.Problem(cp.Minimize(cost))
    expected = reference(Form(free, {y: Y}, [x]))[0]
    assert_allclose(from_cvxpy(free, [y], [x], elastic=0.1)(Y), expected, atol=1e-6)


@pytest.mark.parametrize("exact_value", [False, True])
def test_the_smoothed_objective_is_that_of_the_qp_by_hand(exact_value):
    v, caps = cp.Variable(3), np.array([0.2, np.inf, 0.2])
    written = [cp.sum(v) == 4, v <= caps]
    layer = from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(v - y)), written), [y], [v])

    def both(scale):
        options = {"elastic": {"A": scale, "C": np.array([0.5, 1, np.inf])}}
        options |= {"smoothing": scale / 10, "exact_value": exact_value}
        by_hand = solve_qp(
            2 * np.eye(3), -2 * scale * Y, np.ones((1, 3)), 4, np.eye(3), caps, **options
        )
        ours = layer.solve(scale * Y, **options)[1]
        values = jnp.stack([ours.objective, by_hand.objective + scale**2 * (Y @ Y)])
        return values, values

    for ours, by_hand in jax.jit(jax.jacrev(both, has_aux=True))(0.6):
        assert_allclose(ours, by_hand, rtol=1e-8)
