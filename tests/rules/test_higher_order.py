"""Second and third derivatives through JAX's other transformations, against a closed form."""

import jax
import jax.numpy as jnp
import pytest

from jax_dqp import solve_qp
from tests.problems import assert_close

X = 2.0


def with_solver(x, **options):
    solution = solve_qp((1 + x**2) * jnp.eye(1), -x[None], lb=0.0, **options)
    return solution.z[0] ** 3 + jnp.sin(solution.objective)


def closed_form(x, **_):
    z = x / (1 + x**2)
    return z**3 + jnp.sin(-x * z / 2)


def scanned(f):
    return lambda x: jax.lax.scan(lambda y, _: (y + f(y), None), x, length=2)[0]


def mapped(f):
    return lambda x: jax.vmap(f)(x * jnp.array([1.0, 1.5])).prod()


WRAPPERS = {
    "scan": scanned,
    "vmap": mapped,
    "vmap in scan": lambda f: scanned(mapped(f)),
    "scan in vmap": lambda f: mapped(scanned(f)),
    "checkpoint in scan": lambda f: scanned(jax.checkpoint(f)),
    "cond in scan": lambda f: scanned(lambda x: jax.lax.cond(x > 0, f, jnp.cos, x)),
    "grad in scan": lambda f: scanned(jax.grad(f)),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize(
    ("outer", "forward_mode"), [(jax.jacfwd, False), (jax.grad, False), (jax.jacfwd, True)]
)
def test_a_second_derivative(name, outer, forward_mode):
    def second(f):
        wrapped = WRAPPERS[name](lambda x: f(x, forward_mode=forward_mode))
        return jax.jit(outer(jax.grad(wrapped)))(X)

    assert abs(second(closed_form)) > 1e-3
    assert_close(second(with_solver), second(closed_form))


def test_a_scan_whose_solve_only_the_outer_derivative_reaches():
    def mixed(f):
        def inner(y, x):
            def step(y, k):
                return y * f(k * x, forward_mode=True), None

            return jax.lax.scan(step, y, jnp.array([1.0, 2.0]))[0]

        return jax.jit(jax.grad(jax.grad(inner), 1))(1.0, X)

    assert_close(mixed(with_solver), mixed(closed_form))
