"""Turns the checked arguments into the `Problem` and the `Guess` that both paths get.

This runs inside the jitted body of `solve_qp`, so JAX carries each gradient back through it. The
caller's three kinds of constraint become one list, lower ≤ Gz ≤ upper, where

    G = [A; C; I],    lower = [b; d_lower; lb],    upper = [b; d; ub].

The last block is left out if the caller gave no bounds.
"""

import jax
import jax.numpy as jnp

from jax_dqp._arguments import Arguments, Diagonal
from jax_dqp._core.problem import FILLED, HARD, Guess, Layout, Matrices, Matrix, Problem, is_small
from jax_dqp._crossing.types import DType, Either
from jax_dqp._fast.tolerances import LARGE
from jax_dqp._rules.matrix import join, matvec
from jax_dqp._solution import Solution

# Stands for a limit that the caller left out. It is beyond `NO_LIMIT` and within float32's range.
# An infinity would set off `jax.debug_infs`.
_ABSENT = 1e30
# XLA's interpreter takes some microseconds for each entry of a constant that it folds. Up to this
# size that is a small part of the compilation, and saves a little at every call.
_MOST_FOLDED_ENTRIES = 2**14


def unfolded(array: jax.Array) -> jax.Array:
    """Keeps XLA from computing with a large array at compile time, if it happens to be constant."""
    return jax.lax.optimization_barrier(array) if array.size > _MOST_FOLDED_ENTRIES else array


def is_all_dense(arguments: Arguments, layout: Layout) -> bool:
    """Whether every matrix that has rows will be dense in the `Problem`."""
    if isinstance(arguments.P, Diagonal):
        return _has_dense_rows(arguments, layout) and _is_written_out(arguments, layout)
    return _has_dense_rows(arguments, layout) and arguments.P.indices is None


def _has_dense_rows(arguments: Arguments, layout: Layout) -> bool:
    blocks = (arguments.A, layout.p), (arguments.C, layout.m)
    return all(matrix is None or matrix.indices is None for matrix, rows in blocks if rows)


def _is_written_out(arguments: Arguments, layout: Layout) -> bool:
    """Whether a diagonal P becomes a dense matrix.

    It does wherever a path would work on dense matrices if it were given them: in a small problem,
    and beside dense rows, unless the problem is large and mostly zeros. A large P is therefore
    dense only if A and C already have `FILLED` of all the entries.
    """
    n, rows = layout.n, layout.p + layout.m
    mostly_zeros = n > LARGE and 1 + rows <= FILLED * (n + rows)
    return is_small(layout) or (_has_dense_rows(arguments, layout) and not mostly_zeros)


def as_problem(arguments: Arguments, layout: Layout, dtype: DType) -> Problem:
    """The problem in one floating type, with an empty matrix for an absent block of rows."""
    n, p, m, boxed = layout

    def matrix(given: Matrix | Diagonal | None, rows: int) -> Matrix:
        if isinstance(given, Diagonal):
            diagonal = vector(given.values, n, 0.0)
            if _is_written_out(arguments, layout):
                return Matrix(jnp.diag(diagonal))
            return Matrix(diagonal, jax.lax.broadcasted_iota(jnp.int32, (n, 2), 0))
        if given is None or not rows:
            return Matrix(jnp.zeros((0, n), dtype))
        indices = None if given.indices is None else given.indices.astype(jnp.int32)
        return Matrix(given.values.astype(dtype), indices)

    def vector(given: Either | None, size: int, absent: float) -> jax.Array:
        if given is None:
            return jnp.full(size, absent, dtype)
        return jnp.broadcast_to(given.astype(dtype), (size,))

    P, q = matrix(arguments.P, n), arguments.q.astype(dtype)
    A, b = matrix(arguments.A, p), vector(arguments.b, p, 0.0)
    C = matrix(arguments.C, m)
    d, d_lower = vector(arguments.d, m, _ABSENT), vector(arguments.d_lower, m, -_ABSENT)
    bounds = n if boxed else 0
    lb, ub = vector(arguments.lb, bounds, -_ABSENT), vector(arguments.ub, bounds, _ABSENT)
    return Problem(Matrices(P, A, C), q, lower=join([b, d_lower, lb]), upper=join([b, d, ub]))


def as_penalties(elastic: Either | dict[str, Either], layout: Layout, dtype: DType) -> jax.Array:
    """The penalty ρ of each row of A and C, and of any soft bounds. A hard one has `HARD`."""
    if not isinstance(elastic, dict):
        # Only the dictionary can keep rows hard, so an infinite scalar is a mistake. It is passed
        # on as -1, which the paths report as invalid input.
        rho = elastic.astype(dtype)
        return jnp.full(layout.p + layout.m, jnp.where(jnp.isinf(rho), -1, rho), dtype)
    blocks = ("A", layout.p), ("C", layout.m), ("bounds", layout.n * ("bounds" in elastic))
    return join([jnp.full(rows, elastic.get(key, HARD), dtype) for key, rows in blocks])


def with_bounds_as_rows(problem: Problem, layout: Layout, dense: bool) -> Problem:
    """With an identity below C, since the paths can soften only rows. The limits stay in place."""
    (values, indices), (n, _, m, _) = problem.matrices.C, layout
    if dense:
        C = Matrix(jnp.concatenate([values, jnp.eye(n, dtype=values.dtype)]))
    else:
        if indices is None:
            indices = jnp.indices((m, n), jnp.int32).reshape(2, -1).T
        # A negative row counts from the end of C, and padding must stay beyond the new rows.
        rows, columns = indices.T
        rows = jnp.where((rows < -m) | (rows >= m), m + n, jnp.where(rows < 0, rows + m, rows))
        own = jnp.arange(n, dtype=jnp.int32)
        indices = jnp.stack([join([rows, m + own]), join([columns, own])], axis=1)
        C = Matrix(join([values.ravel(), jnp.ones(n, values.dtype)]), indices)
    return problem._replace(matrices=problem.matrices._replace(C=C))


def without_pinned_rows(problem: Problem, layout: Layout, rounding: float) -> Problem:
    """For smoothing: drops each limit of a hard row at which fixed variables hold that row.

    No slack can open there, so like an all-zero row it has no barrier. Padding makes such rows.
    """
    (_, p, m, _), (values, indices) = layout, jax.lax.stop_gradient(problem.matrices.C)
    lower, upper = jax.lax.stop_gradient((problem.lower, problem.upper))
    fixed, sizes = lower[p + m :] == upper[p + m :], Matrix(jnp.abs(values), indices)
    z = jnp.where(fixed, upper[p + m :], 0)
    pinned = (matvec(sizes, (~fixed).astype(z.dtype), m) == 0) & (problem.smoothing > 0)
    if problem.elastic is not None:
        pinned &= problem.elastic[p:] >= HARD
    value, noise = matvec(Matrix(values, indices), z, m), rounding * matvec(sizes, jnp.abs(z), m)

    def dropped(limits: jax.Array, absent: float) -> jax.Array:
        at_limit = pinned & (jnp.abs(limits[p : p + m] - value) <= noise)
        return jnp.where(jnp.pad(at_limit, (p, len(z))), absent, limits)

    return problem._replace(
        lower=dropped(problem.lower, -_ABSENT), upper=dropped(problem.upper, _ABSENT)
    )


def as_guess(
    warm_start: Solution | jax.Array | None, problem: Problem, layout: Layout
) -> Guess | None:
    """The warm start, which has multipliers only if it is a `Solution`.

    With `elastic`, z is followed by Az and Cz, from which the slack variables can be guessed.
    """
    if warm_start is None:
        return None
    dtype = problem.q.dtype
    z = (warm_start.z if isinstance(warm_start, Solution) else warm_start).astype(dtype)
    if problem.elastic is not None:
        _, A, C = problem.matrices
        z = join([z, matvec(A, z, layout.p), matvec(C, z, layout.m)])
    if not isinstance(warm_start, Solution):
        return Guess(z)
    y = join([x.astype(dtype) for x in (warm_start.lam, warm_start.mu, warm_start.mu_box)])
    return Guess(z, y[: layout.constraints])
