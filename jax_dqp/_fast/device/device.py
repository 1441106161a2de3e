"""The proposer that never leaves XLA.

It has nothing to fall back on, so it also finds each example's status. This file makes dependent
equalities agree, and `attempts.py` solves the problem that results.
"""

from functools import partial

import jax
import jax.numpy as jnp

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import certificates
from jax_dqp._fast.device import attempts
from jax_dqp._fast.device.polish import Proposal
from jax_dqp._fast.linalg import equalities, lapack
from jax_dqp._fast.linalg.control import only_if
from jax_dqp._fast.linalg.products import joined, spread, times, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._status import Status


def propose(
    scaled: Scaled, posed: Posed, pivot: jax.Array, guess: Guess | None, plan: Plan
) -> tuple[Proposal, jax.Array]:
    """The polished point and its status. With smoothing alone, only a start for its steps."""
    n, p, m, _ = plan.options.layout
    consistent, agreed, projector = scaled, posed, None
    infeasible = certificates.has_impossible_row(scaled, posed, plan.options)
    if p > 1:
        projector, dependent = _projector(scaled, posed, plan)
        consistent, agreed = _projected(scaled, posed, projector)
        conflict = (agreed.upper - posed.upper) / jnp.maximum(scaled.length, 1.0) ** 2
        infeasible |= certificates.proves_infeasible(scaled, posed, conflict, plan.options)
    vectors = agreed, guess, spread(infeasible, (len(posed.q), 1, 1))
    search = partial(attempts.search, plan=plan)
    (z, y), status = in_smaller_chunks(search, (consistent, pivot), vectors, n * (n + p + m), plan)
    if projector is None:
        return Proposal(z, y, jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1), bool)), status

    A, b = scaled.M[:, :p], where(posed.hard_A, posed.upper, 0.0)[..., :p]
    y = joined([times(projector, y[..., :p], transposed=True), y[..., p:]])
    unmet = where((posed.hard_A & (scaled.length > 0))[..., :p], times(A, z) - b, 0.0)
    shift = unmet - times(projector, unmet)
    tolerance = max(tolerances.parallel(plan.options), tolerances.CERTIFIED)
    explained = equalities.is_rounding(shift[:, 0], projector, A, b[:, 0], z[:, 0], tolerance)
    status = where(explained[:, None, None], status, jnp.maximum(status, Status.INACCURATE.value))
    # Smoothing's steps must not meet a shift that rounding does not explain.
    shift = where(explained[:, None, None], shift, 0.0)
    shift = jnp.pad(shift, ((0, 0), (0, 0), (0, y.shape[-1] - p)))
    return Proposal(z, y, shift, spread(dependent, status.shape)), status


def _projector(scaled: Scaled, posed: Posed, plan: Plan) -> tuple[jax.Array, jax.Array]:
    """As `equalities.projector` gives it."""
    n, p, _, _ = plan.options.layout
    hard = (posed.hard_A & (scaled.length > 0))[..., :p]
    A = where(hard.mT & jnp.isfinite(scaled.M[:, :p]), scaled.M[:, :p], 0.0)
    pivot = lapack.cholesky(equalities.gram(A, hard[:, 0]))[1]

    def analysed() -> tuple[jax.Array, jax.Array]:
        find = partial(equalities.projector, tolerance=tolerances.parallel(plan.options))
        return lapack.with_decompositions(find, max(n, p), A, spread(hard, (len(A), 1, p))[:, 0])

    def independent() -> tuple[jax.Array, jax.Array]:
        return jnp.broadcast_to(jnp.eye(p), (len(A), p, p)), jnp.zeros(len(A), bool)

    projector, dependent = only_if(jnp.isnan(pivot), analysed, independent)
    return projector, dependent[:, None, None]


def _projected(scaled: Scaled, posed: Posed, projector: jax.Array) -> tuple[Scaled, Posed]:
    """The nearest problem whose dependent equalities agree exactly."""
    p = projector.shape[-1]
    M = joined([projector @ scaled.M[:, :p], scaled.M[:, p:]], axis=1)
    lower, upper = (
        joined([times(projector, x[..., :p]), x[..., p:]]) for x in (posed.lower, posed.upper)
    )
    return scaled._replace(M=M), posed._replace(lower=lower, upper=upper)
