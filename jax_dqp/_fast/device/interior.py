"""Mehrotra's predictor-corrector steps along the path of smoothed points, down to κ or to zero."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.linalg.ops import (
    broadcast,
    max_norms,
    sums_and_max,
    where,
)
from jax_dqp._fast.prepare.scaling import ScaledMatrices, ScaledVectors
from jax_dqp._fast.smoothing import newton
from jax_dqp._fast.smoothing.newton import Barriers, Iterate, Targets

_TO_BOUNDARY = 0.99  # Of the longest step that keeps slacks and multipliers positive.
_MOST_PRODUCT = 1e5  # A larger penalty is meant to keep its row from being violated.
_NEAR_KAPPA = 3.0  # From products within this of κ, smoothing's own steps converge at once.
_LEAST_SIZE = 1e-6  # Stands for the size of a z, or of multipliers, that tend to zero.


class Progress(NamedTuple):
    point: Iterate
    side: jax.Array  # The active set that the last step points to.
    infeasibility: jax.Array  # The share of the linear equations' first error that is left.
    error: jax.Array  # The larger of that, and the products' distance from their goal.
    size: jax.Array  # Of z or the multipliers. It grows without end if there is no solution.


def start(matrices: ScaledMatrices, vectors: ScaledVectors, limits: Barriers) -> Progress:
    """Zero, with all products alike, so that a far limit hardly pushes."""
    gap = broadcast(limits.sign * limits.limit, (len(vectors.q), *limits.limit.shape[1:]))
    slack = where(limits.inequality, jnp.maximum(gap, jnp.maximum(matrices.row_norm, 1.0)), 1.0)
    product, multiplier, violation, penalty_multiplier = jnp.ones(()), 1 / slack, None, None
    if limits.penalty is not None:
        # Multipliers fall far faster than they rise, and a violated row's must reach its penalty.
        [penalty] = max_norms(where(vectors.hard, 0.0, limits.penalty))
        product = jnp.clip(penalty / 2, 1.0, _MOST_PRODUCT)
        multiplier = jnp.minimum(product / slack, limits.penalty / 2)
        penalty_multiplier = where(limits.soft, limits.penalty - multiplier, 1.0)
        violation = where(limits.soft, product / penalty_multiplier, 0.0)
    slack = where(limits.inequality, product / multiplier, 1.0)
    point = Iterate(
        0 * vectors.q, slack, where(limits.equality, 0.0, multiplier), violation, penalty_multiplier
    )
    ones = jnp.ones_like(vectors.q[..., :1])
    return Progress(point, jnp.zeros_like(gap[:, :1]), ones, ones, 0 * ones)


def step(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    limits: Barriers,
    state: Progress,
    going: jax.Array,
    equalities: int,
    regularisation: jax.Array,
) -> Progress:
    old, is_first = state.point, state.size == 0
    errors = newton.linear_terms(matrices, vectors, limits, old)
    towards = newton.stepper(matrices, limits, old, errors, equalities, regularisation)

    # The predictor aims at products of zero. How far it gets tells how much centring is needed.
    predicted = towards(Targets(0.0, 0.0))
    pairs, changes = _pairs(limits, old), _pairs(limits, jax.tree.map(jnp.subtract, predicted, old))
    count, total, crossed, shrinkage = sums_and_max(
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
    new = towards(Targets(wanted[0], wanted[-1]))
    [shrinkage] = sums_and_max(greatest=_shrinkage(limits, old, new))
    length = jnp.minimum(_TO_BOUNDARY / (shrinkage + TINY), 1.0)
    point = jax.tree.map(lambda old, new: old + length * (new - old), old, new)
    point = jax.tree.map(partial(where, is_first), _resized(limits, old, new), point)

    infeasibility = where(is_first, 1.0, (1 - length) * state.infeasibility)
    y = limits.net(point.multiplier)
    z_size, y_size, hard_size = (x + _LEAST_SIZE for x in max_norms(point.z, y, y * vectors.hard))
    [total] = sums_and_max(_products(_pairs(limits, point)))
    beyond = total / count - _NEAR_KAPPA * limits.kappa.max(axis=2, keepdims=True, initial=0.0)
    error = jnp.maximum(infeasibility, beyond / (z_size * y_size))
    size = jnp.maximum(z_size, hard_size)
    found = Progress(point, _sides(limits, old, new), infeasibility, error, size)
    # After a breakdown the last finite point stands, with an error of NaN.
    found = jax.tree.map(partial(where, going & (error < np.inf)), found, state)
    return found._replace(error=where(going, error, state.error))


def _products(pairs: list[tuple[jax.Array, Any, Any]]) -> jax.Array:
    return reduce(jnp.add, (where(mask, x * y, 0.0) for mask, x, y in pairs))


def _pairs(limits: Barriers, point: Iterate) -> list[tuple[jax.Array, jax.Array, jax.Array]]:
    """The variables that must stay positive, in complementary pairs, each with where it exists."""
    pairs = [(limits.inequality, point.slack, point.multiplier)]
    if point.violation is not None and point.penalty_multiplier is not None:
        pairs.append((limits.soft, point.violation, point.penalty_multiplier))
    return pairs


def _shrinkage(limits: Barriers, old: Iterate, new: Iterate) -> jax.Array:
    """The share of itself that a positive variable loses. Its reciprocal is the longest step."""
    losses = [
        where(mask, 1 - jnp.minimum(x_new / x, y_new / y), 0.0)
        for (mask, x, y), (_, x_new, y_new) in zip(
            _pairs(limits, old), _pairs(limits, new), strict=True
        )
    ]
    return jnp.maximum(losses[0], losses[-1])


def _resized(limits: Barriers, old: Iterate, new: Iterate) -> Iterate:
    """The end of a full step, made positive. It has the sizes that the solution needs."""
    sized = jax.tree.map(lambda old, new: jnp.maximum(old, jnp.abs(new)), old, new)
    return sized._replace(
        z=new.z, multiplier=where(limits.equality, new.multiplier, sized.multiplier)
    )


def _sides(limits: Barriers, old: Iterate, new: Iterate) -> jax.Array:
    """Tapia's indicators: of each pair, the one that shrinks faster tends to zero."""
    pressing = limits.inequality & (new.slack * old.multiplier < new.multiplier * old.slack)
    side = 1.0 * (limits.equality | pressing)
    if old.violation is not None:
        violated = limits.soft & (
            new.penalty_multiplier * old.violation < new.violation * old.penalty_multiplier
        )
        side = where(violated, VIOLATED * side, side)
    if side.shape[1] == 1:
        return limits.net(side)
    # Where both limits press, the one that presses harder holds the row.
    direction = where(limits.net(new.multiplier) < 0, -1.0, 1.0)
    both = side.min(axis=1, keepdims=True) > 0
    return where(both, direction * side.max(axis=1, keepdims=True), limits.net(side))
