"""The forward pass's last step with smoothing: from a proposed point to the κ-centre.

That is the point of the central path where each multiplier times its slack is κ. `newton.py` has
its equations and the names of its variables. They get their own check here, to the same tolerance
as an exact solution.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import FAR_GAP
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import HARD
from jax_dqp._core.tolerances import FLOOR, TINY, WEAK
from jax_dqp._fast.certify import check, degeneracy
from jax_dqp._fast.linalg import equalities, factor, lapack
from jax_dqp._fast.linalg.ops import any_example, loop, max_norms, select, where
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors, within_bounds
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.proposer import Prepared, Proposed, Proposer, ScaledOutcome
from jax_dqp._fast.smoothing import newton
from jax_dqp._fast.smoothing.newton import Barriers, Iterate, Targets
from jax_dqp._fast.tolerances import CERTIFIED, ZERO

# A start from the exact solution takes under a dozen steps. After those it is likely the
# regularisation that holds the point back, so the least one is used. After the most, an example
# would only keep its batch waiting.
_USUAL_STEPS, _MOST_STEPS = 12, 60
# A step leaves each slack and multiplier at least this fraction of itself. Clipping them one by
# one, rather than shortening the whole step, lets the others converge meanwhile.
_LEAST_KEPT = 0.01
# Stationarity is linear, so it converges a step before the products. Asking more of it is free.
_STATIONARY = CERTIFIED / 10


class _Centre(NamedTuple):
    """In the scaled units."""

    point: PrimalDual
    penalties: jax.Array
    softness: jax.Array  # Zero for a hard equality, and infinite where there is no limit.
    gaps: jax.Array  # (examples, 2, constraints): to the upper and to the lower limit.
    active: jax.Array
    certified: jax.Array
    steps: jax.Array


class _Remainder(NamedTuple):
    """The part of a soft equality's multiplier that its two limits' multipliers cannot hold.

    Both are near ρ/2, so their difference is only as fine as the rounding of ρ. For a large ρ that
    is too coarse for stationarity, and so what each step loses to rounding is kept here.
    """

    value: jax.Array
    most_fraction: jax.Array  # Of those multipliers.


class _State(NamedTuple):
    steps: jax.Array  # Of the stack.
    own_steps: jax.Array  # Of each example.
    iterate: Iterate
    remainder: _Remainder | None  # None unless rows of A are soft.
    error: jax.Array  # Relative to what is allowed. Zero once converged, and NaN once failed.


def smoothed_outcome(
    proposer: Proposer, prepared: Prepared, start: Proposed, plan: Plan
) -> ScaledOutcome:
    (matrices, vectors, *_), options = prepared, plan.options
    centre = in_smaller_chunks(partial(_find_centre, plan=plan), matrices, (vectors, start), plan)
    z, y = centre.point
    far = check.is_far_for_P(matrices, vectors, z, options)
    far |= check.is_far_for_rows(matrices, vectors, z, options)
    rejected = proposer.rejects_far(prepared, far, centre.active | vectors.hard_A, plan)

    softness = centre.softness * vectors.primal_unit / (vectors.dual_unit * matrices.row_scale**2)
    in_system = softness < HARD  # Every constraint that has a limit at all.
    gaps = jnp.minimum(centre.gaps * vectors.primal_unit / matrices.row_scale, FAR_GAP)
    return ScaledOutcome(
        point=centre.point,
        penalties=centre.penalties,
        side=where(in_system, where(y < 0, -1, 1), 0).astype(np.int8),
        softness=where(in_system, softness, 0.0),
        gaps=gaps[..., : matrices.M.shape[1]],
        active=centre.active,
        degenerate=start.dependent | degeneracy.is_not_unique(matrices, in_system, plan),
        certified=centre.certified & ~rejected,
        iterations=jnp.maximum(start.iterations, centre.steps),
    )


def _find_centre(
    matrices: ScaledMatrices, own: tuple[ScaledVectors, Proposed], plan: Plan
) -> _Centre:
    (vectors, start), options = own, plan.options
    assert vectors.smoothing is not None
    barriers = newton.barriers_of(
        vectors, vectors.smoothing, start.shift, vectors.hard_equality, plan
    )
    most_steps = min(_MOST_STEPS, options.solver_options.get("max_iter", _MOST_STEPS) + 1)
    first_error = where(vectors.smoothing > 0, 1 + 0 * start.point.z[..., :1], np.nan)
    # Equalities that depend on each other only up to rounding part again as z moves.
    leeway = where(start.shift != 0, options.rounding, 0.0)
    _, own_steps, end, remainder, error = loop(
        lambda state: (state.steps < most_steps) & any_example(state.error > 0),
        partial(_step, matrices, vectors, barriers, leeway, plan.hard_rows),
        _State(
            jnp.int32(0),
            jnp.zeros(first_error.shape, np.int32),
            _first_iterate(matrices, barriers, start.point),
            _first_remainder(matrices, vectors, start.point.y, plan),
            first_error,
        ),
    )
    point, row_scales = _point_of(barriers, end, remainder), matrices.product(end.z).scale

    # Where the feasible set has no interior, rounding alone can open a slack. That takes dependent
    # limits, of which an active-set solver leaves at least one without a multiplier. A constraint's
    # multiplier accounts for one of its two limits.
    thin = end.slack <= max(WEAK, options.rounding) * row_scales
    thin_limits = (thin & vectors.hard & barriers.inequality).sum(axis=1, keepdims=True)
    no_interior = thin_limits > (start.point.y != 0)
    size = jnp.maximum(1.0, jnp.sqrt(vectors.smoothing))
    moderate = check.is_moderate(matrices, vectors, point, row_scales, options, size)
    bad_z, bad_y = max_norms(~moderate.z, ~moderate.y | no_interior)

    # A limit counts as active if its multiplier outweighs its slack, each beside its usual size.
    primal_size, *dual_sizes = max_norms(point.z, multiply(matrices.P, point.z), vectors.q)
    outweighs = barriers.sign * point.y * primal_size > end.slack * jnp.maximum(*dual_sizes)
    penalties = jnp.zeros_like(point.y)
    if end.violation is not None:
        by_limit = where(barriers.soft, barriers.penalty * end.violation, 0.0)
        penalties = by_limit.sum(axis=1, keepdims=True)
    stiffness = where(barriers.inequality, 1 / end.softness, 0.0).sum(axis=1, keepdims=True)
    return _Centre(
        point=point._replace(z=within_bounds(matrices, vectors, point.z)),
        penalties=penalties,
        softness=where(barriers.equality.any(axis=1, keepdims=True), 0.0, 1 / stiffness),
        gaps=_gaps(barriers, end, newton.sides_of(plan)),
        active=(barriers.equality | barriers.inequality & outweighs).any(axis=1, keepdims=True),
        certified=(error == 0) & ~(bad_z | bad_y),
        steps=own_steps,
    )


def _gaps(barriers: Barriers, end: Iterate, sides: tuple[int, ...]) -> jax.Array:
    """s - t at the upper limit and at the lower one. Unlike limit - Gz, that has not cancelled."""
    gaps = end.slack if end.violation is None else end.slack - end.violation
    gaps, absent = where(barriers.inequality, gaps, np.inf), jnp.full_like(gaps[:, :1], np.inf)
    by_side = [gaps[:, sides.index(sign), None] if sign in sides else absent for sign in (1, -1)]
    return jnp.concatenate(by_side, axis=1)


def _first_iterate(matrices: ScaledMatrices, barriers: Barriers, start: PrimalDual) -> Iterate:
    """Moves each pair (y, s) and (u, t) of the start to the product κ, keeping its difference."""
    sign, penalty = barriers.sign, barriers.penalty
    gap = where(barriers.inequality, sign * (barriers.limit - matrices.product(start.z).value), 1.0)
    exact_y = jnp.maximum(sign * start.y, 0.0)
    if penalty is not None and sign.shape[1] == 2:
        # A soft row with equal limits has a multiplier at both, and these add up to ρ.
        equal = (barriers.limit[:, :1] == barriers.limit[:, 1:]) & (penalty < np.inf)
        exact_y = where(equal, (penalty + sign * start.y) / 2, exact_y)
    y, s = _with_product(exact_y - jnp.maximum(gap, 0.0), barriers.kappa)
    y = where(barriers.equality, sign * start.y, y)
    if penalty is None:
        return Iterate(start.z, s, y, None, None)
    u, t = _with_product(penalty - exact_y - jnp.maximum(-gap, 0.0), barriers.kappa)
    return Iterate(start.z, s, y, where(barriers.soft, t, 0.0), where(barriers.soft, u, 1.0))


def _first_remainder(
    matrices: ScaledMatrices, vectors: ScaledVectors, y: jax.Array, plan: Plan
) -> _Remainder | None:
    """A remainder of zero, which may grow only if the rows of A are independent.

    With a large ρ the steps cannot split a multiplier between dependent rows. Their check
    must then fail.
    """
    if plan.lifting is None or not plan.lifting.on_A:
        return None
    p = plan.options.layout.p
    gram = equalities.gram_less_margin(matrices.M[:, :p], matrices.row_norm[:, 0, :p] > 0)
    independent = lapack.cholesky(gram).least_pivot > 0
    return _Remainder(0 * y, where(independent & vectors.in_A, ZERO, 0.0))


def _with_product(difference: jax.Array, kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The positive a and b with a - b = difference and ab = κ, without cancellation."""
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * kappa)) / 2
    a_is_larger = difference > 0
    return where(a_is_larger, larger, kappa / larger), where(a_is_larger, kappa / larger, larger)


def _step(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    barriers: Barriers,
    leeway: jax.Array,
    hard_rows: int,
    state: _State,
) -> _State:
    """Checks the iterate, and takes a Newton step for the examples that have not converged."""
    old = state.iterate
    at = newton.evaluate(matrices, vectors, _point_of(barriers, old, state.remainder))
    terms = newton.linear_terms(barriers, old, at)
    error = _error(barriers, old, terms, leeway)
    error = where(state.error > 0, where(error <= 1, 0.0, error), state.error)
    early = state.steps < _USUAL_STEPS
    regularisation = where(early, factor.REGULARISATION, factor.LEAST_REGULARISATION)
    towards = newton.stepper(matrices, barriers, old, terms, hard_rows, regularisation).towards
    step = towards(Targets(barriers.kappa, barriers.kappa), None)
    full = step.end
    clipped = jax.tree.map(lambda old, new: jnp.maximum(new, _LEAST_KEPT * old), old, full)
    multiplier = where(barriers.equality, full.multiplier, clipped.multiplier)
    new = clipped._replace(z=full.z, multiplier=multiplier)
    # After a breakdown the last finite iterate stands.
    error = where((error > 0) & ~(max_norms(new.z)[0] < FAR_GAP), np.nan, error)
    remainder = state.remainder
    if remainder is not None:
        lost = barriers.net(step.multiplier_change - (new.multiplier - old.multiplier))
        most = remainder.most_fraction * jnp.abs(new.multiplier).min(axis=1, keepdims=True)
        value = jnp.clip(remainder.value + lost, -most, most)
        remainder = remainder._replace(value=where(error > 0, value, remainder.value))
    iterate = select(error > 0, new, old)
    return _State(state.steps + 1, state.own_steps + (error > 0), iterate, remainder, error)


def _point_of(barriers: Barriers, iterate: Iterate, remainder: _Remainder | None) -> PrimalDual:
    z, y = barriers.point_of(iterate)
    return PrimalDual(z, y if remainder is None else y + remainder.value)


def _error(
    barriers: Barriers, iterate: Iterate, terms: newton.LinearTerms, leeway: jax.Array
) -> jax.Array:
    """The worst equation's residual, over what it is allowed."""
    s, t = iterate.slack, iterate.violation
    gap_size = s if t is None else s + t
    # An equality that holds its variables at zero has no scale of its own.
    of_equality = leeway * terms.gap.scale + ZERO * FLOOR * max_norms(iterate.z)[0]
    allowed = where(barriers.inequality, CERTIFIED * gap_size, of_equality)
    missing = newton.missing_gap(barriers, iterate, terms, Targets(barriers.kappa, barriers.kappa))
    by_limit = jnp.abs(missing) / (allowed + ZERO * terms.gap.scale + TINY)
    if terms.penalty_residual is not None:
        by_penalty = jnp.abs(terms.penalty_residual) / (CERTIFIED * barriers.penalty)
        by_limit = jnp.maximum(by_limit, by_penalty)
    by_variable = terms.dual_residual.value / (_STATIONARY * terms.dual_residual.scale + TINY)
    return jnp.maximum(*max_norms(by_variable, by_limit.max(axis=1, keepdims=True)))
