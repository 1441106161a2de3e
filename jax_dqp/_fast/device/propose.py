"""The proposer that never leaves XLA.

It has nothing to fall back on, so it also finds each example's status. This file makes dependent
equalities agree, and `attempts.py` solves the problem that results.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Guess, Problem
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import active_set, certificates, check, degeneracy, ties
from jax_dqp._fast.device import search, singular
from jax_dqp._fast.linalg import equalities, lapack
from jax_dqp._fast.linalg.ops import (
    broadcast,
    concatenate,
    max_norms,
    only_if,
    where,
)
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.prepare import convexity
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors, scale_vectors
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.proposer import Prepared, Proposed, Proposer
from jax_dqp._fast.tolerances import ZERO
from jax_dqp._status import Status


def _prepare(given: ScaledMatrices, problem: Problem, options: Options) -> Prepared:
    matrices, pivot = convexity.with_ridge(given, options)
    definite = pivot > tolerances.definite_pivot(options)
    vectors = scale_vectors(matrices, problem, jnp.ones_like(definite), definite, options)
    return Prepared(matrices, vectors, pivot, pivot > 0)


def _propose(prepared: Prepared, guess: Guess | None, plan: Plan) -> Proposed:
    """The polished point and its status. With smoothing alone, only a start for its steps."""
    found = _searched(prepared, guess, plan)
    # Or smoothing would hold the batch for a problem with no solution.
    z = where(found.status > Status.INACCURATE.value, np.nan, found.point.z)
    return found._replace(point=found.point._replace(z=z))


def _searched(prepared: Prepared, guess: Guess | None, plan: Plan) -> Proposed:
    (matrices, vectors, pivot, _), p = prepared, plan.options.layout.p
    consistent, agreed, projector = matrices, vectors, None
    infeasible = certificates.has_impossible_row(matrices, vectors, plan.options)
    if p > 1:
        projector, dependent = _projector(matrices, vectors, plan)
        consistent, agreed = _projected(matrices, vectors, projector)
        conflict = (agreed.upper - vectors.upper) / jnp.maximum(matrices.row_norm, 1.0) ** 2
        infeasible |= certificates.proves_infeasible(matrices, vectors, conflict, plan.options)
    own = agreed, guess, broadcast(infeasible, (len(vectors.q), 1, 1))
    find = partial(search.search, plan=plan)
    (z, y), status = in_smaller_chunks(find, (consistent, pivot), own, plan)
    if projector is None:
        return Proposed(PrimalDual(z, y), status, jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1), bool))

    A, b = matrices.M[:, :p], where(vectors.hard_A, vectors.upper, 0.0)[..., :p]
    y = concatenate([multiply(projector, y[..., :p], transposed=True), y[..., p:]])
    unmet = where((vectors.hard_A & (matrices.row_norm > 0))[..., :p], multiply(A, z) - b, 0.0)
    shift = unmet - multiply(projector, unmet)
    tolerance = max(tolerances.parallel(plan.options), tolerances.CERTIFIED)
    explained = equalities.is_rounding(shift[:, 0], projector, A, b[:, 0], z[:, 0], tolerance)
    status = where(explained[:, None, None], status, jnp.maximum(status, Status.INACCURATE.value))
    # Smoothing's steps must not meet a shift that rounding does not explain.
    shift = where(explained[:, None, None], shift, 0.0)
    shift = jnp.pad(shift, ((0, 0), (0, 0), (0, y.shape[-1] - p)))
    return Proposed(PrimalDual(z, y), status, shift, broadcast(dependent, status.shape))


def _projector(
    matrices: ScaledMatrices, vectors: ScaledVectors, plan: Plan
) -> tuple[jax.Array, jax.Array]:
    """As `equalities.projector` gives it."""
    n, p, _, _ = plan.options.layout
    hard = (vectors.hard_A & (matrices.row_norm > 0))[..., :p]
    A = where(hard.mT & jnp.isfinite(matrices.M[:, :p]), matrices.M[:, :p], 0.0)
    pivot = lapack.cholesky(equalities.gram_less_margin(A, hard[:, 0]))[1]

    def analysed() -> tuple[jax.Array, jax.Array]:
        find = partial(equalities.projector, tolerance=tolerances.parallel(plan.options))
        return lapack.with_decompositions(find, max(n, p), A, broadcast(hard, (len(A), 1, p))[:, 0])

    def independent() -> tuple[jax.Array, jax.Array]:
        return equalities.Projector(
            jnp.broadcast_to(jnp.eye(p), (len(A), p, p)), jnp.zeros(len(A), bool)
        )

    projector, dependent = only_if(jnp.isnan(pivot), analysed, independent)
    return projector, dependent[:, None, None]


def _projected(
    matrices: ScaledMatrices, vectors: ScaledVectors, projector: jax.Array
) -> tuple[ScaledMatrices, ScaledVectors]:
    """The nearest problem whose dependent equalities agree exactly."""
    p = projector.shape[-1]
    M = concatenate([projector @ matrices.M[:, :p], matrices.M[:, p:]], axis=1)
    lower, upper = (
        concatenate([multiply(projector, x[..., :p]), x[..., p:]])
        for x in (vectors.lower, vectors.upper)
    )
    return matrices._replace(M=M), vectors._replace(lower=lower, upper=upper)


def _settle(
    prepared: Prepared, proposed: Proposed, slacks: check.Slacks, plan: Plan
) -> tuple[ties.ActiveSet, jax.Array]:
    (matrices, vectors, *_), y = prepared, proposed.point.y
    exact = active_set.sides_of_solution(vectors, y, slacks)
    found = ties.ActiveSet(
        y, where(proposed.solved, exact, _likely_sides(prepared, proposed.point, slacks))
    )
    degenerate = (
        degeneracy.are_dependent(matrices, jnp.abs(found.side) == 1, plan) | ~proposed.solved
    )

    def share(matrices: ScaledMatrices, tied: ties.Ties) -> ties.ActiveSet:
        marks, factor = ties.fingerprints(
            matrices.M, matrices.row_norm[:, 0], matrices.column_scale
        )
        distance = jnp.abs(marks[:, None] - marks[:, :, None]).max(axis=3)
        parallel = 1.0 * (distance <= 2 * tolerances.parallel(plan.options))
        contact = where(matrices.row_norm > 0, tied.contact, 0)
        return ties.share_equally(
            tied._replace(contact=contact),
            factor[:, None],
            lambda x: multiply(parallel, where(contact > 0, x, 0.0)),
        )

    if y.shape[-1] > plan.hard_rows:
        settle = partial(in_smaller_chunks, share, matrices, plan=plan)
        found = ties.settled(settle, vectors, found, slacks, proposed.solved, plan.options)
    return found, degenerate


def _likely_sides(prepared: Prepared, point: PrimalDual, slacks: check.Slacks) -> jax.Array:
    """The active set of an inexact point: where the multiplier outweighs the slack."""
    (matrices, vectors, *_), (z, y) = prepared, point
    primal_size, *dual_sizes = max_norms(z, multiply(matrices.P, z), vectors.q)
    rate = (primal_size + ZERO) / (jnp.maximum(*dual_sizes) + ZERO)
    slack = where(y > 0, slacks.upper, slacks.lower)
    active = (jnp.abs(y) * rate > slack) | (vectors.lower == vectors.upper)
    side = where(active & (matrices.row_norm > 0), where(y > 0, 1, -1), 0)
    if vectors.penalty is not None:
        side = where(-slack >= (vectors.penalty - jnp.abs(y)) * rate, VIOLATED * side, side)
    return side.astype(np.int8)


def _rejects_far(prepared: Prepared, far: jax.Array, active: jax.Array, plan: Plan) -> jax.Array:
    """A far point stands if it is the only one."""
    return degeneracy.is_not_unique(prepared.matrices, active, plan, far)


def _final_status(
    status: jax.Array, prepared: Prepared, point: PrimalDual, options: Options
) -> jax.Array:
    """With no general path to turn to, the device must name the faults in its input itself."""
    has_point = status <= Status.INACCURATE.value
    overflows = has_point & ~(jnp.maximum(*max_norms(*point)) <= options.output_limit)
    status = where(overflows, Status.INVALID_INPUT.value, status)
    status = where(~prepared.convex & options.check_convexity, Status.NONCONVEX.value, status)
    finite_P = jnp.isfinite(prepared.matrices.P).all((1, 2), keepdims=True)
    invalid = jnp.isnan(prepared.vectors.primal_unit) | ~finite_P
    return where(invalid, Status.INVALID_INPUT.value, status)


DEVICE = Proposer(
    accepts=lambda matrices, plan: None,
    prepare=_prepare,
    propose=_propose,
    settle=_settle,
    rejects_far=_rejects_far,
    final_status=_final_status,
    takes_singular=lambda plan: True,
    solve_singular=singular.solve_in_xla,
)
