"""Newton's step towards the point where each multiplier times its slack has a given value.

Smoothing takes it with that value fixed, and the interior-point proposer with a falling one.
Arrays of limits have one entry along their middle axis for each side, upper or lower. A soft limit
has a slack variable t beside its slack s = gap + t, and t has the multiplier ρ - y.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._fast.certify import check
from jax_dqp._fast.linalg import linear
from jax_dqp._fast.linalg.products import largest, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.tolerances import DUST, OPEN

_LEAST_SOFTNESS = 1e-12  # Larger weights would leave nothing of P.


class Limits(NamedTuple):
    sign: jax.Array
    value: jax.Array
    barrier: jax.Array
    equality: jax.Array  # It takes the first side, and its multiplier is free.
    kappa: jax.Array
    penalty: Any

    @property
    def soft(self) -> jax.Array:
        return self.barrier & (self.penalty < np.inf)

    def net(self, pushes: jax.Array) -> jax.Array:
        """Each constraint's multiplier, from those of its limits."""
        signed = where(self.barrier | self.equality, self.sign * pushes, 0.0)
        return signed if signed.shape[1] == 1 else signed[:, :1] + signed[:, 1:]


class Point(NamedTuple):
    z: jax.Array
    slack: jax.Array
    push: jax.Array  # The limit's multiplier.
    excess: Any  # t, which is zero for a hard limit. It and the next are None if none is soft.
    spare: Any  # ρ - y.

    @property
    def softness(self) -> jax.Array:
        """How far each limit yields to a unit of its multiplier."""
        own = self.slack / self.push
        return own if self.excess is None else own + self.excess / self.spare


class Errors(NamedTuple):
    """Of the equations that are linear."""

    imbalance: jax.Array
    imbalance_terms: jax.Array
    gap: jax.Array
    gap_terms: jax.Array
    unpaid: Any  # ρ less the two multipliers that must add up to it.


Products = tuple[
    jax.Array | float, jax.Array | float
]  # Wanted of slack × push, and of excess × spare.


def sides_of(plan: Plan) -> tuple[int, ...]:
    soft_A = plan.lifting is not None and plan.lifting.on_A
    return (1, -1) if soft_A else plan.limit_sides or (1,)


def limits_of(
    posed: Posed, kappa: Any, shift: jax.Array | float, fixed: jax.Array, plan: Plan
) -> Limits:
    """The `fixed` constraints are equalities, and have no barrier."""
    sides = sides_of(plan)
    sign = jnp.asarray(np.array(sides, float)[None, :, None])
    value = where(sign > 0, posed.upper, posed.lower) + shift
    exists = jnp.abs(value) < OPEN
    kappa = where(posed.of_A, kappa / 2, kappa)  # As `_rules/elastic.py` explains.
    equality = exists & fixed & (sign == sides[0])
    return Limits(sign, value, exists & ~fixed, equality, kappa, posed.penalty)


def errors_at(scaled: Scaled, posed: Posed, limits: Limits, point: Point) -> Errors:
    imbalance = check.imbalance(scaled, posed, point.z, limits.net(point.push))
    activity, terms = scaled.activity(point.z)
    unpaid = None
    if limits.penalty is not None:
        unpaid = limits.penalty - point.push - point.spare
        # Its rounding would swamp the spare part of a violated row's penalty.
        unpaid = where(limits.soft & (jnp.abs(unpaid) > DUST * limits.penalty), unpaid, 0.0)
    return Errors(*imbalance, limits.sign * (limits.value - activity), terms, unpaid)


def lacking(limits: Limits, point: Point, errors: Errors, wanted: Products) -> jax.Array:
    """What each gap lacks of the one that its multiplier asks for."""
    found = wanted[0] / point.push - errors.gap
    if point.excess is not None:
        found += where(limits.soft, (point.excess * errors.unpaid - wanted[1]) / point.spare, 0.0)
    return where(limits.barrier, found, where(limits.equality, -errors.gap, 0.0))


def stepper(
    scaled: Scaled,
    limits: Limits,
    point: Point,
    errors: Errors,
    equalities: int,
    regularisation: jax.Array,
) -> Callable[[Products], Point]:
    """Factorises once. The result gives the end of the full step towards any products."""
    # A z far above its unit takes long steps along flat directions, which large weights would damp.
    size, force = largest(point.z, errors.imbalance_terms)
    stretch = jnp.maximum(size / (force + 1), 1.0)
    direction = _direction(
        scaled, limits, point.softness, errors.imbalance, stretch, equalities, regularisation
    )

    def step(wanted: Products) -> Point:
        dz, d_push = direction(lacking(limits, point, errors, wanted))
        slack = where(limits.barrier, (wanted[0] - point.slack * d_push) / point.push, 1.0)
        excess = spare = None
        if point.excess is not None:
            d_spare = where(limits.soft, errors.unpaid - d_push, 0.0)
            excess = where(limits.soft, (wanted[1] - point.excess * d_spare) / point.spare, 0.0)
            spare = point.spare + d_spare
        return Point(point.z + dz, slack, point.push + d_push, excess, spare)

    return step


def _direction(
    scaled: Scaled,
    limits: Limits,
    softness: jax.Array,
    imbalance: jax.Array,
    stretch: jax.Array,
    equalities: int,
    regularisation: jax.Array,
) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """From what the gaps lack to the step in z and in each limit's multiplier."""
    sign, one_side, squares = limits.sign, limits.sign.shape[1] == 1, scaled.length**2
    least = jnp.minimum(_LEAST_SOFTNESS, regularisation) * squares * stretch
    softness += least * one_side
    softness = where(limits.barrier, softness, regularisation * squares)
    weights = where((limits.barrier | limits.equality) & (softness > 0), 1 / softness, 0.0)
    total, eased = weights, jnp.ones(())
    if not one_side:
        # Only a row's net weight is capped, so that its two limits still share a step exactly.
        total = weights[:, :1] + weights[:, 1:]
        eased = where(limits.equality[:, :1], 1.0, 1 / (1 + least * total))
    net = linear.Weights(total * eased, regularisation, equalities)
    solve, _ = linear.factorise(scaled, net, damped=True)

    def direction(lacking: jax.Array) -> tuple[jax.Array, jax.Array]:
        if one_side:
            dz, dy = solve(-imbalance, -sign * lacking)
            return dz, sign * dy
        target = -limits.net(weights * lacking) / where(total > 0, total, 1.0)
        dz, _ = solve(-imbalance, target)
        yielded = eased * (scaled.activity(dz)[0] - target)
        return dz, weights * ((lacking + sign * target) + sign * yielded)

    return direction
