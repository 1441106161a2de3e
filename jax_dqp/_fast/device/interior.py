"""Mehrotra's predictor-corrector steps along the path of smoothed points, down to κ or to zero."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.linalg.products import largest, reduced, spread, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.smoothing import newton
from jax_dqp._fast.smoothing.newton import Limits, Point

_TO_BOUNDARY = 0.99  # Of the longest step that keeps slacks and multipliers positive.
_MOST_PRODUCT = 1e5  # A larger penalty is meant to keep its row from being violated.
_NEAR_KAPPA = 3.0  # From products within this of κ, smoothing's own steps converge at once.
_LEAST_SIZE = 1e-6  # Stands for the size of a z, or of multipliers, that tend to zero.


class Iterate(NamedTuple):
    point: Point
    side: jax.Array  # The active set that the last step points to.
    infeasibility: jax.Array  # The share of the linear equations' first error that is left.
    error: jax.Array  # The larger of that, and the products' distance from their goal.
    size: jax.Array  # Of z or the multipliers. It grows without end if there is no solution.


def start(scaled: Scaled, posed: Posed, limits: Limits) -> Iterate:
    """Zero, with all products alike, so that a far limit hardly pushes."""
    gap = spread(limits.sign * limits.value, (len(posed.q), *limits.value.shape[1:]))
    slack = where(limits.barrier, jnp.maximum(gap, jnp.maximum(scaled.length, 1.0)), 1.0)
    product, push, excess, spare = jnp.ones(()), 1 / slack, None, None
    if limits.penalty is not None:
        # Multipliers fall far faster than they rise, and a violated row's must reach its penalty.
        [penalty] = largest(where(posed.hard, 0.0, limits.penalty))
        product = jnp.clip(penalty / 2, 1.0, _MOST_PRODUCT)
        push = jnp.minimum(product / slack, limits.penalty / 2)
        spare = where(limits.soft, limits.penalty - push, 1.0)
        excess = where(limits.soft, product / spare, 0.0)
    slack = where(limits.barrier, product / push, 1.0)
    point = Point(0 * posed.q, slack, where(limits.equality, 0.0, push), excess, spare)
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
    old, is_first = state.point, state.size == 0
    errors = newton.errors_at(scaled, posed, limits, old)
    towards = newton.stepper(scaled, limits, old, errors, equalities, regularisation)

    # The predictor aims at products of zero. How far it gets tells how much centring is needed.
    predicted = towards((0.0, 0.0))
    pairs, changes = _pairs(limits, old), _pairs(limits, jax.tree.map(jnp.subtract, predicted, old))
    count, total, crossed, shrinkage = reduced(
        _products([(mask, 1.0, 1.0) for mask, _, _ in pairs]),
        _products(pairs),
        _products(changes),
        greatest=_shrinkage(limits, old, predicted),
    )
    count, length = jnp.maximum(count, 1.0), 1 / jnp.maximum(shrinkage, 1.0)
    left = jnp.clip((1 - length) + length**2 * crossed / (total + TINY), 0.0, 1.0)
    centring = jnp.maximum(left**3 * total / count, limits.kappa)

    # The corrector adds that, and makes up for the products of the predictor's changes.
    wanted = [centring - where(is_first, 0.0, dx * dy) for _, dx, dy in changes]
    new = towards((wanted[0], wanted[-1]))
    [shrinkage] = reduced(greatest=_shrinkage(limits, old, new))
    length = jnp.minimum(_TO_BOUNDARY / (shrinkage + TINY), 1.0)
    point = jax.tree.map(lambda old, new: old + length * (new - old), old, new)
    point = jax.tree.map(partial(where, is_first), _resized(limits, old, new), point)

    infeasibility = where(is_first, 1.0, (1 - length) * state.infeasibility)
    y = limits.net(point.push)
    z_size, y_size, hard_size = (x + _LEAST_SIZE for x in largest(point.z, y, y * posed.hard))
    [total] = reduced(_products(_pairs(limits, point)))
    beyond = total / count - _NEAR_KAPPA * limits.kappa.max(axis=2, keepdims=True, initial=0.0)
    error = jnp.maximum(infeasibility, beyond / (z_size * y_size))
    size = jnp.maximum(z_size, hard_size)
    found = Iterate(point, _sides(limits, old, new), infeasibility, error, size)
    # After a breakdown the last finite point stands, with an error of NaN.
    found = jax.tree.map(partial(where, going & (error < np.inf)), found, state)
    return found._replace(error=where(going, error, state.error))


def _products(pairs: list[tuple[jax.Array, Any, Any]]) -> jax.Array:
    return reduce(jnp.add, (where(mask, x * y, 0.0) for mask, x, y in pairs))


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
