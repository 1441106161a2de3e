"""The proposer for `solver="device"`.

It has nothing to fall back on, so it also finds each example's status. This file makes P convex and
dependent equalities agree. `search.py` solves the problem that results, and `diagnosis.py` says why
if it could not.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Guess, Problem
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import active_set, certificates, degeneracy
from jax_dqp._fast.device import diagnosis, search, settle, singular
from jax_dqp._fast.linalg import equalities, factor, lapack
from jax_dqp._fast.linalg.equalities import Projector
from jax_dqp._fast.linalg.ops import broadcast, concatenate, max_norms, only_if, where
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.prepare import convexity
from jax_dqp._fast.prepare.scaling import (
    PrimalDual,
    ScaledMatrices,
    ScaledVectors,
    scale_vectors,
    within_bounds,
)
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.proposer import Prepared, Proposed, Proposer
from jax_dqp._status import Status

_INACCURATE = Status.INACCURATE.value


def _prepare(given: ScaledMatrices, problem: Problem, plan: Plan) -> Prepared:
    options = plan.options
    matrices, pivot = convexity.with_ridge(given, options)
    definite = pivot > tolerances.definite_pivot(options)
    # With `check_convexity` off, even a P that is not convex is tried.
    vectors = scale_vectors(matrices, problem, jnp.ones_like(definite), definite, options)
    convex = convexity.is_convex_along(matrices, vectors.hard_equality, plan)
    return Prepared(matrices, vectors, pivot, convex)


def _propose(prepared: Prepared, guess: Guess | None, plan: Plan) -> Proposed:
    (matrices, vectors, pivot, _), options, p = prepared, plan.options, plan.options.layout.p
    # A smoothed point has no active set for a guess to give.
    start = (
        None
        if guess is None or plan.only_smoothed
        else active_set.read_guess(matrices, vectors, guess)
    )
    infeasible = certificates.has_impossible_row(matrices, vectors, options)
    if p <= 1:
        return _solved(matrices, vectors, pivot, start, infeasible, plan)

    hard = (vectors.hard_A & (matrices.row_norm > 0))[..., :p]
    A, b = matrices.M[:, :p], where(hard, vectors.upper[..., :p], 0.0)
    projector, dependent = _projector(matrices, hard, plan)

    def padded(of_A: jax.Array) -> jax.Array:
        return jnp.pad(of_A, ((0, 0), (0, 0), (0, options.layout.constraints - p)))

    conflict = padded(multiply(projector, b) - b) / jnp.maximum(matrices.row_norm, 1.0) ** 2
    infeasible |= certificates.proves_infeasible(matrices, vectors, conflict, options)
    shift = padded(equalities.agreeing_shift(projector, b[:, 0])[:, None])
    M = concatenate([equalities.consistent_rows(projector, A), matrices.M[:, p:]], axis=1)
    agreeing = vectors._replace(lower=vectors.lower + shift, upper=vectors.upper + shift)
    found = _solved(matrices._replace(columns=M.mT), agreeing, pivot, start, infeasible, plan)

    z, y = found.point
    least_norm = concatenate([multiply(projector, y[..., :p], transposed=True), y[..., p:]])
    residual = where(hard, multiply(A, z) - b, 0.0)
    unavoidable = residual - multiply(projector, residual)
    tolerance = max(tolerances.parallel(options), tolerances.CERTIFIED)
    is_rounding = equalities.is_rounding(
        unavoidable[:, 0], projector, A, b[:, 0], z[:, 0], tolerance
    )[:, None, None]
    return found._replace(
        point=PrimalDual(z, least_norm),
        status=where(is_rounding, found.status, jnp.maximum(found.status, _INACCURATE)),
        shift=padded(where(is_rounding, unavoidable, 0.0)),  # For smoothing's steps.
        dependent=broadcast(dependent, found.status.shape),
    )


def _solved(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    pivot: jax.Array,
    start: PrimalDual | None,
    infeasible: jax.Array,
    plan: Plan,
) -> Proposed:
    """For a problem whose equalities agree, and a mask of examples known to be infeasible."""

    def of_chunk(
        shared: tuple[ScaledMatrices, jax.Array],
        own: tuple[ScaledVectors, PrimalDual | None, jax.Array],
    ) -> search.Searched:
        (matrices, pivot), (vectors, start, skipped) = shared, own
        return search.search(search.Search(matrices, vectors, pivot, start), skipped, plan)

    skipped = infeasible | jnp.isnan(vectors.q[..., :1])
    found = in_smaller_chunks(
        of_chunk, (matrices, pivot), (vectors, start, skipped), plan, factor.shared_entries(plan)
    )
    point, status = found.best.point, diagnosis.status_of(matrices, vectors, found, skipped, plan)
    status = where(infeasible, Status.INFEASIBLE.value, status)
    z = point.z if plan.only_smoothed else within_bounds(matrices, vectors, point.z)
    # With NaN, smoothing does not keep the batch waiting for a problem that has no solution.
    point = point._replace(z=where(status > _INACCURATE, np.nan, z))
    no_shift, independent = jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1), bool)
    return Proposed(point, status, no_shift, independent, found.iterations)


def _projector(matrices: ScaledMatrices, hard: jax.Array, plan: Plan) -> Projector:
    """Onto the range of the `hard` rows of A. They are decomposed only if they may be dependent."""
    n, p, _, _ = plan.options.layout
    A = where(hard.mT & jnp.isfinite(matrices.M[:, :p]), matrices.M[:, :p], 0.0)
    pivot = lapack.cholesky(equalities.gram_less_margin(A, hard[:, 0])).least_pivot

    def analysed() -> Projector:
        own = (
            broadcast(hard, (len(A), 1, p))[:, 0],
            broadcast(matrices.column_scale, (len(A), 1, n)),
        )
        return lapack.with_decompositions(
            partial(equalities.projector, plan.options), max(n, p), A, *own
        )

    def independent() -> Projector:
        return Projector(jnp.broadcast_to(jnp.eye(p), (len(A), p, p)), jnp.zeros(len(A), bool))

    return only_if(jnp.isnan(pivot), analysed, independent)


def _rejects_far(prepared: Prepared, far: jax.Array, active: jax.Array, plan: Plan) -> jax.Array:
    """A far point stands if it is the only one."""
    return degeneracy.is_not_unique(prepared.matrices, active, plan, far)


def _final_status(
    status: jax.Array, prepared: Prepared, point: PrimalDual, options: Options
) -> jax.Array:
    """With no general path to turn to, the device must name the faults in its input itself."""
    overflows = (status <= _INACCURATE) & ~(jnp.maximum(*max_norms(*point)) <= options.output_limit)
    status = where(overflows, Status.INVALID_INPUT.value, status)
    status = where(~prepared.convex & options.check_convexity, Status.NONCONVEX.value, status)
    finite_P = jnp.isfinite(prepared.matrices.P).all((1, 2), keepdims=True)
    invalid = jnp.isnan(prepared.vectors.primal_unit) | ~finite_P
    return where(invalid, Status.INVALID_INPUT.value, status)


DEVICE = Proposer(
    # Every pass reads the whole of each matrix, so a chunk's matrices must fit in the cache.
    most_counted_entries=sys.maxsize,
    accepts=lambda matrices, plan: None,
    prepare=_prepare,
    propose=_propose,
    settle=settle.settle,
    rejects_far=_rejects_far,
    final_status=_final_status,
    takes_singular=lambda plan: True,
    solve_singular=singular.solve_in_xla,
)
