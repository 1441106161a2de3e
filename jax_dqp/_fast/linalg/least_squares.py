"""Solves reduced KKT systems that are singular, or nearly so, by the null-space method.

The backward pass sends here what refinement could not solve. The method decides two ranks, each
against the rounding of its own data: that of the active rows G, and that of P on their null space
Z. Then

    z = G⁺ bottom + Z (Z'PZ)⁺ Z'(top - P G⁺ bottom),    y = G⁺'(top - Pz),

so what cannot be met is left in the least-squares sense. It runs on NumPy's arrays and on JAX's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jax_dqp._core.plan import Options
from jax_dqp._core.rounding import curvature_noise
from jax_dqp._core.tolerances import NOISE
from jax_dqp._crossing.types import Either, Xp
from jax_dqp._fast import tolerances

# What the decompositions themselves leave of a zero eigenvalue or singular value. It is far below
# the curvature at which the forward pass flags a solution, so that none is dropped unseen.
_DECOMPOSITION_NOISE = 1e-14
# A singular value stands apart if the next larger is this many times as large. The steepest smooth
# run that we know is a cantilever's, whose two least are 39 times apart.
_GAP = 100


class SingularStack(NamedTuple):
    """The systems of a stack as the backward pass has them, in the scaled units."""

    P: Any
    M: Any  # The rows of A and C. Xp further constraints are bounds.
    column_scale: Any
    active: Any  # (examples, 1, constraints).
    top: Any  # (examples, right-hand sides, n).
    bottom: Any  # (examples, right-hand sides, constraints).
    softness: Any  # None without smoothing.


class DenseSystem(NamedTuple):
    """Pz + G'y = top and Gz - softness·y = bottom, with the right-hand sides as columns."""

    P: Any  # (examples, n, n).
    column_scale: Any  # (examples, 1, n).
    top: Any
    G: Any  # (examples, k, n). An inactive constraint is zero here and in the next two.
    bottom: Any
    softness: Any  # (examples, k, 1), or None.


class RowSpace(NamedTuple):
    mixing: Any  # (examples, k, r): G'·mixing has independent columns, and then zero ones.
    independent: Any  # (examples, 1, r) marks the former.
    singular_values: Any  # (examples, 1, r), largest first.


def some_systems(stack: SingularStack, examples: Xp) -> DenseSystem:
    """Those of the given examples, with the bounds written out as rows."""
    own = SingularStack(*(x if x is None else x[examples % len(x)] for x in stack))
    xp, bounds = own.P.__array_namespace__(), own.active.shape[2] - own.M.shape[1]
    identity = xp.broadcast_to(xp.eye(own.P.shape[1]), own.P.shape)[:, :bounds]
    G, active = xp.concatenate([own.M, identity], axis=1), own.active.mT
    softness = None if own.softness is None else own.softness.mT * active
    return DenseSystem(
        own.P, own.column_scale, own.top.mT, G * active, own.bottom.mT * active, softness
    )


def solve(options: Options, system: DenseSystem) -> tuple[Either, Either]:
    """z and y, as columns."""
    xp, (_, k, n) = system.G.__array_namespace__(), system.G.shape
    hard = system if system.softness is None else _with_hard_rows(system)
    norm = abs(hard.G).max(axis=2, keepdims=True, initial=0.0)
    row_scale = xp.where(norm > 0, 1 / xp.where(norm > 0, norm, 1.0), 0.0)
    # With at least as many rows as variables, the decompositions give a whole basis.
    padding = (0, 0), (0, max(0, hard.P.shape[-1] - k)), (0, 0)
    G, bottom = (xp.pad(x * row_scale, padding) for x in (hard.G, hard.bottom))
    z, y = _null_space_method(options, hard._replace(G=G, bottom=bottom))
    return z[:, :n], y[:, :k] * row_scale


def _with_hard_rows(system: DenseSystem) -> DenseSystem:
    """A soft row is the hard row Gz - √softness·t = bottom, where a new variable t costs ½t²."""
    xp, (count, k, n) = system.G.__array_namespace__(), system.G.shape
    same, more = (0, 0), (0, k)
    return DenseSystem(
        P=xp.pad(system.P, (same, more, more)) + xp.diag(1.0 * (xp.arange(n + k) >= n)),
        column_scale=xp.concatenate([system.column_scale, xp.ones((count, 1, k))], axis=2),
        top=xp.pad(system.top, (same, more, same)),
        G=xp.concatenate([system.G, -xp.sqrt(system.softness) * xp.eye(k)], axis=2),
        bottom=system.bottom,
        softness=None,
    )


def _null_space_method(options: Options, system: DenseSystem) -> tuple[Either, Either]:
    """For hard rows whose largest entries are one."""
    P, G, xp = system.P, system.G, system.G.__array_namespace__()
    mixing, independent, _ = row_space(options, G, system.column_scale)
    basis, triangle = xp.linalg.qr(G.mT @ mixing)
    triangle = triangle + xp.eye(P.shape[-1]) * ~independent
    divide = np.linalg.solve if xp is np else solve_triangular
    pseudoinverse = divide(triangle, (basis * independent).mT).mT @ mixing.mT
    null_space = basis * ~independent

    curvature, eigenvectors = xp.linalg.eigh(null_space.mT @ P @ null_space)
    directions = null_space @ eigenvectors
    noise = curvature_noise(P, directions, curvature, max(options.curvature_rounding, NOISE))
    # Rounding in the rows tilts a flat direction, which then picks up the tilt's square from P.
    curved = curvature > noise + max(_DECOMPOSITION_NOISE, tolerances.parallel(options) ** 2)
    inverse_curvature = xp.where(curved, 1 / xp.where(curved, curvature, 1.0), 0.0)[..., None]

    def step(top: Xp, bottom: Xp) -> tuple[Xp, Xp]:
        particular = pseudoinverse @ bottom
        z = particular + directions @ (inverse_curvature * (directions.mT @ (top - P @ particular)))
        return z, pseudoinverse.mT @ (top - P @ z)

    # One step of refinement keeps a huge entry's rounding out of the small ones.
    z, y = step(system.top, system.bottom)
    dz, dy = step(system.top - P @ z - G.mT @ y, system.bottom - G @ z)
    return z + dz, y + dy


def row_space(options: Options, G: Xp, column_scale: Xp) -> RowSpace:
    """Decides the rank of the rows, with each column as large as the others.

    Our units come from P, and in them rows that differ only in a costly variable look parallel.
    Rounding is the same in any units, so rows that are independent in some are independent.

    A small singular value σ = u'Gv counts as zero if rounding could have made it, and it lies below
    a gap. Rounding leaves exact zeros alone, so it moves σ by at most tolerance × |u|'(G ≠ 0)|v|.
    That is far less than σ for a chain of equations that amplifies its start, such as unstable
    dynamics. And rounding does not make a smooth run of ever smaller values, as differences have.
    """
    xp, tolerance, sizes = G.__array_namespace__(), tolerances.parallel(options), abs(G)
    as_given = sizes / column_scale
    # A column that is as small as rounding both in our units and in the caller's stays small.
    real = (sizes > tolerance) | (as_given > tolerance * as_given.max(axis=2, keepdims=True))
    column_norm = xp.where(real.any(axis=1, keepdims=True), sizes, 1.0).max(axis=1, keepdims=True)
    balanced = G / column_norm
    left, sigma = _left_singular(balanced)
    # G'u is σv, so this is σ times the bound above.
    noise = tolerance * (((1.0 * (G != 0)).mT @ abs(left)) * abs(balanced.mT @ left)).sum(axis=1)
    small_but_real = (sigma**2 > noise) & (sigma > NOISE * sigma[:, :1])
    real = (sigma > tolerance * sigma[:, :1]) | small_but_real
    above = xp.concatenate([sigma[:, :1], sigma[:, :-1]], axis=1)
    highest_zero = xp.where(~real & (_GAP * sigma < above), sigma, 0.0).max(axis=1, keepdims=True)
    in_a_run = sigma > xp.maximum(highest_zero, _DECOMPOSITION_NOISE * sigma[:, :1])
    independent = (real | in_a_run)[:, None]
    return RowSpace(left * independent, independent, sigma[:, None])


def _left_singular(G: Xp) -> tuple[Xp, Xp]:
    """The left singular vectors and the singular values, largest first.

    A GPU takes a batch of SVDs one matrix at a time, but batches QR and `eigh`. So in JAX, G is
    reduced to a square R, and [[0, R], [R', 0]] has the eigenvalues ±σ with the vectors (u, ±v)/√2.
    Unlike RR', that squares no condition number. The vectors of a zero σ are arbitrary.
    """
    if isinstance(G, np.ndarray):
        return np.linalg.svd(G, full_matrices=False)[:2]
    tall = G.shape[1] > G.shape[2]
    Q, R = jnp.linalg.qr(G) if tall else (None, jnp.linalg.qr(G.mT, mode="r").mT)
    size = R.shape[-1]
    lower_half = jnp.pad(R.mT, ((0, 0), (size, 0), (0, size)))
    values, vectors = jnp.linalg.eigh(lower_half, symmetrize_input=False)
    left = np.sqrt(2) * vectors[:, :size, : size - 1 : -1]
    return left if Q is None else Q @ left, values[:, : size - 1 : -1]
