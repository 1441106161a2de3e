"""Tests that the scaled P is convex, by a Cholesky factorisation, before a proposer sees it.

DAQP's proximal iterations take a P that rounding left slightly indefinite as it is. Interior-point
steps cannot, so for them `with_ridge` undoes that negative curvature. They do take an indefinite P
that is convex along the equalities, since their matrix H has those rows at a large weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.rounding import CONVEXITY, FLOAT32_ROUNDING
from jax_dqp._core.tolerances import EQUALITY_WEIGHT
from jax_dqp._fast.linalg import factor, lapack
from jax_dqp._fast.linalg.ops import any_example, loop, only_if, plus_diagonal, where
from jax_dqp._fast.prepare.scaling import ScaledMatrices
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.tolerances import FLAT

# The first ridge is half a unit in float32's last place, and each next one is this many times as
# large. Faster growth would save a factorisation, but overshoot the error that P has.
_LEAST_RIDGE, _GROWTH = FLOAT32_ROUNDING / 8, 4.0
# About what projecting leaves of P's other directions, for rows with a least singular value of a
# tenth and entries of ten in P.
_PROJECTION_NOISE = 1e-8


class _Trial(NamedTuple):
    ridge: jax.Array
    least_pivot: jax.Array
    again: jax.Array


def least_pivot(P: jax.Array, flat: jax.Array | float) -> jax.Array:
    """Of P + flat·I, where `flat` is the curvature that counts as none. NaN if P is not convex."""
    return lapack.cholesky(plus_diagonal(P, flat)).least_pivot


def with_ridge(matrices: ScaledMatrices, options: Options) -> tuple[ScaledMatrices, jax.Array]:
    """The matrices with a convex P, and its least pivot, which is NaN beyond rounding.

    A P that is not semidefinite gets twice the least ridge that makes it definite. That is about
    the size of the error that it evidently has. Variables that are not in P get none.
    """
    column_sums = jnp.abs(matrices.P).sum(axis=1, keepdims=True)
    # The diagonal is near one, so this is within a small factor of the largest eigenvalue.
    norm = jnp.sqrt((column_sums**2).mean(axis=-1, keepdims=True) + 1)
    most = where(matrices.curved, max(CONVEXITY, options.curvature_rounding) * norm, 0.0)

    def attempt(trial: _Trial) -> _Trial:
        ridged = plus_diagonal(matrices.P, where(column_sums > 0, trial.ridge, 0.0))
        pivot = least_pivot(ridged, FLAT)
        again = jnp.isnan(pivot) & (trial.ridge < most) & (most < np.inf)
        larger = jnp.clip(_GROWTH * trial.ridge, _LEAST_RIDGE, most)
        return _Trial(where(again, larger, trial.ridge), pivot, again)

    first = _Trial(jnp.zeros_like(most), jnp.zeros_like(most), jnp.ones(most.shape, bool))
    last = loop(lambda trial: any_example(trial.again), attempt, first)
    indefinite = jnp.isnan(last.least_pivot)
    ridge = where((column_sums > 0) & ~indefinite, 2 * last.ridge, 0.0)
    # The least eigenvalue is now about the ridge, whatever the pivots say.
    pivot = where(last.ridge > 0, jnp.minimum(last.least_pivot, last.ridge), last.least_pivot)
    return matrices._replace(
        P=plus_diagonal(matrices.P, ridge), ridge=ridge, indefinite=indefinite
    ), pivot


def is_convex_along(matrices: ScaledMatrices, equalities: jax.Array, plan: Plan) -> jax.Array:
    """For the result of `with_ridge`, and a mask of each example's hard equalities E.

    B = (I + wE'E)⁻¹ keeps the null space of E and all but removes the rest. So BPB + E'E is
    semidefinite if P is so on that space, and only then.
    """
    if not plan.options.layout.p and len(plan.limit_sides) < 2:
        return ~matrices.indefinite  # There can be none.
    allowance = max(_PROJECTION_NOISE, plan.options.curvature_rounding)

    def of_chunk(matrices: ScaledMatrices, equalities: jax.Array) -> jax.Array:
        gram = factor.normal_matrix(matrices._replace(P=0 * matrices.P), 1.0 * equalities)
        root = lapack.cholesky(plus_diagonal(EQUALITY_WEIGHT * gram, 1.0)).factor
        projected = jnp.broadcast_to(matrices.P, root.shape)
        for _ in range(2):
            projected = lapack.solve_definite(root, projected).mT
        return ~matrices.indefinite | (least_pivot(projected + gram, allowance) > 0)

    shape = max(len(matrices.P), len(matrices.M), len(equalities)), 1, 1
    return only_if(
        matrices.indefinite,
        lambda: jnp.broadcast_to(in_smaller_chunks(of_chunk, matrices, equalities, plan), shape),
        lambda: jnp.ones(shape, bool),
    )
