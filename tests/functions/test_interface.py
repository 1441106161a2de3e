"""`minimize_quadratic`, against `from_cvxpy` and closed forms."""

from functools import cache, partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_dqp import Status, cold_start, from_cvxpy, minimize_quadratic
from tests.problems import assert_close

# The general path compiles soonest, and naming a solver selects it under `jit` too.
minimize = partial(minimize_quadratic, solver="piqp")

STEPS, DYNAMICS, INPUT = 3, np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([[0.1, 0.5]])
GOAL, LABELS = np.array([2.0, 0.0]), np.array([1.0, 1.0, -1.0, -1.0])


def mpc(start, weight, **options):
    def dynamics(v):
        return jnp.vstack([start, v["x"][:-1]]) @ DYNAMICS.T + v["u"] @ INPUT

    solution = minimize_quadratic(
        lambda v: jnp.sum((v["x"] - GOAL) ** 2) + weight * jnp.sum(v["u"] ** 2),
        {"x": jnp.zeros((STEPS, 2)), "u": jnp.zeros((STEPS, 1))},
        equalities=lambda v: v["x"] - dynamics(v),
        inequalities=lambda v: {"speed": v["x"][:, 1] - 0.7},
        lb={"x": None, "u": -1.0},
        ub={"x": jnp.inf, "u": 1.0},
        **options,
    )
    return solution.z["x"], solution.z["u"], solution.mu["speed"], solution.objective


def mpc_in_cvxpy():
    x, u = cp.Variable((STEPS, 2)), cp.Variable((STEPS, 1))
    start, weight = cp.Parameter((1, 2)), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - np.tile(GOAL, (STEPS, 1))) + weight * cp.sum_squares(u)
    speed = x[:, 1] <= 0.7
    rows = [x == cp.vstack([start, x[:-1]]) @ DYNAMICS.T + u @ INPUT, speed, u >= -1, u <= 1]
    return from_cvxpy(cp.Problem(cp.Minimize(cost), rows), [start, weight], [x, u, speed])


def svm(features, price, **options):
    solution = minimize_quadratic(
        lambda v: v["w"] @ v["w"] / 2 + price * v["slack"].sum(),
        {"w": jnp.zeros(2), "bias": 0.0, "slack": jnp.zeros(4)},
        inequalities=lambda v: 1 - v["slack"] - LABELS * (features @ v["w"] + v["bias"]),
        lb={"w": None, "bias": None, "slack": 0.0},
        **options,
    )
    return solution.z["w"], solution.z["bias"], solution.mu, solution.objective


def svm_in_cvxpy():
    w, bias, slack = cp.Variable(2), cp.Variable(), cp.Variable(4)
    features, price = cp.Parameter((4, 2)), cp.Parameter(nonneg=True)
    margins = 1 - slack - cp.multiply(LABELS, features @ w + bias) <= 0
    cost = cp.sum_squares(w) / 2 + price * cp.sum(slack)
    problem = cp.Problem(cp.Minimize(cost), [margins, slack >= 0])
    return from_cvxpy(problem, [features, price], [w, bias, margins])


FEATURES = np.array([[2.0, 1.0], [0.2, 0.1], [-1.0, -1.5], [0.1, 0.6]])
MODELS = {
    "mpc": (mpc, mpc_in_cvxpy, (np.array([[-0.5, 0.1]]), 0.3)),
    "svm": (svm, svm_in_cvxpy, (FEATURES, 1.5)),
}


def with_gradients(function):
    def loss(*parameters):
        outputs = function(*parameters)
        return sum(jnp.sum(jnp.sin(x + 1)) for x in outputs), outputs

    return jax.grad(loss, (0, 1), has_aux=True)


@cache
def from_the_layer(name):
    _, make_layer, parameters = MODELS[name]
    layer = make_layer()

    def solve(*parameters):
        outputs, solution = layer.solve(*parameters, solver="piqp")
        return *outputs, solution.objective

    return jax.jit(with_gradients(solve))(*parameters)


@pytest.mark.parametrize("route", ["eager", "jitted", "device"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_matches_from_cvxpy_in_value_and_gradient(name, route):
    model, _, parameters = MODELS[name]
    function = with_gradients(partial(model, solver="device" if route == "device" else "auto"))
    found = (function if route == "eager" else jax.jit(function))(*parameters)
    assert_close(found, from_the_layer(name), 1e-7)
    gradients, (_, _, multipliers, _) = found
    assert multipliers.max() > 0.1 and all(np.abs(x).max() > 1e-3 for x in gradients)


def nearest(goal, weight=1.0, **options):
    """Minimises weight·|x - goal|² + 7 subject to x₀ + x₁ ≤ 1."""
    return minimize(
        lambda x: weight * jnp.sum((x - goal) ** 2) + 7,
        jax.ShapeDtypeStruct((2,), goal.dtype),
        inequalities=lambda x: x.sum() - 1,
        **options,
    )


def test_second_derivatives_through_a_scan_with_a_warm_start():
    def value(parameters):
        return parameters[2] * (parameters[:2].sum() - 1) ** 2 / 2 + 7

    def solved(parameters):
        def step(previous, _):
            solution = nearest(parameters[:2], parameters[2], warm_start=previous)
            return solution, solution.objective

        first = cold_start(nearest, parameters[:2])
        return jax.lax.scan(step, first, length=2)[1][-1]

    parameters = np.array([3.0, 0.0, 1.5])
    assert_close(jax.jit(jax.hessian(solved))(parameters), jax.hessian(value)(parameters))


def test_the_objective_and_its_gradient_do_not_cancel_in_float32():
    def solved(scale):
        def objective(x):
            return scale * ((x[0] - 1e4) ** 2 + (x[1] - 1e4) ** 2)

        return minimize(objective, np.zeros(2, np.float32), ub=np.array([9999, np.inf])).objective

    value, gradient = jax.jit(jax.value_and_grad(solved))(np.float32(0.3))
    assert value.dtype == np.float32
    assert_close((value, gradient), (0.3, 1.0), 1e-5)


def test_poor_conditioning_does_not_magnify_rounding_in_the_objectives_gradient():
    """By the envelope theorem, the gradient in q is z."""
    P = np.array([[1.0, 0.99999], [0.99999, 1.0]], np.float32)

    def solved(q):
        solution = minimize(lambda x: x @ P @ x / 2 + q @ x, q)
        return solution.objective, solution.z

    gradient, z = jax.jit(jax.grad(solved, has_aux=True))(np.array([0.3, 0.7], np.float32))
    assert_close(gradient, z, 1e-6)


def test_a_failed_example_has_no_point_and_leaves_the_gradients_alone():
    def loss(goals, weight, lbs):
        solution = jax.vmap(lambda x, lb: nearest(x, weight, lb=lb, throw=False))(goals, lbs)
        return jnp.where(solution.ok, solution.objective + solution.z[:, 0], 0).sum(), solution

    goals, lbs = np.array([[3.0, 0.0], [np.nan, 0.0], [3.0, 0.0]]), np.array([-9.0, -9.0, 1.0])
    gradients, solution = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(goals, 1.0, lbs)
    assert solution.status.tolist() == [Status.SOLVED, Status.INVALID_INPUT, Status.INFEASIBLE]
    assert np.isnan(solution.z[1:]).all() and np.isnan(solution.objective[1:]).all()
    assert_close(gradients, (np.array([[2.5, 1.5], [0, 0], [0, 0]]), 2.0))


def test_without_throw_a_function_that_is_not_quadratic_is_invalid_input():
    def loss(goal, solver):
        solution = minimize_quadratic(
            lambda x: jnp.linalg.norm(x - goal), goal, solver=solver, throw=False
        )
        return jnp.where(solution.ok, solution.z.sum() + solution.objective, 0), solution

    gradient, solution = jax.jit(jax.grad(partial(loss, solver="piqp"), has_aux=True))(np.zeros(2))
    assert solution.status == Status.INVALID_INPUT and np.isnan(solution.z).all()
    assert gradient.tolist() == [0, 0]


def test_the_device_needs_no_callback():
    def program(throw):
        solve = partial(nearest, solver="device", throw=throw)
        return str(jax.make_jaxpr(solve)(np.zeros(2)))

    assert "callback" in program(throw=True) and "callback" not in program(throw=False)


def test_penalties_and_results_follow_the_trees():
    def solve(rho):
        return minimize(
            lambda v: jnp.sum(v[0] ** 2) / 2 + v[1] ** 2 / 2,
            (np.zeros((1, 2)), np.float32(0)),
            inequalities=lambda v: {"hard": 3 - v[1], "soft": 3 - v[0]},
            elastic={"inequalities": {"hard": None, "soft": rho}},
            warm_start=(np.ones((1, 2)), 3.0),
        )

    solution = jax.jit(solve)(np.array([1.0, 5.0]))
    assert_close(solution.z, (np.array([[1.0, 3.0]]), 3.0))
    assert_close(solution.mu, {"hard": 3.0, "soft": np.array([[1.0, 3.0]])})
    assert_close(solution.objective, 9.5)  # Without the penalty.
    assert solution.lam is None and solution.active["soft"].tolist() == [[True, True]]
    assert [x.dtype for x in solution.z] == [np.float64, np.float32]


def test_each_shard_solves_its_own_problem():
    mesh = jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])
    sharded = jax.shard_map(
        jax.vmap(lambda goal: nearest(goal).z),
        mesh=mesh,
        in_specs=jax.P("data"),
        out_specs=jax.P("data"),
    )
    goals = np.array([[3.0, 0.0], [-1.0, 0.5]])
    assert_close(jax.jit(sharded)(goals), np.array([[2.0, -1.0], [-1.0, 0.5]]))


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"objective": lambda x: x}, ValueError, "objective must return a scalar"),
        ({"objective": None}, TypeError, "objective must be a function"),
        ({"equalities": np.ones(2)}, TypeError, "equalities must be a function"),
        ({"equalities": lambda x: None}, TypeError, "equalities returned None"),
        ({"inequalities": lambda x: x <= 1}, TypeError, "return a - b"),
        ({"variables": np.zeros(2, int)}, TypeError, "floating"),
        ({"variables": {}}, ValueError, "at least one"),
        ({"variables": np.zeros(4500), "solver": "device"}, ValueError, "20,000,000.*'auto'"),
        ({"smoothness": 1.0}, TypeError, "smoothness"),
        ({"lb": np.zeros(3)}, ValueError, "lb must be a scalar, or a prefix"),
        ({"ub": {"x": 1.0}}, ValueError, "ub must be a scalar, or a prefix"),
        ({"ub": [1.0, 2.0]}, ValueError, "wrap its numbers"),
        ({"warm_start": np.zeros((4, 2))}, ValueError, "warm_start must be a Solution"),
        ({"elastic": {"C": 1.0}}, ValueError, "inequalities"),
        ({"d_lower": 0.0}, TypeError, "takes functions"),
    ],
)
def test_a_mistake_is_named(change, error, text):
    arguments = {"objective": jnp.sum, "variables": np.zeros(2), **change}
    with pytest.raises(error, match=text):
        jax.eval_shape(lambda: minimize_quadratic(**arguments))
