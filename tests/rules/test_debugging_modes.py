"""People turn JAX's debugging modes on exactly when a solve misbehaves."""

import contextlib

import jax
import jax.numpy as jnp
import pytest
from jax.experimental import checkify

from jax_dqp import QPError, solve_qp
from tests.problems import assert_close, bcoo, every_output, planted, with_values

P, Q, A, B, C, D = map(jnp.asarray, planted().qp)
PATTERN = bcoo(C)
SOFT = {"smoothing": 0.05, "elastic": {"C": 0.9}}


def dense(q, C, **options):
    return solve_qp(P, q, A, B, C, D, lb=-5.0, **options)


def sparse(q, C, **options):
    return dense(q, with_values(PATTERN, C.ravel()), **options)


CALLS = {
    "sparse and elastic": lambda q, C: sparse(q, C, elastic=0.9),
    "smoothed": lambda q, C: dense(q, C, smoothing=0.05, exact_value=True),
    "general path": lambda q, C: sparse(q, C, **SOFT, linear_solver="qdldl"),
}
MODES = {
    "debug_nans": lambda: [jax.debug_nans(True), jax.debug_infs(True)],
    "disable_jit": lambda: [jax.debug_nans(True), jax.debug_infs(True), jax.disable_jit()],
    "promotion": lambda: [jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")],
}


@contextlib.contextmanager
def mode(name):
    with contextlib.ExitStack() as stack:
        for context in MODES[name]():
            stack.enter_context(context)
        yield


def step(call):
    return jax.value_and_grad(lambda q, C: every_output(call(q, C)), (0, 1))


def infeasible(total, **options):
    return solve_qp(jnp.eye(2), jnp.zeros(2), jnp.ones((1, 2)), total, lb=0.0, **options).z.sum()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_no_mode_raises_a_false_alarm(call):
    with mode("promotion"):
        jax.eval_shape(step(call), Q, C)
    with mode("debug_nans"):
        expected = step(call)(Q, C)
    with mode("disable_jit"):
        assert_close(step(call)(Q, C), expected)

    def checked(q, C):
        error, solution = checkify.checkify(call, checkify.float_checks)(q, C)
        return every_output(solution), error

    (value, error), gradients = jax.jit(jax.value_and_grad(checked, (0, 1), has_aux=True))(Q, C)
    assert error.get() is None
    assert_close((value, gradients), expected)


@pytest.mark.parametrize("name", ["debug_nans", "disable_jit"])
@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.grad, jax.vmap], ids=["plain", "grad", "vmap"]
)
def test_a_failure_gives_its_own_message_before_any_nan(name, transform):
    total = -jnp.ones(2) if transform is jax.vmap else -1.0
    with mode(name), pytest.raises(QPError, match="INFEASIBLE"):
        transform(infeasible)(total)


def test_debug_nans_names_the_cause_of_a_nan_that_is_not_thrown():
    with jax.debug_nans(True):
        assert infeasible(1.0, throw=False) == 1.0
        with pytest.raises(FloatingPointError, match="INFEASIBLE"):
            infeasible(-1.0, throw=False)


def test_a_failure_under_jit_gives_its_own_message_before_any_nan():
    with jax.debug_nans(True), pytest.raises(Exception, match="INFEASIBLE"):
        jax.jit(infeasible)(-1.0)


@pytest.mark.parametrize("traced", [False, True])
def test_a_failure_raises_inside_ensure_compile_time_eval(traced):
    def inside_jit(total):
        @jax.jit
        def outer(argument):
            with jax.ensure_compile_time_eval():
                return infeasible(argument if traced else total)

        return float(outer(total))

    assert inside_jit(1.0) == 1.0
    with pytest.raises(Exception, match="INFEASIBLE"):
        inside_jit(-1.0)


@pytest.mark.parametrize("solver", ["auto", "device"])
def test_an_eager_gradient_of_a_checked_call(solver):
    def loss(q):
        return every_output(dense(q, C, solver=solver))

    checked = checkify.checkify(loss, checkify.float_checks)
    assert_close(
        jax.grad(lambda q: checked(q)[1])(Q), jax.grad(lambda q: every_output(dense(q, C)))(Q)
    )
