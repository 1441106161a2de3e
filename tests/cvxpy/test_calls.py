"""A layer under JAX's transformations, and with the options of `solve_qp`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import Status, from_cvxpy
from tests.cvxpy import forms


def built(make, **options):
    form = make(np.random.default_rng(1))
    layer = from_cvxpy(form.problem, form.parameters, form.outputs, **options)
    return form, layer, list(form.values.values())


@pytest.mark.parametrize("make", [forms.control, forms.huber_and_hinge, forms.portfolio])
def test_float32(make):
    form, layer, values = built(make)
    gradient = jax.grad(lambda values: (layer(*values)[0] ** 2).sum())
    expected = forms.reference(form)[0], jax.jit(gradient)(values)
    with jax.enable_x64(False):
        found = jax.jit(lambda values: (layer(*values), gradient(values)))(values)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.dtype == np.float32
        assert_allclose(ours, theirs, atol=1e-4)


def test_the_values_choose_the_type_under_strict_promotion():
    _, layer, (y, weight) = built(forms.denoising)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert layer(y.astype(np.float32), weight)[0].dtype == np.float32


def test_a_warm_started_scan_in_a_vmap_to_second_order():
    form, layer, (A, B, start, Q, root) = built(forms.control, forward_mode=True)
    first = jax.tree.map(jnp.zeros_like, layer.solve(A, B, start, Q, root)[1])

    def rollout(scale, start):
        def step(carry, _):
            (U, _, _), solution = layer.solve(A, B, carry[0], Q, scale * root, warm_start=carry[1])
            return (A @ carry[0] + B @ U[:, 0], solution), None

        return jax.lax.scan(step, (start, first), length=2)[0][0].sum()

    def by_cvxpy(scale, state):
        for _ in range(2):
            U = forms.reference(form, [A, B, state, Q, scale * root])[0][0]
            state = A @ state + B @ U[:, 0]
        return state.sum()

    def derivatives(start):
        slope = jax.value_and_grad(lambda scale: rollout(scale, start))
        (value, first), (_, second) = jax.jvp(slope, (1.0,), (1.0,))
        return jnp.stack([value, first, second])

    starts, h = np.stack([0.1 * start, -0.2 * start[::-1]]), 1e-2
    for found, state in zip(jax.jit(jax.vmap(derivatives))(starts), starts, strict=True):
        low, middle, high = (by_cvxpy(1 + k * h, state) for k in (-1, 0, 1))
        expected = [middle, (high - low) / (2 * h), (high - 2 * middle + low) / h**2]
        assert np.abs(expected).min() > 1e-4
        assert_allclose(found, expected, rtol=5e-3)


def test_a_sharded_batch():
    _, layer, (mean, *rest) = built(forms.portfolio)
    means = mean * np.linspace(0.5, 1, 4)[:, None]
    gradients = jax.vmap(jax.grad(lambda mean: layer(mean, *rest)[0][0] + layer(mean, *rest)[1]))
    mesh = jax.make_mesh((2,), ("data",), axis_types=(jax.sharding.AxisType.Explicit,))
    split = jax.device_put(means, jax.NamedSharding(mesh, jax.P("data")))
    mapped = jax.shard_map(gradients, mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"))
    expected = jax.jit(gradients)(means)
    assert_allclose(jax.jit(mapped)(split), expected, atol=1e-9)
    assert_allclose(jax.jit(gradients)(split), expected, atol=1e-9)


def test_a_failed_example_is_masked():
    _, layer, (mean, risk, cap) = built(forms.portfolio, throw=False)

    def loss(caps):
        (w, *_), solution = jax.vmap(lambda cap: layer.solve(mean, risk, cap))(caps)
        return (jnp.where(solution.ok[:, None], w, 0) ** 2).sum(), solution.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(np.array([cap, 0.1]))
    assert status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    assert gradient[0] > 0 and gradient[1] == 0


def test_smoothing_is_the_barrier_problem():
    x, cost = cp.Variable(3, nonneg=True), cp.Parameter(3, value=[1.0, 1.2, 3.0])
    total, cap = cp.sum(x) == 1, x <= 0.8
    layer = from_cvxpy(cp.Problem(cp.Minimize(cost @ x), [total, cap]), [cost], [x, cap])
    (point, dual), _ = layer.solve(cost.value, smoothing=0.1)
    barrier = cp.sum(cp.log(x) + cp.log(0.8 - x))
    cp.Problem(cp.Minimize(cost @ x - 0.1 * barrier), [total]).solve()
    assert_allclose(point, x.value, atol=1e-4)
    assert_allclose(dual * (0.8 - point), 0.1, rtol=1e-6)


def test_an_infinite_limit_is_none():
    x, y, high = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - y)), [cp.abs(x) <= high, x[::-1] + x <= np.inf]
    )
    layer = from_cvxpy(problem, [y, high], [x])
    value, gradient = jax.value_and_grad(lambda high: layer([3, 3], high)[0].sum())(
        np.array([1, np.inf])
    )
    assert_allclose([value, *gradient], [4, 1, 0], atol=1e-9)


def test_a_member_with_nan_adds_nothing_to_a_shared_gradient():
    x, M, y = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M @ x - y)), [x >= 0])
    layer = from_cvxpy(problem, [M, y], [x], throw=False, linear_solver="lapack")

    def loss(M, ys):
        (found,), solution = jax.vmap(lambda y: layer.solve(M, y))(ys)
        return jnp.where(solution.ok[:, None], found, 0).sum()

    gradient, good = jax.jit(jax.grad(loss)), [1.0, 2.0, 4.0]
    matrix = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    twice = gradient(matrix, np.array([good, good]))
    assert twice.any()
    assert_allclose(gradient(matrix, np.array([good, [np.nan, 2.0, 3.0]])), twice / 2)


def test_the_device_solver_leaves_no_callback():
    x, M, cap = cp.Variable(2), cp.Parameter((4, 2)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm(M @ x - 3)), [x <= cap])
    layer = from_cvxpy(problem, [M, cap], [x], solver="device", throw=False)
    step = jax.jit(jax.value_and_grad(lambda cap, M: layer.solve(M, cap)[1].objective))
    lowered = step.lower(1.0, np.tile(np.eye(2), (2, 1)))
    assert "callback" not in lowered.as_text()
    assert_allclose(lowered.compile()(1.0, np.tile(np.eye(2), (2, 1))), [4, -2])


def test_the_objective_of_a_sharded_batch():
    x, M = cp.Variable(2), cp.Parameter((4, 2))
    problem = cp.Problem(cp.Minimize(cp.norm(M @ x - 3)), [cp.sum(x) <= 1, x >= 0])
    layer = from_cvxpy(problem, [M], [x])
    batch = np.random.default_rng(0).normal(size=(4, 4, 2))
    step = jax.vmap(jax.value_and_grad(lambda M: layer.solve(M)[1].objective))
    mesh = jax.make_mesh((2,), ("data",), axis_types=(jax.sharding.AxisType.Explicit,))
    split = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("data")))
    mapped = jax.shard_map(step, mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"))
    expected = jax.jit(step)(batch)
    for found in (jax.jit(mapped)(split), jax.jit(step)(split)):
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, atol=1e-9)
