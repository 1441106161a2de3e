"""Projections on null spaces by repeated regularised solves, which need no SVD.

For a semidefinite H, the step x += (H + εI)⁻¹(c - Hx) leaves the fraction ε/(λ + ε) of the error
along an eigenvalue λ. So a few steps solve Hx = c along the eigenvalues well above ε, and leave the
rest alone. The device uses this to clean up its certificates, and to find dependent active rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_dqp._fast.linalg import factor, lapack
from jax_dqp._fast.linalg.ops import broadcast, loop, plus_diagonal, where
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices
from jax_dqp._fast.tolerances import CLEAR_RANK

_STEPS = 6  # They remove twelve digits of the error along an eigenvalue of 100ε.
# ε is relative to the diagonal. Rows at an angle below the root of the first count as dependent.
# The second is above float32's rounding of P, which must count as flat.
_ROW_RIDGE = 1e-13
_CURVATURE_RIDGE = 1e-5
# The ridge that made P convex is no curvature. With an ε of this many times that ridge, the steps
# leave about half of a direction that has no other.
_ABOVE_RIDGE = 10


class _Equations(NamedTuple):
    H: jax.Array
    c: jax.Array
    relative: jax.Array  # ε is this fraction of H's diagonal, plus the next.
    absolute: jax.Array


class Certificates(NamedTuple):
    """Candidates for the proofs of `certify/certificates.py`."""

    ray: jax.Array  # The nearest direction to z that has no curvature and moves no kept constraint.
    origin: jax.Array  # z less its violation of those constraints, by least squares.
    multipliers: jax.Array  # The nearest to y that have G'y = 0.


def cancelling_part(matrices: ScaledMatrices, y: jax.Array, weights: jax.Array) -> jax.Array:
    """y - WGx with G'WGx = G'y: the nearest multipliers that have G'y = 0, in the norm of W⁻¹."""
    return (
        y
        - weights
        * matrices.product(_solve(_for_multipliers(matrices, y, weights, _ROW_RIDGE))).value
    )


def certificates_near(
    matrices: ScaledMatrices,
    point: PrimalDual,
    kept: jax.Array,
    violation: jax.Array,
    coarse: jax.Array,
) -> Certificates:
    """From a diverging point, the constraints that a ray must not move, and their violation at z.

    Each entry of y moves in proportion to its size. A `coarse` example keeps the part of y along
    every singular value below `CLEAR_RANK`. The three projections are solved as one stack of three
    times the length, which takes a third of the kernels.
    """
    (z, y), gram = point, _gram(matrices, kept * 1.0)
    # Each G'WG needs a weighted copy of G. On a GPU, XLA would make both copies at once.
    gram, y = jax.lax.optimization_barrier((gram, y))
    H, relative = matrices.P + gram, jnp.full(z.shape, _CURVATURE_RIDGE)
    row_ridge = where(coarse, CLEAR_RANK**2, _ROW_RIDGE)
    stack = jax.tree.map(
        lambda *parts: jnp.concatenate([broadcast(x, (len(z), *x.shape[1:])) for x in parts]),
        _Equations(H, multiply(H, z), relative, _ABOVE_RIDGE * matrices.ridge + 0 * z),
        _Equations(gram, matrices.transposed_product(kept * violation).value, relative, 0 * z),
        _for_multipliers(matrices, y, jnp.abs(y), row_ridge),
    )
    bounded, correction, x = jnp.split(_solve(stack), 3)
    return Certificates(z - bounded, z - correction, y - jnp.abs(y) * matrices.product(x).value)


def _for_multipliers(
    matrices: ScaledMatrices, y: jax.Array, weights: jax.Array, ridge: jax.Array | float
) -> _Equations:
    c = matrices.transposed_product(y).value
    return _Equations(_gram(matrices, weights), c, jnp.broadcast_to(ridge, c.shape), 0 * c)


def _gram(matrices: ScaledMatrices, weights: jax.Array) -> jax.Array:
    """G'WG."""
    return factor.normal_matrix(matrices._replace(P=jnp.zeros_like(matrices.P[:1])), weights)


def _solve(equations: _Equations) -> jax.Array:
    H, c, relative, absolute = equations
    L = lapack.cholesky(plus_diagonal(H, where(H > 0, relative * H + absolute, 1.0))).factor

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        steps, x = state
        return steps + 1, x + lapack.solve_definite(L, c - multiply(H, x))

    return loop(lambda state: state[0] < _STEPS, step, (jnp.int32(0), 0 * c))[1]
