"""jit, vmap, control flow and higher derivatives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jax_dqp import solve_qp
from jax_dqp._core.runtime.cache import clear_caches
from jax_dqp._fast.daqp.solver import Solver
from jax_dqp._general import batch
from jax_dqp._general.linalg import factor
from jax_dqp._rules import autodiff
from tests.problems import (
    assert_close,
    assert_matches_differences,
    count_calls,
    kkt_matrix,
    layer_of_everything,
    perturbed,
    planted,
    planted_sparse,
    reference_gradient,
    solve_with_gradient,
    weights,
)

PROBLEM = planted()
P, Q, A, B, C, D = PROBLEM.qp


def cubic(q, **options):
    return jnp.sum(solve_qp(P, q, A, B, C, D, **options).z ** 3)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "mapped", [(0,), (3,), (1, 4), (2, 5, 6), (7, 8), tuple(range(9))], ids=str
)
def test_vmap_over_a_subset_matches_a_loop(sparse, mapped):
    layer, arguments = layer_of_everything(sparse)
    step = jax.jit(jax.value_and_grad(layer, range(9)))
    stacked = [perturbed(x, 3) if i in mapped else x for i, x in enumerate(arguments)]
    together = jax.vmap(step, [0 if i in mapped else None for i in range(9)])(*stacked)
    for k in range(3):
        alone = step(*[x[k] if i in mapped else x for i, x in enumerate(stacked)])
        assert_close(jax.tree.map(lambda x, k=k: x[k], together), alone)


@pytest.mark.parametrize("solver", ["auto", "piqp"])
def test_nested_vmap_and_jacobian(solver):
    single = jax.jit(jax.jacrev(lambda P, q: solve_qp(P, q, A, B, C, D, solver=solver).z, 1))
    Ps, qs = perturbed(P, 2), 3 * perturbed(Q, 3)
    both = jax.vmap(jax.vmap(single, (None, 0)), (0, None))(Ps, qs)
    swapped = jax.vmap(jax.vmap(single, (0, None)), (None, 0))(Ps, qs)
    for i, j in itertools.product(range(2), range(3)):
        assert_close((both[i, j], swapped[j, i]), [single(Ps[i], qs[j])] * 2)


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.parametrize("solver", ["auto", "piqp"])
def test_a_batch_of_one_or_none(size, solver):
    gradients = jax.vmap(jax.grad(lambda q: cubic(q, solver=solver)))(np.tile(Q, (size, 1)))
    assert gradients.shape == (size, len(Q))
    assert_close(gradients, np.tile(jax.grad(cubic)(Q), (size, 1)))


def test_a_batch_is_one_callback_that_copies_nothing_shared(monkeypatch):
    forward = count_calls(monkeypatch, batch, "solve")
    backward = count_calls(monkeypatch, batch, "apply_inverse")
    gradient = jax.grad(lambda q: cubic(q, linear_solver="lapack"))
    jax.block_until_ready(jax.jit(jax.vmap(jax.vmap(gradient)))(perturbed(Q, 4, 5)))
    assert len(forward) == len(backward) == 1
    assert forward[0][0].q.shape == (4, 5, 6)
    assert forward[0][0].matrices.P.values.shape == (1, 1, 6, 6)


def test_a_batch_on_the_fast_path_is_one_callback_too(monkeypatch):
    calls = count_calls(monkeypatch, Solver, "__call__")
    jax.block_until_ready(jax.jit(jax.vmap(jax.vmap(jax.grad(cubic))))(perturbed(Q, 4, 5)))
    [(_, stack, _)] = calls
    assert (stack.P.shape, stack.q.shape) == ((1, 6, 6), (20, 1, 6))


def test_one_factorisation_serves_the_solve_and_a_jacobian(monkeypatch):
    problem = planted_sparse()
    P, q, *constraints = problem.qp
    clear_caches()
    factorisations = count_calls(monkeypatch, factor.scipy.sparse.linalg, "splu")
    jacobian = jax.jacrev(lambda q: solve_qp(P, q, *constraints, linear_solver="superlu").z)(q)
    assert_close(jacobian, -np.linalg.inv(kkt_matrix(problem))[: len(q), : len(q)])
    assert len(factorisations) == 1


@pytest.mark.parametrize("sparse", [False, True])
def test_a_backward_pass_that_finds_no_cache_gives_the_same_bits(sparse):
    layer, arguments = layer_of_everything(sparse)
    _, pullback = jax.vjp(layer, *arguments)
    cached = jax.block_until_ready(pullback(1.0))
    clear_caches()
    assert_close(pullback(1.0), cached, 0.0)


def test_a_fixed_matrix_gets_no_outer_product():
    def outer_products(argument):
        # The general path, so that every product of this shape belongs to the gradient.
        loss = jax.grad(lambda *x: solve_qp(*x, A, B, C, D, linear_solver="lapack").z[0], argument)
        lines = jax.jit(loss).lower(P, Q).compile().as_text().splitlines()
        return sum("= f64[6,6]" in x and ("multiply(" in x or "dot(" in x) for x in lines)

    assert outer_products(1) == 0 < outer_products(0)


def test_repeated_eager_calls_do_not_recompile(caplog):
    def call(q):
        return jax.grad(cubic)(q, solver="piqp", solver_options={"max_iter": 77})

    with jax.log_compiles():
        call(jnp.asarray(Q))
        assert "Compiling" in caplog.text
        caplog.clear()
        call(jnp.asarray(Q + 0.1))
    assert "Compiling" not in caplog.text


def test_scan_cond_and_checkpoint():
    def rollout(q):
        @jax.checkpoint
        def step(q, solve):
            q = jax.lax.cond(solve, lambda: q + 0.1 * solve_qp(P, q, A, B, C, D).z, lambda: 1.1 * q)
            return q, None

        return jax.lax.scan(step, q, jnp.array([True, False, True]))[0] @ weights(6)

    assert_matches_differences(rollout, [Q])


@pytest.mark.parametrize("sparse", [False, True])
def test_second_order_in_every_argument(sparse):
    layer, arguments = layer_of_everything(sparse)

    def gradient_norm(*arguments):
        return sum(jnp.sum(jnp.sin(part)) for part in jax.grad(layer, range(9))(*arguments))

    assert_matches_differences(gradient_norm, arguments, tolerance=1e-5, step=1e-7)


def test_hessian_has_its_closed_form():
    jacobian = -np.linalg.inv(kkt_matrix(PROBLEM))[:6, :6]
    assert_close(jax.hessian(cubic)(Q), jacobian.T @ np.diag(6 * PROBLEM.z) @ jacobian)


def test_a_gradient_through_inner_gradient_steps():
    def adapted_loss(q, C):
        def inner(q):
            return jnp.sum(solve_qp(P, q, A, B, C, D).z ** 2)

        q, _ = jax.lax.scan(lambda q, _: (q - 0.01 * jax.grad(inner)(q), None), q, length=3)
        return inner(q)

    assert_matches_differences(adapted_loss, [Q, C])


@pytest.mark.parametrize("sparse", [False, True])
def test_forward_mode(sparse):
    layer, arguments = layer_of_everything(sparse, forward_mode=True)
    check_grads(jax.jit(layer), arguments, 1, modes=["fwd", "rev"], eps=1e-7)


def test_jacfwd_needs_forward_mode():
    jacobian = jax.jacfwd(lambda q: solve_qp(P, q, A, B, C, D, forward_mode=True).z)(Q)
    assert_close(jacobian, -np.linalg.inv(kkt_matrix(PROBLEM))[:6, :6])
    with pytest.raises(TypeError, match="custom_vjp"):
        jax.jacfwd(cubic)(Q)


@pytest.mark.parametrize("make", [planted, planted_sparse])
def test_float32(make):
    problem = make()
    with jax.enable_x64(False):
        solution, gradient = solve_with_gradient(*problem.qp)
    assert solution.z.dtype == gradient.dtype == solution.duality_gap.dtype == np.float32
    assert_close((solution.z, gradient), (problem.z, reference_gradient(problem)), 2e-5)


def test_the_custom_vjps_backward_rule_solves_the_reduced_system(monkeypatch):
    step = jax.jit(jax.grad(lambda q: cubic(q, linear_solver="superlu", tol=1.5e-6)))
    text = step.lower(Q).compile().as_text()
    assert text.count("custom_call_target=") == text.count('python_cpu_callback"') == 2

    # Without what the rule gives, there is no gradient.
    monkeypatch.setattr(autodiff._implicit, "bwd", lambda *_: (None, None))
    assert not jax.grad(lambda q: cubic(q, linear_solver="superlu", tol=2.5e-6))(Q).any()


def test_one_eager_problem_compiles_no_fast_path(monkeypatch):
    calls = count_calls(monkeypatch, Solver, "__call__")
    eager = jax.grad(cubic)(Q)
    assert not calls
    assert_close(jax.jit(jax.grad(cubic))(Q), eager)
    assert len(calls) == 1
