"""A fit keeps the digits that its matrix allows, however the squares reach the QP."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import Status, from_cvxpy

YEARS = np.vander(np.arange(2000.0, 2025), 4)
CUBIC = np.polyval([0.01, -0.2, 1, 3], np.arange(25.0))
w, M, y = cp.Variable(4), cp.Parameter(YEARS.shape), cp.Parameter(25)
gain, gains = cp.Parameter(nonneg=True), cp.Parameter(25, nonneg=True)
VALUES = {M: YEARS, y: CUBIC, gain: 3.0, gains: np.linspace(0, 2, 25)}
FITS = {
    "constants": cp.sum_squares(YEARS @ w - CUBIC),
    "parameters": cp.sum_squares(M @ w - y),
    "a weight": gain * cp.sum_squares(YEARS @ w - CUBIC),
    "weights": gains @ cp.square(YEARS @ w - CUBIC),
    "a slight ridge": cp.sum_squares(YEARS @ w - y) + 1e-30 * cp.sum_squares(w),
    "few rows": cp.sum_squares(M[::6] @ w - y[::6]),
    "a norm": cp.norm(YEARS @ w - y),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("linear_solver", ["auto", "lapack"])
def test_a_cubic_in_years(name, linear_solver):
    problem = cp.Problem(cp.Minimize(FITS[name]))
    layer = from_cvxpy(problem, problem.parameters(), [w], linear_solver=linear_solver)
    (found,), solution = jax.jit(layer.solve)(*(VALUES[x] for x in problem.parameters()))
    assert_allclose(YEARS @ found, CUBIC, atol=1e-5)
    assert 0 <= solution.objective < 1e-5


def test_a_heavy_weight_does_not_drown_the_rest():
    """Only the light row decides x₀ - x₁."""
    x, weights = cp.Variable(2), cp.Parameter(2, nonneg=True)
    residuals = np.array([[0.3, 0.3], [0.7, -0.7]]) @ x - np.array([0.9, 0.7])
    layer = from_cvxpy(cp.Problem(cp.Minimize(weights @ cp.square(residuals))), [weights], [x])
    assert_allclose(layer(np.array([1e13, 1.0]))[0], [2, 1], atol=1e-7)


def test_a_tall_matrix_is_shortened_with_two_orders_of_derivative():
    layer = from_cvxpy(cp.Problem(cp.Minimize(FITS["parameters"])), [M, y], [w], forward_mode=True)
    rng = np.random.default_rng(0)
    A, change = rng.normal(size=(2, 25, 4))

    def ours(step):
        (found,), solution = layer.solve(A + step * change, CUBIC * (1 + step))
        assert solution.z.shape == (8,)
        return found.sum() + solution.objective / 100

    def by_lstsq(step):
        found, square, *_ = np.linalg.lstsq(A + step * change, CUBIC * (1 + step))
        return found.sum() + square[0] / 100

    found, (_, second) = jax.jit(lambda: jax.jvp(jax.value_and_grad(ours), (0.0,), (1.0,)))()
    low, middle, high = map(by_lstsq, (-1e-4, 0, 1e-4))
    expected = [middle, (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8]
    assert_allclose([*found, second], expected, rtol=1e-5)


def test_dependent_zero_and_invalid_columns():
    A = np.random.default_rng(0).normal(size=(25, 4))
    dependent = np.column_stack([A[:, 0], 3 * A[:, 0], A[:, 1], A[:, 0] - A[:, 1]])
    batch = np.stack([dependent, A * [0, 1, 1, 1], A * [1, np.nan, 1, 1]])
    layer = from_cvxpy(cp.Problem(cp.Minimize(FITS["parameters"])), [M, y], [w], throw=False)
    (found,), solution = jax.vmap(lambda A: layer.solve(A, CUBIC))(batch)
    assert solution.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INVALID_INPUT]
    for A, ours in zip(batch[:2], found, strict=False):
        assert_allclose(A @ ours, A @ np.linalg.lstsq(A, CUBIC)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 1), ({"elastic": 1.0}, 0.75), ({"smoothing": 0.1, "exact_value": True}, 1)],
)
def test_a_float32_objective_far_from_the_origin(options, expected):
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x <= 10000])
    with jax.enable_x64(False):
        solution = from_cvxpy(problem, [p], [x]).solve([10001, 9000], **options)[1]
        assert solution.objective.dtype == np.float32
    assert_allclose(solution.objective, expected, rtol=1e-6)


def test_and_its_slope_in_a_weight():
    x = cp.Variable(2)
    cost = gain * cp.sum_squares(x - np.array([10001, 9000]))
    layer = from_cvxpy(cp.Problem(cp.Maximize(5 - cost), [x <= 10000]), [gain], [x])
    with jax.enable_x64(False):
        found = jax.jit(jax.value_and_grad(lambda gain: layer.solve(gain)[1].objective))(2.0)
    assert_allclose(found, [3, -1], rtol=1e-6)


def test_the_callers_matmul_precision_does_not_reach_a_tall_matrix():
    layer = from_cvxpy(cp.Problem(cp.Minimize(FITS["parameters"])), [M, y], [w], solver="piqp")
    step = jax.jit(jax.grad(lambda *values: layer(*values)[0].sum(), (0, 1)))
    with jax.default_matmul_precision("F32_F32_F32"):
        text = step.lower(YEARS, CUBIC).as_text()
    assert "dot_general" in text
    assert text.count("algorithm") == 0
