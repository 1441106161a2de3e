"""Between the caller's separate arguments and the single list of constraints that we solve."""

from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp._arguments import Arguments
from jax_dqp._compat import split_at
from jax_dqp._core.problem import HARD, Guess, Layout, Matrices, Matrix, Problem
from jax_dqp._rules.matrix import join, matvec
from jax_dqp._solution import Solution

_ABSENT = 1e30  # No limit. An infinity would set off `jax.debug_infs`.


def completed(arguments: Arguments, layout: Layout, dtype: Any) -> Arguments:
    """In one floating type, with empty blocks for absent rows and `_ABSENT` for absent limits."""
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
        d=vector(arguments.d, m, _ABSENT),
        d_lower=vector(arguments.d_lower, m, -_ABSENT),
        lb=vector(arguments.lb, n * boxed, -_ABSENT),
        ub=vector(arguments.ub, n * boxed, _ABSENT),
    )


def as_problem(arguments: Arguments) -> Problem:
    """From `completed` arguments."""
    P, q, A, b, C, d, d_lower, lb, ub = arguments
    assert A is not None and C is not None
    lower, upper = join([b, d_lower, lb]), join([b, d, ub])
    return Problem(Matrices(P, A, C), q, lower, upper)


def as_penalties(elastic: Any, layout: Layout, dtype: Any) -> jax.Array:
    """One penalty for each row of A and C."""
    if not isinstance(elastic, dict):
        # Only the dictionary has hard rows: here infinity is invalid, as -1 is.
        rho = elastic.astype(dtype)
        return jnp.full(layout.p + layout.m, jnp.where(jnp.isinf(rho), -1, rho), dtype)
    blocks = (("A", layout.p), ("C", layout.m))
    return join([jnp.full(rows, elastic.get(key, HARD), dtype) for key, rows in blocks])


def as_guess(warm_start: Any, problem: Problem, layout: Layout) -> Guess | None:
    """With `elastic`, z is followed by the values of the rows, which give the slack variables."""
    if warm_start is None:
        return None
    dtype, whole = problem.q.dtype, isinstance(warm_start, Solution)
    z = (warm_start.z if whole else warm_start).astype(dtype)
    if problem.elastic is not None:
        _, A, C = problem.matrices
        z = join([z, matvec(A, z, layout.p), matvec(C, z, layout.m)])
    if not whole:
        return Guess(z)
    y = join([x.astype(dtype) for x in (warm_start.lam, warm_start.mu, warm_start.mu_box)])
    return Guess(z, y[: layout.constraints])


def split(x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """z, lam, mu and mu_box."""
    n, p, m, boxed = layout
    z, lam, mu, mu_box = split_at(x, [n, n + p, n + p + m])
    return z, lam, mu, mu_box if boxed else jnp.zeros_like(z)
