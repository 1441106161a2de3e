"""Projections on null spaces, by repeated regularised least squares."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jax_dqp._fast.linalg import lapack, linear
from jax_dqp._fast.linalg.control import loop
from jax_dqp._fast.linalg.products import plus_diagonal, times, where
from jax_dqp._fast.prepare.scaling import Scaled

_PROJECTIONS = 6
_ROW_RIDGE = 1e-13  # Of a column's square: rows at an angle below its root count as dependent.
_CURVATURE_RIDGE = 1e-5  # Above float32's rounding of P, which must count as flat.


def forceless_part(scaled: Scaled, y: jax.Array, weights: jax.Array) -> jax.Array:
    """The multipliers nearest y that exert no force. Each moves in proportion to its weight."""
    gram = linear.with_weights(scaled._replace(P=jnp.zeros_like(scaled.P[:1])), weights)
    solve = _solver(gram, _ROW_RIDGE)
    return _repeated(lambda y: y - weights * scaled.activity(solve(scaled.force(y)[0]))[0], y)


def flat_part(scaled: Scaled, z: jax.Array, held: jax.Array) -> jax.Array:
    """The direction nearest z that has no curvature, and moves no held constraint."""
    matrix = linear.with_weights(scaled, held * 1.0)
    solve = _solver(matrix, _CURVATURE_RIDGE)
    return _repeated(lambda z: z - solve(times(matrix, z)), z)


def _solver(matrix: jax.Array, ridge: float) -> Callable[[jax.Array], jax.Array]:
    factor, _ = lapack.cholesky(plus_diagonal(matrix, where(matrix > 0, ridge * matrix, 1.0)))
    return lambda vector: lapack.divide(factor, vector, False, True)


def _repeated(step: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    first = jnp.int32(0), start
    return loop(lambda state: state[0] < _PROJECTIONS, lambda x: (x[0] + 1, step(x[1])), first)[1]
