"""Projections on null spaces by repeated regularised least squares, which needs no SVD.

With a ridge ε, one step keeps the fraction ε/(λ + ε) of a vector's part along an eigenvalue λ. The
device uses this to clean up its certificates, and to see whether active rows are dependent.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jax_dqp._fast.linalg import factor, lapack
from jax_dqp._fast.linalg.ops import loop, plus_diagonal, where
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.prepare.scaling import ScaledMatrices

_STEPS = 6  # They remove twelve digits of whatever has an eigenvalue of a hundred ridges.
# The ridges are relative to the diagonal. Rows at an angle below the root of the first count as
# dependent. The second is above float32's rounding of P, which must count as flat.
_ROW_RIDGE = 1e-13
_CURVATURE_RIDGE = 1e-5


def cancelling_part(matrices: ScaledMatrices, y: jax.Array, weights: jax.Array) -> jax.Array:
    """The multipliers nearest y that have G'y = 0. Each moves in proportion to its weight."""
    rows_only = matrices._replace(P=jnp.zeros_like(matrices.P[:1]))
    solve = _ridged_solver(factor.normal_matrix(rows_only, weights), _ROW_RIDGE)

    def step(y: jax.Array) -> jax.Array:
        return y - weights * matrices.product(solve(matrices.transposed_product(y).value)).value

    return _repeated(step, y)


def flat_part(matrices: ScaledMatrices, z: jax.Array, active: jax.Array) -> jax.Array:
    """The direction nearest z that has no curvature, and moves no active constraint."""
    H = factor.normal_matrix(matrices, active * 1.0)
    solve = _ridged_solver(H, _CURVATURE_RIDGE)
    return _repeated(lambda z: z - solve(multiply(H, z)), z)


def _ridged_solver(matrix: jax.Array, ridge: float) -> Callable[[jax.Array], jax.Array]:
    L = lapack.cholesky(plus_diagonal(matrix, where(matrix > 0, ridge * matrix, 1.0))).factor
    return lambda vector: lapack.solve_definite(L, vector)


def _repeated(step: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    first = jnp.int32(0), start
    return loop(lambda state: state[0] < _STEPS, lambda x: (x[0] + 1, step(x[1])), first)[1]
