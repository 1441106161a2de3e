"""Batches split over devices, inside and outside `shard_map`."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems import workloads
from jax_dqp import solve_qp
from jax_dqp._fast.daqp.solver import Solver
from jax_dqp._general import batch
from tests.problems import assert_close, count_calls, perturbed, planted, solve_with_gradient

P, Q, A, B, C, D = planted().qp


def batch_sizes(monkeypatch):
    """A function that gives the size of each batch that a solver has been given."""
    general = count_calls(monkeypatch, batch, "solve")
    fast = count_calls(monkeypatch, Solver, "__call__")
    return lambda: [call[2][0] for call in general] + [len(stack.q) for _, stack, _ in fast]


def total(C, qs, **options):
    return jax.vmap(lambda q: jnp.sum(solve_qp(P, q, A, B, C, D, **options).z ** 3))(qs).sum()


@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.parametrize(
    "options", [{}, {"solver": "piqp"}, {"smoothing": 0.1, "elastic": 2.0}], ids=str
)
def test_shard_map_solves_shard_by_shard(monkeypatch, axis_type, options):
    qs = perturbed(Q, 8)
    expected = jax.block_until_ready(jax.value_and_grad(total, (0, 1))(C, qs, **options))
    mesh = jax.make_mesh((4,), ("data",), (axis_type,))
    sharded = jax.shard_map(
        lambda C, qs: jax.lax.psum(total(C, qs, **options), "data"),
        mesh=mesh,
        in_specs=(jax.P(), jax.P("data")),
        out_specs=jax.P(),
    )
    calls = batch_sizes(monkeypatch)
    with jax.set_mesh(mesh):
        found = jax.jit(jax.value_and_grad(sharded, (0, 1)))(C, jax.device_put(qs, jax.P("data")))
    assert_close(found, expected)
    assert calls() == [2] * 4


@pytest.mark.parametrize("mesh_is_set", [False, True])
@pytest.mark.parametrize(
    ("axis_type", "batches"),
    [
        (jax.sharding.AxisType.Auto, [8]),
        (jax.sharding.AxisType.Explicit, [2] * 4),
    ],
)
def test_a_sharded_batch_outside_shard_map(monkeypatch, axis_type, batches, mesh_is_set):
    mesh = jax.make_mesh((4,), ("data",), (axis_type,))
    qs = perturbed(Q, 8)
    step = jax.jit(jax.value_and_grad(total, (0, 1)))
    expected = jax.block_until_ready(step(C, qs))
    calls = batch_sizes(monkeypatch)
    with jax.set_mesh(mesh) if mesh_is_set else contextlib.nullcontext():
        found = step(C, jax.device_put(qs, jax.NamedSharding(mesh, jax.P("data"))))
    assert_close(found, expected)
    assert calls() == batches


def test_a_batch_on_an_explicit_mesh_of_one_device_keeps_its_sharding():
    mesh = jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Explicit,))
    qs = jax.device_put(perturbed(Q, 8), jax.NamedSharding(mesh, jax.P("data")))
    lowered = jax.jit(jax.grad(total, 1)).lower(C, qs)
    assert lowered.out_info.sharding.spec[0] == "data"


def test_an_auto_mesh_solves_a_batch_with_large_arguments_once(monkeypatch):
    P, A, b, C, d, draw_q = workloads.simplex(20_000)
    qs = 1e-3 * np.array([draw_q() for _ in range(4)])
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,))
    calls = batch_sizes(monkeypatch)
    solve = jax.jit(jax.vmap(lambda q: solve_qp(P, q, A, b, C, d).z))
    found = solve(jax.device_put(qs, jax.NamedSharding(mesh, jax.P("data"))))
    assert_close(found.sum(axis=1), np.ones(4))
    assert calls() == [4]


@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_failure_on_one_device_does_not_leave_the_others_waiting(axis_type):
    def loss(totals):
        layer = jax.vmap(lambda b: solve_qp(jnp.eye(2), jnp.zeros(2), jnp.ones((1, 2)), b, lb=0.0))
        return layer(totals).z.sum()

    sharding = jax.NamedSharding(jax.make_mesh((4,), ("data",), (axis_type,)), jax.P("data"))
    step = jax.jit(loss)
    with pytest.raises(Exception, match="INFEASIBLE"):
        float(step(jax.device_put(np.array([1.0, 1.0, -1.0, 1.0]), sharding)))
    assert_close(step(jax.device_put(np.ones(4), sharding)), 4.0)


def squared_point(total, solver="piqp", **options):
    """total² / 2, from a problem that is infeasible for a negative total."""
    z = solve_qp(1.0, jnp.zeros(2), jnp.ones((1, 2)), total, lb=0.0, solver=solver, **options).z
    return jnp.sum(z**2)


def summed_over_shards(body, shape=(4,), axis_type=jax.sharding.AxisType.Explicit, **options):
    """The sum of `body` over the first axis of a mesh, and what places its argument on that."""
    mesh = jax.make_mesh(shape, ("data", "model")[: len(shape)], (axis_type,) * len(shape))
    total = jax.shard_map(
        lambda part: jax.lax.psum(body(part), "data"),
        mesh=mesh,
        in_specs=jax.P("data"),
        out_specs=jax.P(),
        axis_names={"data"},
        **options,
    )
    sharding = jax.NamedSharding(mesh, jax.P("data"))
    return total, lambda *totals: jax.device_put(np.array(totals), sharding)


def each(totals):
    return jax.vmap(squared_point)(totals).sum()


def in_a_loop_of_one_length(totals):
    def step(carry):
        return carry[0] + 1, jax.jit(each)(totals)

    return jax.lax.while_loop(lambda carry: carry[0] < 2, step, (0, totals[0]))[1]


@pytest.mark.parametrize(
    ("body", "options"),
    [
        (lambda totals: squared_point(totals[0], "auto"), {}),
        (lambda totals: squared_point(totals[0], "device"), {}),
        (each, {"check_vma": False}),
        (each, {"shape": (2, 2)}),
        (each, {"shape": (2, 2), "axis_type": jax.sharding.AxisType.Auto, "check_vma": False}),
        (lambda totals: jax.lax.map(squared_point, totals).sum(), {"check_vma": False}),
        (lambda totals: jax.grad(each)(totals) @ totals / 2, {}),
        (in_a_loop_of_one_length, {}),
    ],
    ids=["auto", "device", "unchecked", "explicit axis", "auto axis", "scan", "grad", "while"],
)
def test_one_failed_shard_raises_on_all(body, options):
    total, placed = summed_over_shards(body, **options)
    step = jax.jit(total)
    with pytest.raises(Exception, match="INFEASIBLE"):
        float(step(placed(1.0, 2.0, -3.0, 4.0)))
    assert_close(step(placed(1.0, 2.0, 3.0, 4.0)), 15.0)


def test_without_throw_a_shard_may_skip_a_solve():
    def body(totals):
        return jax.lax.cond(
            totals[0] > 2, lambda x: squared_point(x, throw=False), lambda x: x, totals[0]
        )

    total, placed = summed_over_shards(body)
    assert_close(jax.jit(total)(placed(1.0, 2.0, 3.0, 4.0)), 3 + 12.5)


def test_large_problems_on_every_device_do_not_deadlock():
    P, A, b, C, d, draw_q = workloads.simplex(20_000)
    step = jax.vmap(lambda q: solve_with_gradient(P, q, A, b, C, d))
    qs = 1e-3 * np.array([draw_q() for _ in range(4)])
    mesh = jax.make_mesh((4,), ("data",))
    sharded = jax.shard_map(step, mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"))
    found = jax.jit(sharded)(jax.device_put(qs, jax.NamedSharding(mesh, jax.P("data"))))
    assert_close(found, step(qs))


def test_one_problem_that_is_split_over_devices_is_gathered():
    mesh = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Explicit,))
    gradient = jax.jit(jax.grad(lambda P, q: solve_qp(P, q, A, B, C, D).z.var(), (0, 1)))
    expected = gradient(P, Q)
    with jax.set_mesh(mesh):
        found = gradient(*jax.device_put((P, Q), jax.P("rows")))
    assert_close(found, expected)
