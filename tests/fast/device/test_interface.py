"""solver="device": no callback, honest statuses, bounded work, and export."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import export

from jax_dqp import QPError, Status, diagnostics, solve_qp
from tests.problems import (
    assert_close,
    assert_matches_differences,
    kkt_matrix,
    layer_of_everything,
    perturbed,
    planted,
    reference_gradient,
    solve_with_gradient,
    weights,
)

on_device = functools.partial(solve_qp, solver="device")
PROBLEM = planted(n=8, m=12, active=4)
P, Q, A, B, C, D = PROBLEM.qp
EVERYTHING = {"smoothing": 0.05, "elastic": {"C": 0.9}, "exact_value": True}


def in_float32(q):
    return np.float32(P), q, *map(np.float32, (A, B, C, D))


def lowered(function, *arguments, platform):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_no_pass_has_a_callback(platform):
    layer, arguments = layer_of_everything(False, solver="device", throw=False, **EVERYTHING)
    text = lowered(jax.value_and_grad(layer, range(9)), *arguments, platform=platform)
    assert "callback" not in text and "while" in text


def test_only_a_cpu_gets_a_batch_in_pieces():
    def gradient(C):
        solve = functools.partial(solve_with_gradient, P, Q, d=D, solver="device", throw=False)
        return jax.vmap(lambda C: solve(C=C))(C)

    whole = "tensor<8192x8x8xf64>"
    stack = jax.ShapeDtypeStruct((8192, 12, 8), float)
    assert whole in lowered(gradient, stack, platform="cuda")
    assert whole not in lowered(gradient, stack, platform="cpu")


def test_each_failure_has_its_status_and_spoils_no_other_member():
    good = {"P": np.diag([1.0, 0]), "q": np.array([-3.0, 1]), "A": np.array([[1.0, 0], [2, 0]])}
    good |= {"b": np.array([1.0, 2]), "C": -np.eye(2), "d": np.zeros(2), "ub": np.full(2, np.inf)}
    changes = [
        ({}, Status.SOLVED),
        ({"d": np.array([-2.0, 0])}, Status.INFEASIBLE),
        ({"b": np.array([1.0, 2.1])}, Status.INFEASIBLE),
        ({"ub": np.array([5.0, -1])}, Status.INFEASIBLE),
        ({"C": np.diag([0.0, -1]), "d": np.array([-1.0, 0])}, Status.INFEASIBLE),
        ({"q": np.array([-3.0, -1])}, Status.UNBOUNDED),
        ({"P": np.diag([1.0, -0.1])}, Status.NONCONVEX),
        *(({name: good[name] + np.nan}, Status.INVALID_INPUT) for name in good),
        ({"P": np.diag([np.inf, 1])}, Status.INVALID_INPUT),
    ]
    stack = {
        name: np.stack([change.get(name, x) for change, _ in changes]) for name, x in good.items()
    }

    def loss(problem):
        found = on_device(**problem, throw=False)
        return jnp.where(found.ok, found.z.sum(), 0), found

    gradients, found = jax.vmap(jax.grad(loss, has_aux=True))(stack)
    assert found.status.tolist() == [status for _, status in changes]
    assert_close((found.z[0], gradients["d"][0]), (np.array([1.0, 0]), np.array([0, -1.0])))
    assert np.isnan(found.z[1:]).all() and not any(x[1:].any() for x in gradients.values())


def test_no_constraints():
    found, gradient = solve_with_gradient(2 * np.eye(2), np.ones(2), solver="device")
    assert_close((found.z, gradient), (np.full(2, -0.5), -weights(2) / 2))


def test_caps_that_add_up_to_the_budget_only_to_rounding():
    budgets = np.float32(10 ** np.linspace(0, 7, 16))
    P, q, A = np.eye(20, dtype="f4"), np.float32(weights(20)), np.ones((1, 20), "f4")
    found = jax.vmap(lambda b: on_device(P, q, A, b, lb=0.0, ub=np.float32(0.05) * b))(budgets)
    np.testing.assert_allclose(found.z, np.tile(budgets[:, None] / 20, 20), rtol=2e-5)


def test_a_row_violated_far_beyond_its_smoothing():
    """At z near 0.01, the multiplier of z >= 1 is ρ less κ over the violation."""
    kappas = 10.0 ** -np.arange(6, 12)
    solve = functools.partial(on_device, np.eye(1), np.zeros(1), C=-np.eye(1), d=-1.0, elastic=0.01)
    found = jax.vmap(lambda kappa: solve(smoothing=kappa))(kappas)
    np.testing.assert_allclose(0.01 - found.z[:, 0], kappas / 0.99, rtol=1e-3)


def test_a_failure_raises_with_its_place():
    solve = jax.vmap(
        lambda total: on_device(np.eye(2), np.ones(2), np.ones((1, 2)), total, lb=0.0).z
    )
    assert_close(jax.jit(solve)(np.array([1.0, 2.0])), np.array([[0.5, 0.5], [1, 1]]))
    with pytest.raises(QPError, match="index 1 with status INFEASIBLE"):
        solve(np.array([1.0, -1.0]))
    with pytest.raises(Exception, match="index 1 with status INFEASIBLE"):
        jax.block_until_ready(jax.jit(solve)(np.array([1.0, -1.0])))


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_too_few_iterations_give_a_finite_point_and_gradient(smoothing):
    options = {"solver_options": {"max_iter": 2}, "throw": False, "smoothing": smoothing}
    found, gradient = solve_with_gradient(*PROBLEM.qp, solver="device", **options)
    assert found.status == Status.INACCURATE
    assert np.isfinite(found.z).all() and np.isfinite(gradient).all() and gradient.any()


def test_a_warm_start_needs_no_iteration():
    """One factorisation is the polish's, so nothing else can have found these."""
    options = {"solver": "device", "solver_options": {"max_iter": 1}, "throw": False}
    guesses = np.stack([PROBLEM.z + 1e-5 * np.cos(np.arange(8)), np.zeros(8)])
    solve = functools.partial(solve_with_gradient, *PROBLEM.qp, **options)
    found, gradient = jax.vmap(lambda z: solve(warm_start=z))(guesses)
    assert found.status.tolist() == [Status.SOLVED, Status.INACCURATE]
    assert_close((found.z[0], gradient[0]), (PROBLEM.z, reference_gradient(PROBLEM)))
    previous = solve_qp(P, perturbed(Q), A, B, C, D)
    assert_close(solve_qp(*PROBLEM.qp, warm_start=previous, **options).z, PROBLEM.z)


def test_the_reported_iterations_are_what_max_iter_must_allow():
    qs = Q + np.random.default_rng(0).standard_normal((6, 8))
    counts = np.array(diagnostics.explain_path(P, qs, A, B, C, D, solver="device").iterations)

    def solved(limit):
        options = {"solver_options": {"max_iter": int(limit)}, "throw": False}
        return jax.vmap(lambda q: on_device(P, q, A, B, C, D, **options).ok)(qs)

    assert counts.shape == (6,) and 3 < counts.min() <= counts.max() < 20
    assert solved(counts.max()).all() and not solved(counts.min() // 3).any()
    assert diagnostics.explain_path(P, qs, A, B, C, D).iterations == ()


def test_a_tpu_is_pointed_to_the_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r"TPU.*solver='auto'"):
        on_device(P, Q)


def test_higher_derivatives_through_a_scan():
    def cubic(q):
        def step(total, _):
            return total + jnp.sum(on_device(P, q, A, B, C, D).z ** 3), None

        return jax.lax.scan(step, 0.0, length=2)[0] / 2

    jacobian = -np.linalg.inv(kkt_matrix(PROBLEM))[:8, :8]
    assert_close(jax.hessian(cubic)(Q), jacobian.T @ np.diag(6 * PROBLEM.z) @ jacobian)


def test_a_traced_smoothing_and_penalty_have_their_gradients():
    def loss(kappa, rho):
        return jnp.sum(jnp.sin(on_device(*PROBLEM.qp, smoothing=kappa, elastic=rho).z))

    assert_matches_differences(loss, [0.05, 0.9])


def test_a_sharded_batch():
    mesh = jax.make_mesh((4,), ("data",))
    solve = jax.vmap(lambda q: solve_with_gradient(*in_float32(q), solver="device", throw=False)[1])
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"))
    stack = jax.device_put(np.tile(Q, (8, 1)), jax.NamedSharding(mesh, jax.P("data")))
    assert_close(jax.jit(sharded)(stack), np.tile(reference_gradient(PROBLEM), (8, 1)), 1e-4)
    with jax.enable_x64(False):
        assert "f64" in lowered(sharded, stack.astype(np.float32), platform="cuda")


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"P": sp.identity(1000), "q": np.ones(1000)}, ValueError, "too large"),
        ({"linear_solver": "qdldl"}, ValueError, "general path"),
        ({"refine": False}, ValueError, "general path"),
        ({"solver_options": {"iterations": 3}}, ValueError, "'max_iter' only"),
        ({"solver_options": {"max_iter": 0}}, ValueError, "positive"),
        ({"solver_options": {"max_iter": 2.5}}, TypeError, "integer"),
    ],
)
def test_what_it_cannot_do_is_refused_while_tracing(options, error, text):
    with pytest.raises(error, match=text):
        jax.eval_shape(lambda: on_device(**{"P": P, "q": Q, **options}))


def run(code, *arguments):
    environment = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_exported_layer_and_its_gradient_run_without_the_library(tmp_path):
    with jax.enable_x64(False):
        layer = jax.jit(jax.vmap(lambda q: on_device(*in_float32(q), throw=False).z))
        shape = jax.ShapeDtypeStruct((2, 8), np.float32)
        exported = export.export(layer, platforms=["cpu", "cuda"])(shape)
        (tmp_path / "layer").write_bytes(exported.serialize(vjp_order=1))
    np.save(tmp_path / "q.npy", np.float32([Q, Q]))
    code = """
import sys, jax, jax.export, numpy as np
layer = jax.export.deserialize(bytearray(open(sys.argv[1] + "/layer", "rb").read())).call
z, pullback = jax.vjp(layer, np.load(sys.argv[1] + "/q.npy"))
np.save(sys.argv[1] + "/found.npy", [z, *pullback(0 * z + np.cos(1.0 + np.arange(8)))])
assert "jax_dqp" not in sys.modules
"""
    run(code, tmp_path)
    expected = np.array([[PROBLEM.z] * 2, [reference_gradient(PROBLEM)] * 2])
    assert_close(np.load(tmp_path / "found.npy"), expected, 1e-4)


def test_a_second_process_finds_the_program_in_the_compilation_cache(tmp_path):
    code = """
import sys, jax, numpy as np
from jax_dqp import solve_qp
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
loss = lambda q: solve_qp(np.eye(2), q, lb=0.0, solver="device", throw=False).z.sum()
assert jax.jit(jax.grad(loss))(np.array([-1.0, 1.0])).tolist() == [-1, 0]
"""
    first, second = run(code, tmp_path), run(code, tmp_path)
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second
