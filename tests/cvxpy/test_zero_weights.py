"""A weight of zero on an atom has the derivative from its own side."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import from_cvxpy
from jax_dqp._general import batch
from tests.problems import count_calls

TARGET = np.array([1.0, -2.0, 0.25])
# Each term, with its value and its gradient at the target.
TERMS = {
    "norm1": (lambda w, x: w * cp.norm1(x), 3.25, [1, -1, 1]),
    "inside norm1": (lambda w, x: cp.norm1(w * x), 3.25, [1, -1, 1]),
    "pos": (lambda w, x: w * cp.sum(cp.pos(x)), 1.25, [1, 0, 1]),
    "squared pos": (lambda w, x: w * cp.sum_squares(cp.pos(x)), 1.0625, [2, 0, 0.5]),
    "norm_inf": (lambda w, x: w * cp.norm_inf(x), 2, [0, -1, 0]),
    "huber": (lambda w, x: w * cp.sum(cp.huber(x, 0.5)), 2.5625, [1, -1, 0.5]),
    "tv": (lambda w, x: w * cp.tv(x), 5.25, [1, -2, 1]),
    "sum_largest": (lambda w, x: w * cp.sum_largest(x, 2), 1.25, [1, 0, 1]),
    "nested": (lambda w, x: w * cp.maximum(cp.norm1(x[:2]) - 1, x[2]), 2, [1, -1, 0]),
    "within an atom": (lambda w, x: cp.maximum(w * cp.norm1(x), -1), 3.25, [1, -1, 1]),
    "at a kink": (lambda w, x: w * cp.norm1(x - 0.25), 3, [1, -1, 0]),
}


def layer_with(term, shape=(), **options):
    """From (w, y) to x and the value of min ½‖x - y‖² + term(w, x), as one vector."""
    x, y, w = cp.Variable(3), cp.Parameter(3), cp.Parameter(shape, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + term(w, x)))
    return results_of(from_cvxpy(problem, [w, y], [x], **options))


def results_of(layer):
    def results(*values):
        (point,), solution = layer.solve(*values)
        return jnp.append(point, solution.objective)

    return results


def slopes_of(name):
    _, value, gradient = TERMS[name]
    return np.append(-np.array(gradient), value)


@pytest.mark.parametrize("name", TERMS)
def test_the_slopes_of_each_atom(name):
    results = layer_with(TERMS[name][0], solver="piqp")
    in_w, in_y = jax.jit(jax.jacrev(results, (0, 1)))(0.0, TARGET)
    assert_allclose(in_w, slopes_of(name), atol=1e-5)
    assert_allclose(in_y, np.eye(4, 3), atol=1e-9)


@pytest.mark.parametrize(
    ("solver", "dtype"), [("auto", np.float64), ("piqp", np.float32), ("device", np.float64)]
)
def test_a_batch_in_several_units_with_weights_lost_in_rounding(solver, dtype):
    results = layer_with(TERMS["norm1"][0], solver=solver)
    units = np.array([1, 1, 1e-5, 1e5, 1], dtype)
    weights = np.array([0, 1e-20, 0, 0, 0.125], dtype)
    found = jax.jit(jax.vmap(jax.jacrev(results)))(weights, units[:, None] * TARGET.astype(dtype))
    tolerance = 1e-6 if dtype == np.float64 else 1e-4
    assert_allclose(found[:, :3], [[-1, 1, -1]] * 5, tolerance)
    assert_allclose(found[:, 3], 3.25 * units - 3 * weights, tolerance)


def test_eagerly_some_zeros_among_the_weights_change_no_value():
    results = layer_with(lambda w, x: w @ cp.abs(x), shape=3, forward_mode=True)
    weights = np.array([0.0, 0.5, 0.0])
    value, slopes = jax.jvp(lambda w: results(w, TARGET), (weights,), (np.array([1.0, 2, 4]),))
    assert_allclose(value, [1, -1.5, 0.25, 0.875], rtol=1e-14)
    assert_allclose(slopes, [-1, 2, -4, 5], 1e-6)


def test_a_nonpositive_weight_in_a_maximum():
    x, w = cp.Variable(3), cp.Parameter(nonpos=True)
    problem = cp.Problem(cp.Maximize(w * cp.norm1(x) - cp.sum_squares(x - TARGET) / 2))
    slopes = jax.jit(jax.jacrev(results_of(from_cvxpy(problem, [w], [x], solver="piqp"))))(0.0)
    assert_allclose(slopes, [1, -1, 1, 3.25], 1e-6)


def test_a_weight_in_a_constraint():
    x, w = cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(x), [x + w * cp.abs(x) <= 2])
    results = results_of(from_cvxpy(problem, [w], [x], solver="piqp"))
    assert_allclose(jax.jit(jax.jacrev(results))(0.0), [-2, -2], 1e-6)


def test_the_second_problem_is_solved_only_for_a_lost_weights_derivative(monkeypatch):
    results = jax.vmap(layer_with(TERMS["norm1"][0], solver="piqp"), (0, None))
    in_w, in_y = (jax.jit(jax.grad(lambda *x: results(*x).sum(), i)) for i in (0, 1))
    calls = count_calls(monkeypatch, batch, "solve")
    for function, first, expected in (in_w, 0.1, 1), (in_y, 0.0, 1), (in_w, 0.0, 2):
        calls.clear()
        function(np.array([first, 0.1]), TARGET).block_until_ready()
        assert len(calls) == expected


def test_a_failed_example_adds_nothing_to_a_shared_weights_gradient():
    results = layer_with(TERMS["norm1"][0], solver="piqp", throw=False)

    def loss(w):
        found = jax.vmap(results, (None, 0))(w, np.stack([TARGET, np.nan * TARGET]))
        return jnp.where(jnp.isnan(found), 0, found).sum()

    assert_allclose(jax.jit(jax.grad(loss))(0.0), slopes_of("norm1").sum(), 1e-6)


def test_only_some_shards_have_a_lost_weight():
    results = layer_with(TERMS["norm1"][0], solver="piqp")
    mesh = jax.make_mesh((2,), ("data",))
    loss = jax.shard_map(
        lambda w, own: jax.lax.psum(results(w + own[0], TARGET)[0], "data"),
        mesh=mesh,
        in_specs=(jax.P(), jax.P("data")),
        out_specs=jax.P(),
    )
    with jax.set_mesh(mesh):
        own = jax.device_put(np.array([0.0, 0.1]), jax.P("data"))
        assert_allclose(jax.jit(jax.grad(loss))(0.0, own), -2, 1e-6)


def test_a_small_weight_that_the_solution_sees_is_not_raised_past_a_kink():
    """Beside 1,000, a weight of 1e-4 counts as lost in float32, and ten times it would zero x₁."""
    results = layer_with(TERMS["norm1"][0], solver="piqp")
    slopes = jax.jit(jax.jacrev(results))(np.float32(1e-4), np.float32([1000, 5e-4, -1]))
    assert_allclose(slopes[:3], [-1, -1, 1], 1e-3)
