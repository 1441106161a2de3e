"""From a proposal to the certified point where each multiplier times its slack is κ."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import FAR_GAP
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import HARD
from jax_dqp._core.tolerances import TINY, WEAK
from jax_dqp._fast.certify import check, degeneracy
from jax_dqp._fast.device.polish import Proposal
from jax_dqp._fast.linalg import linear
from jax_dqp._fast.linalg.control import at_all, loop
from jax_dqp._fast.linalg.products import largest, times, where
from jax_dqp._fast.prepare import curvature
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.smoothing import newton
from jax_dqp._fast.smoothing.newton import Limits, Point
from jax_dqp._fast.tolerances import CERTIFIED, DUST

_STEPS = 60
_USUAL_STEPS = 12  # After these, it is likely the regularisation that holds the point back.
_SHRINK = 0.01  # One step leaves at least this share of a slack or a multiplier.
_BALANCED = CERTIFIED / 10  # Stationarity is linear, so it gets there a step before the products.


class _State(NamedTuple):
    steps: jax.Array
    point: Point
    error: jax.Array  # Relative to what is allowed. Zero once converged, NaN once failed.


def smoothed_fields(scaled: Scaled, posed: Posed, start: Proposal, plan: Plan) -> dict[str, Any]:
    """Fields of an `Outcome`, but with the scaled z and y, and the cost of the slack variables."""
    n, p, m, _ = plan.options.layout
    find = partial(_centre, plan=plan)
    fields = in_smaller_chunks(find, scaled, (posed, start), n * (n + p + m), plan)
    softness = fields["softness"] * posed.primal / (posed.dual * scaled.row**2)
    held, gaps = softness < HARD, fields.pop("gaps")
    if posed.penalty is not None:
        fields["gaps"] = jnp.minimum(gaps * posed.primal / scaled.row, FAR_GAP)[..., : p + m]
    doubted = curvature.has_run_far(scaled, posed, fields["z"], plan.options)
    doubted |= curvature.may_have_run_away(scaled, posed, fields["z"], plan.options)
    if plan.options.on_device:
        doubted = degeneracy.is_not_unique(scaled, fields["active"] | posed.hard_A, plan, doubted)
    fields["certified"] &= ~doubted
    return fields | {
        "side": where(held, where(fields["y"] < 0, -1, 1), 0).astype(np.int8),
        "softness": where(held, softness, 0.0),
        "active": fields["active"][..., p : p + m],
        "degenerate": start.dependent | degeneracy.is_not_unique(scaled, held, plan),
    }


def _centre(scaled: Scaled, vectors: tuple[Posed, Proposal], plan: Plan) -> dict[str, jax.Array]:
    """The softness is zero for a hard equality, and infinite where there is no limit."""
    (posed, start), options = vectors, plan.options
    assert posed.smoothing is not None
    limits = newton.limits_of(posed, posed.smoothing, start.shift, posed.hard_A, plan)
    most = min(_STEPS, options.solver_options.get("max_iter", _STEPS) + 1)
    error = where(posed.smoothing > 0, 1 + 0 * start.z[..., :1], np.nan)
    # Equalities that depend on each other only up to rounding part again as z moves.
    leeway = where(start.shift != 0, options.rounding, 0.0)
    _, end, error = loop(
        lambda state: (state.steps < most) & at_all(state.error > 0),
        lambda state: _step(scaled, posed, limits, state, leeway, plan.hard_rows),
        _State(jnp.int32(0), _first_point(scaled, limits, start.z, start.y), error),
    )
    y, z, terms = limits.net(end.push), end.z, scaled.activity(end.z)[1]
    softness = 1 / where(limits.barrier, 1 / end.softness, 0.0).sum(axis=1, keepdims=True)
    softness = where(limits.equality.any(axis=1, keepdims=True), 0.0, softness)

    # Rounding alone can open a slack, where the feasible set has no interior. That takes dependent
    # limits, and DAQP pushes on independent ones only.
    thin = end.slack <= max(WEAK, options.rounding) * terms
    thin &= (limits.sign * start.y <= 0) & posed.hard & limits.barrier
    size = jnp.maximum(1.0, jnp.sqrt(posed.smoothing))
    moderate_z, moderate_y = check.is_moderate(scaled, posed, (z, y), terms, options, size)
    doubts = largest(~moderate_z, ~moderate_y | thin.any(axis=1, keepdims=True))

    gaps, cost, sides = end.slack, jnp.zeros_like(y), newton.sides_of(plan)
    if end.excess is not None:
        gaps -= end.excess
        cost = where(limits.soft, limits.penalty * end.excess, 0.0).sum(axis=1, keepdims=True)
    gaps, none = where(limits.barrier, gaps, np.inf), jnp.full_like(y, np.inf)
    gaps = jnp.concatenate(
        [gaps[:, sides.index(s), None] if s in sides else none for s in (1, -1)], 1
    )
    primal, *dual = largest(z, times(scaled.P, z), posed.q)
    pressing = limits.barrier & (limits.sign * y * primal > end.slack * jnp.maximum(*dual))
    return {
        "z": z,
        "y": y,
        "cost": cost,
        "softness": softness,
        "gaps": gaps,
        "active": pressing.any(axis=1, keepdims=True),
        "certified": (error == 0) & ~(doubts[0] | doubts[1]),
    }


def _onto_curve(difference: jax.Array, kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The two positive numbers with this difference, and the product κ."""
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * kappa)) / 2
    ahead = difference > 0
    return where(ahead, larger, kappa / larger), where(ahead, kappa / larger, larger)


def _first_point(scaled: Scaled, limits: Limits, z: jax.Array, y: jax.Array) -> Point:
    gap = where(limits.barrier, limits.sign * (limits.value - scaled.activity(z)[0]), 1.0)
    pushed = jnp.maximum(limits.sign * y, 0.0)
    if limits.penalty is not None and limits.sign.shape[1] == 2:
        # A soft row with equal limits is pushed from both, by ρ in all.
        equal = (limits.value[:, :1] == limits.value[:, 1:]) & (limits.penalty < np.inf)
        pushed = where(equal, (limits.penalty + limits.sign * y) / 2, pushed)
    push, slack = _onto_curve(pushed - jnp.maximum(gap, 0.0), limits.kappa)
    excess = spare = None
    if limits.penalty is not None:
        spare, excess = _onto_curve(limits.penalty - pushed - jnp.maximum(-gap, 0.0), limits.kappa)
        spare, excess = where(limits.soft, spare, 1.0), where(limits.soft, excess, 0.0)
    return Point(z, slack, where(limits.equality, limits.sign * y, push), excess, spare)


def _error(limits: Limits, point: Point, errors: newton.Errors, leeway: jax.Array) -> jax.Array:
    """The worst equation, over what it is allowed."""
    slacks = point.slack if point.excess is None else point.slack + point.excess
    allowed = where(limits.barrier, CERTIFIED * slacks, leeway * errors.gap_terms)
    lacking = newton.lacking(limits, point, errors, (limits.kappa, limits.kappa))
    off = jnp.abs(lacking) / (allowed + DUST * errors.gap_terms + TINY)
    if errors.unpaid is not None:
        off = jnp.maximum(off, jnp.abs(errors.unpaid) / (CERTIFIED * limits.penalty))
    imbalance = errors.imbalance / (_BALANCED * errors.imbalance_terms + TINY)
    return jnp.maximum(*largest(imbalance, off.max(axis=1, keepdims=True)))


def _step(
    scaled: Scaled, posed: Posed, limits: Limits, state: _State, leeway: jax.Array, equalities: int
) -> _State:
    steps, old, previous = state
    errors = newton.errors_at(scaled, posed, limits, old)
    error = _error(limits, old, errors, leeway)
    error = where(previous > 0, where(error <= 1, 0.0, error), previous)
    regularisation = where(steps < _USUAL_STEPS, linear.REGULARISATION, linear.LEAST_REGULARISATION)
    towards = newton.stepper(scaled, limits, old, errors, equalities, regularisation)
    new = towards((limits.kappa, limits.kappa))
    positive = jax.tree.map(lambda old, new: jnp.maximum(new, _SHRINK * old), old, new)
    new = positive._replace(z=new.z, push=where(limits.equality, new.push, positive.push))
    # After a breakdown the last finite point stands.
    error = where((error > 0) & ~(largest(new.z)[0] < FAR_GAP), np.nan, error)
    point = jax.tree.map(lambda old, new: where(error > 0, new, old), old, new)
    return _State(steps + 1, point, error)
