"""Between the caller's separate arguments and the single list of constraints that we solve."""

from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp._arguments import Arguments
from jax_dqp._host.problem import Guess, Layout, Matrices, Matrix, Problem
from jax_dqp._matrix import join
from jax_dqp._solution import Solution


def completed(arguments: Arguments, layout: Layout, dtype: Any) -> Arguments:
    """In one floating type, with empty blocks for absent rows and infinities for absent limits."""
    n, p, m, boxed = layout

    def matrix(given: Matrix | None, rows: int) -> Matrix:
        if given is None or not rows:
            return Matrix(jnp.zeros((0, n), dtype))
        indices = None if given.indices is None else given.indices.astype(jnp.int32)
        return Matrix(given.values.astype(dtype), indices)

    def vector(given: Any, size: int, absent: float) -> jax.Array:
        if given is None:
            return jnp.full(size, absent, dtype)
        return jnp.broadcast_to(given.astype(dtype), (size,))

    return Arguments(
        P=matrix(arguments.P, n),
        q=arguments.q.astype(dtype),
        A=matrix(arguments.A, p),
        b=vector(arguments.b, p, 0.0),
        C=matrix(arguments.C, m),
        d=vector(arguments.d, m, jnp.inf),
        d_lower=vector(arguments.d_lower, m, -jnp.inf),
        lb=vector(arguments.lb, n * boxed, -jnp.inf),
        ub=vector(arguments.ub, n * boxed, jnp.inf),
    )


def as_problem(arguments: Arguments) -> Problem:
    """From `completed` arguments."""
    P, q, A, b, C, d, d_lower, lb, ub = arguments
    assert A is not None and C is not None
    lower, upper = join([b, d_lower, lb]), join([b, d, ub])
    return Problem(Matrices(P, A, C), q, lower, upper)


def as_guess(warm_start: Any, layout: Layout, dtype: Any) -> Guess | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        return Guess(warm_start.astype(dtype))
    y = join([warm_start.lam, warm_start.mu, warm_start.mu_box])[: layout.constraints]
    return Guess(warm_start.z.astype(dtype), y.astype(dtype))


def split(x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """z, lam, mu and mu_box."""
    n, p, m, boxed = layout
    z, lam, mu, mu_box = jnp.split(x, [n, n + p, n + p + m])
    return z, lam, mu, mu_box if boxed else jnp.zeros_like(z)
