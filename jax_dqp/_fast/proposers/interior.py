"""Mehrotra's predictor-corrector steps along the path of smoothed points, down to κ or to zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._fast import newton
from jax_dqp._fast.newton import Limits, Point
from jax_dqp._fast.products import largest, reduced, spread, where
from jax_dqp._fast.scaling import Posed, Scaled
from jax_dqp._fast.tolerances import TINY

_TO_BOUNDARY = 0.99  # Of the longest step that keeps slacks and multipliers positive.
_LEAST_SIZE = 1e-6  # Stands for the size of a z, or of multipliers, that tend to zero.


class Iterate(NamedTuple):
    point: Point
    side: jax.Array  # The active set that the last step points to.
    infeasibility: jax.Array  # The share of the linear equations' first error that is left.
    error: jax.Array  # The larger of that, and the products' distance from their goal.
    size: jax.Array  # Of z or the multipliers. It grows without end if there is no solution.


def start(scaled: Scaled, posed: Posed, limits: Limits) -> Iterate:
    """Zero, with each product at one, so that a far limit hardly pushes."""
    gap = spread(limits.sign * limits.value, (len(posed.q), *limits.value.shape[1:]))
    length = jnp.maximum(scaled.length, 1.0)
    push, excess, spare = 1 / where(limits.barrier, jnp.maximum(gap, length), 1.0), None, None
    if limits.penalty is not None:
        push = jnp.minimum(push, limits.penalty / 2)
        spare = where(limits.soft, limits.penalty - push, 1.0)
        excess = where(limits.soft, 1 / spare, 0.0)
    point = Point(0 * posed.q, 1 / push, where(limits.equality, 0.0, push), excess, spare)
    ones = jnp.ones_like(posed.q[..., :1])
    return Iterate(point, jnp.zeros_like(gap[:, :1]), ones, ones, 0 * ones)


def step(
    scaled: Scaled,
    posed: Posed,
    limits: Limits,
    state: Iterate,
    going: jax.Array,
    equalities: int,
    regularisation: jax.Array,
) -> Iterate:
    old, kappa, is_first = state.point, limits.kappa, state.size == 0
    towards = newton.stepper(
        scaled,
        limits,
        old,
        newton.errors_at(scaled, posed, limits, old),
        equalities,
        regularisation,
    )

    predicted = towards((kappa, kappa))
    changes = _pairs(limits, jax.tree.map(jnp.subtract, predicted, old))
    pairs = _pairs(limits, old)
    count, total, crossed, reach = reduced(
        sum(mask * 1.0 for mask, _, _ in pairs),
        sum(where(mask, x * y - kappa, 0.0) for mask, x, y in pairs),
        sum(where(mask, dx * dy, 0.0) for mask, dx, dy in changes),
        greatest=_shrinkage(limits, old, predicted),
    )
    length = 1 / jnp.maximum(reach, 1.0)
    left = jnp.clip((1 - length) + length**2 * crossed / (jnp.abs(total) + TINY), 0.0, 1.0)
    centring = left**3 * jnp.maximum(total, 0.0) / jnp.maximum(count, 1.0)

    wanted = [kappa + centring - where(is_first, 0.0, dx * dy) for _, dx, dy in changes]
    new = towards((wanted[0], wanted[-1]))
    [reach] = reduced(greatest=_shrinkage(limits, old, new))
    length = jnp.minimum(_TO_BOUNDARY / (reach + TINY), 1.0)
    point = jax.tree.map(lambda old, new: old + length * (new - old), old, new)
    point = jax.tree.map(lambda x, y: where(is_first, x, y), _resized(limits, old, new), point)

    infeasibility = where(is_first, 1.0, (1 - length) * state.infeasibility)
    products = sum(where(mask, jnp.abs(x * y - kappa), 0.0) for mask, x, y in _pairs(limits, point))
    z_size, y_size = (x + _LEAST_SIZE for x in largest(point.z, limits.net(point.push)))
    [distance] = reduced(products)
    error = jnp.maximum(infeasibility, distance / (jnp.maximum(count, 1.0) * z_size * y_size))
    found = Iterate(
        point, _sides(limits, old, new), infeasibility, error, jnp.maximum(z_size, y_size)
    )
    # After a breakdown the last finite point stands, with an error of NaN.
    found = jax.tree.map(lambda x, y: where(going & jnp.isfinite(error), x, y), found, state)
    return found._replace(error=where(going, error, state.error))


def _pairs(limits: Limits, point: Point) -> list[tuple[jax.Array, jax.Array, jax.Array]]:
    """The variables that must stay positive, in complementary pairs, each with where it exists."""
    pairs = [(limits.barrier, point.slack, point.push)]
    if point.excess is not None and point.spare is not None:
        pairs.append((limits.soft, point.excess, point.spare))
    return pairs


def _shrinkage(limits: Limits, old: Point, new: Point) -> jax.Array:
    """The share of itself that a positive variable loses. Its reciprocal is the longest step."""
    losses = [
        where(mask, 1 - jnp.minimum(x_new / x, y_new / y), 0.0)
        for (mask, x, y), (_, x_new, y_new) in zip(
            _pairs(limits, old), _pairs(limits, new), strict=True
        )
    ]
    return jnp.maximum(losses[0], losses[-1])


def _resized(limits: Limits, old: Point, new: Point) -> Point:
    """The end of a full step, made positive. It has the sizes that the solution needs."""
    sized = jax.tree.map(lambda old, new: jnp.maximum(old, jnp.abs(new)), old, new)
    return sized._replace(z=new.z, push=where(limits.equality, new.push, sized.push))


def _sides(limits: Limits, old: Point, new: Point) -> jax.Array:
    """Tapia's indicators: of each pair, the one that shrinks faster tends to zero."""
    pressing = limits.barrier & (new.slack * old.push < new.push * old.slack)
    side = 1.0 * (limits.equality | pressing)
    if old.excess is not None:
        violated = limits.soft & (new.spare * old.excess < new.excess * old.spare)
        side = where(violated, VIOLATED * side, side)
    if side.shape[1] == 1:
        return limits.net(side)
    # Where both limits press, the one that presses harder holds the row.
    direction = where(limits.net(new.push) < 0, -1.0, 1.0)
    both = side.min(axis=1, keepdims=True) > 0
    return where(both, direction * side.max(axis=1, keepdims=True), limits.net(side))
