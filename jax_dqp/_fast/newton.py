"""Newton's method from the exact solution to where each multiplier times its slack is κ.

Arrays of limits have one entry along their middle axis for each side, upper or lower. A soft limit
has a slack variable t beside its slack s = gap + t, and t has the multiplier ρ - y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.tolerances import WEAK
from jax_dqp._fast import check, linear, tolerances
from jax_dqp._fast.control import loop
from jax_dqp._fast.products import largest, times, where
from jax_dqp._fast.proposal import Proposal
from jax_dqp._fast.scaling import OPEN, Posed, Scaled

_STEPS = 60
_SHRINK = 0.01  # One step leaves at least this share of a slack or a multiplier.
_LEAST_SOFTNESS = 1e-12


class Centre(NamedTuple):
    z: jax.Array
    y: jax.Array
    softness: jax.Array  # 0 for a hard equality, and infinite where there is no limit.
    gaps: jax.Array  # To the upper and to the lower limit.
    cost_of_slacks: jax.Array
    pressing: jax.Array  # The multiplier outweighs the slack.
    reached: jax.Array


class _Limits(NamedTuple):
    sign: jax.Array
    value: jax.Array
    barrier: jax.Array
    equality: jax.Array  # A hard row of A. It takes the first side, and its multiplier is free.
    kappa: jax.Array
    penalty: jax.Array | None


class _State(NamedTuple):
    steps: jax.Array
    z: jax.Array
    slack: jax.Array
    push: jax.Array
    excess: jax.Array | float  # t, which is zero for a hard limit.
    spare: jax.Array | float  # ρ - y.
    error: jax.Array  # Relative to what is allowed. Zero once converged, NaN once failed.


def centre(scaled: Scaled, vectors: tuple[Posed, Proposal], plan: Plan) -> Centre:
    (posed, (z, y, shift, _)), rigid = vectors, plan.hard_rows
    assert posed.smoothing is not None
    limits = _limits(posed, posed.smoothing, shift, plan)
    end = loop(
        lambda state: (state.steps < _STEPS) & (state.error > 0).any(),
        lambda state: _step(scaled, posed, limits, state, shift, rigid),
        _start(scaled, limits, z, y),
    )
    y, z = _net(limits, end.push), end.z
    compliance = _compliance(end)
    softness = 1 / where(limits.barrier, 1 / compliance, 0.0).sum(axis=1, keepdims=True)
    softness = where(limits.equality.any(axis=1, keepdims=True), 0.0, softness)

    # Rounding alone can open a slack, where the feasible set has no interior. That takes dependent
    # limits, and DAQP pushes on independent ones only.
    thin = end.slack <= max(WEAK, plan.options.rounding) * scaled.activity(z)[1]
    thin &= limits.sign * vectors[1].y <= 0
    if posed.hard is not None:
        thin &= posed.hard
    size = jnp.maximum(1.0, jnp.sqrt(posed.smoothing))
    moderate_z, moderate_y = check.is_moderate(scaled, posed, (z, y), plan.options, size)
    doubts = largest(~moderate_z, ~moderate_y | (thin & limits.barrier).any(axis=1, keepdims=True))
    reached = (end.error == 0) & ~(doubts[0] | doubts[1])

    gaps = where(limits.barrier, end.slack - end.excess, np.inf)
    sides = _sides(plan)
    gaps = jnp.concatenate(
        [
            gaps[:, sides.index(s), None] if s in sides else jnp.full_like(y, np.inf)
            for s in (1, -1)
        ],
        1,
    )
    cost = jnp.zeros_like(y)
    if limits.penalty is not None:
        paid = limits.barrier & (limits.penalty < np.inf)
        cost = where(paid, limits.penalty * end.excess, 0.0).sum(axis=1, keepdims=True)
    primal, *dual = largest(z, times(scaled.P, z), posed.q)
    rate = primal / jnp.maximum(*dual)
    pressing = (limits.barrier & (limits.sign * y * rate > end.slack)).any(axis=1, keepdims=True)
    return Centre(z, y, softness, gaps, cost, pressing, reached)


def _sides(plan: Plan) -> tuple[int, ...]:
    soft_A = plan.lifting is not None and plan.lifting.on_A
    return (1, -1) if soft_A else plan.limit_sides or (1,)


def _limits(posed: Posed, kappa: jax.Array, shift: jax.Array, plan: Plan) -> _Limits:
    sides = _sides(plan)
    sign = jnp.asarray(np.array(sides, float)[None, :, None])
    value = where(sign > 0, posed.upper, posed.lower) + shift
    exists = jnp.abs(value) < OPEN
    of_A = jnp.arange(value.shape[-1])[None, None] < plan.options.layout.p
    hard_A = check.is_hard_row_of_A(posed, plan.options)
    kappa = where(of_A, kappa / 2, kappa)  # As `_elastic` explains.
    equality = exists & hard_A & (sign == sides[0])
    return _Limits(sign, value, exists & ~hard_A, equality, kappa, posed.penalty)


def _net(limits: _Limits, pushes: jax.Array) -> jax.Array:
    signed = where(limits.barrier | limits.equality, limits.sign * pushes, 0.0)
    return signed if signed.shape[1] == 1 else signed[:, :1] + signed[:, 1:]


def _compliance(state: _State) -> jax.Array:
    return state.slack / state.push + state.excess / state.spare


def _onto_curve(difference: jax.Array, kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The two positive numbers with this difference, and the product κ."""
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * kappa)) / 2
    ahead = difference > 0
    return where(ahead, larger, kappa / larger), where(ahead, kappa / larger, larger)


def _start(scaled: Scaled, limits: _Limits, z: jax.Array, y: jax.Array) -> _State:
    gap = where(limits.barrier, limits.sign * (limits.value - scaled.activity(z)[0]), 1.0)
    pushed = jnp.maximum(limits.sign * y, 0.0)
    if limits.penalty is not None and limits.sign.shape[1] == 2:
        # A soft row with equal limits is pushed from both, by ρ in all.
        equal = (limits.value[:, :1] == limits.value[:, 1:]) & (limits.penalty < np.inf)
        pushed = where(equal, (limits.penalty + limits.sign * y) / 2, pushed)
    push, slack = _onto_curve(pushed - jnp.maximum(gap, 0.0), limits.kappa)
    excess: jax.Array | float = 0.0
    spare: jax.Array | float = 1.0
    if limits.penalty is not None:
        soft = limits.barrier & (limits.penalty < np.inf)
        spare, excess = _onto_curve(limits.penalty - pushed - jnp.maximum(-gap, 0.0), limits.kappa)
        spare, excess = where(soft, spare, 1.0), where(soft, excess, 0.0)
    push = where(limits.equality, limits.sign * y, push)
    error = where(limits.kappa[..., -1:] > 0, 1 + 0 * z[..., :1], np.nan)
    return _State(jnp.int32(0), z, slack, push, excess, spare, error)


def _direction(
    scaled: Scaled,
    limits: _Limits,
    compliance: jax.Array,
    errors: tuple[jax.Array, jax.Array],
    rigid: int,
) -> tuple[jax.Array, jax.Array]:
    """Newton's step in z and in each limit's multiplier."""
    (residual, lacking), sign, give = errors, limits.sign, linear.GIVE
    one_side = sign.shape[1] == 1
    compliance += _LEAST_SOFTNESS * one_side
    compliance = where(limits.barrier, compliance, give * scaled.length**2)
    stiffness = where(limits.barrier | limits.equality, 1 / compliance, 0.0)
    if one_side:
        solve, _ = linear.factorise(scaled, linear.Springs(stiffness, give, rigid))
        dz, dy = solve(-residual, -sign * lacking)
        return dz, sign * dy
    # Only a row's net stiffness is capped, so that its two limits still share a step exactly.
    total = stiffness.sum(axis=1, keepdims=True)
    eased = where(limits.equality[:, :1], 1.0, 1 / (1 + _LEAST_SOFTNESS * total))
    solve, _ = linear.factorise(scaled, linear.Springs(total * eased, give, rigid))
    target = -_net(limits, stiffness * lacking) / where(total > 0, total, 1.0)
    dz, _ = solve(-residual, target)
    stretch = eased * (scaled.activity(dz)[0] - target)
    return dz, stiffness * ((lacking + sign * target) + sign * stretch)


def _step(
    scaled: Scaled, posed: Posed, limits: _Limits, state: _State, shift: jax.Array, rigid: int
) -> _State:
    steps, z, slack, push, excess, spare, previous = state
    sign, value, barrier, equality, kappa, penalty = limits
    residual, dual_terms = check.imbalance(scaled, posed, z, _net(limits, push))
    activity, terms = scaled.activity(z)
    gap = sign * (value - activity)

    # What the gap lacks of the one that this multiplier asks for.
    lacking = kappa / push - gap
    if penalty is not None:
        soft = barrier & (penalty < np.inf)
        unpaid = where(soft, penalty - push - spare, 0.0)
        lacking += where(soft, (excess * unpaid - kappa) / spare, 0.0)
    lacking = where(barrier, lacking, where(equality, -gap, 0.0))
    allowed = where(barrier, tolerances.CERTIFIED * (slack + excess), jnp.abs(shift))
    allowed += tolerances.DUST * terms + 1e-300
    off = jnp.abs(lacking) / allowed
    if penalty is not None:
        off = jnp.maximum(off, jnp.abs(unpaid) / (tolerances.CERTIFIED * penalty))
    off = off.max(axis=1, keepdims=True)
    error = jnp.maximum(
        *largest(residual / (0.1 * tolerances.CERTIFIED * dual_terms + 1e-300), off)
    )
    error = where(previous > 0, where(error <= 1, 0.0, error), previous)

    dz, d_push = _direction(scaled, limits, _compliance(state), (residual, lacking), rigid)

    def moved(old: jax.Array | float, new: jax.Array) -> jax.Array:
        return where(error > 0, new, old)

    def kept_positive(old: jax.Array | float, new: jax.Array) -> jax.Array:
        return moved(old, jnp.maximum(new, _SHRINK * old))

    if penalty is not None:
        d_spare = where(soft, unpaid - d_push, 0.0)
        excess = kept_positive(excess, where(soft, (kappa - excess * d_spare) / spare, 0.0))
        spare = kept_positive(spare, spare + d_spare)
    slack = kept_positive(slack, where(barrier, (kappa - slack * d_push) / push, 1.0))
    push = where(equality, moved(push, push + d_push), kept_positive(push, push + d_push))
    return _State(steps + 1, moved(z, z + dz), slack, push, excess, spare, error)
