"""Mehrotra's predictor-corrector method, which follows the central path down to κ or to zero.

`search.py` makes the two solves of each step. This file gives the start, the corrector's targets
and the step's length. `smoothing/newton.py` names the variables, whose complementary pairs are the
slack s with its multiplier y, and a soft limit's violation t with its multiplier u.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.linalg.ops import broadcast, max_norms, select, sums_and_max, where
from jax_dqp._fast.prepare.scaling import ScaledMatrices, ScaledVectors
from jax_dqp._fast.smoothing.newton import Barriers, Iterate, Targets

# A step goes this fraction of the way to the boundary. Nearer, the next step would be short.
_TO_BOUNDARY = 0.99
# The first products rise with the penalties, up to this. A larger penalty is meant to keep its row
# from being violated, so a start of its size would only add steps.
_MOST_FIRST_PRODUCT = 1e5
# From products within this factor of κ, smoothing's own steps converge at once.
_NEAR_KAPPA = 3.0
# This fraction of its unit stands for the size of a z, or of multipliers, that tend to zero. The
# error is relative to those sizes, so with less it would fall later, and with more too early.
_LEAST_SIZE = 1e-6
# Long steps need a mean product μ of at least about ‖z‖ times the residual that is left. Once μ is
# this many times smaller, a *restart* raises the products. Sooner would slow ordinary problems.
_OUTGROWN = 8.0


class Progress(NamedTuple):
    iterate: Iterate
    largest_limit: jax.Array  # Of the finite ones.
    infeasibility: jax.Array  # The fraction of the linear equations' first residual that is left.
    error: jax.Array  # The larger of that, and the mean product beyond κ over ‖z‖‖y‖.
    z_size: jax.Array  # ‖z‖∞, or zero before the first step. It diverges if the QP is unbounded.
    y_size: jax.Array  # ‖y‖∞ of the hard constraints. It diverges if the QP is infeasible.
    restart_size: jax.Array  # The ‖z‖ that the next step must make room for, or zero.


class _Pair(NamedTuple):
    exists: jax.Array
    primal: Any
    dual: Any


def start(matrices: ScaledMatrices, vectors: ScaledVectors, barriers: Barriers) -> Progress:
    """z = 0, with all products alike, so that a far limit has a tiny multiplier."""
    gap = broadcast(barriers.sign * barriers.limit, (len(vectors.q), *barriers.limit.shape[1:]))
    finite_gap = where(barriers.inequality | barriers.equality, jnp.abs(gap), 0.0)
    [largest_limit] = sums_and_max(greatest=finite_gap)
    z_unit = unit_of_z(largest_limit)
    least_slack = z_unit * jnp.maximum(matrices.row_norm, 1.0)
    slack = where(barriers.inequality, jnp.maximum(gap, least_slack), 1.0)
    product, y, t, u = z_unit, z_unit / slack, None, None
    if barriers.penalty is not None:
        # Multipliers fall far faster than they rise, and a violated row's must reach its penalty.
        [penalty] = max_norms(where(vectors.hard, 0.0, barriers.penalty))
        product = z_unit * jnp.clip(penalty / 2, 1.0, _MOST_FIRST_PRODUCT)
        y = jnp.minimum(product / slack, barriers.penalty / 2)
        u = where(barriers.soft, barriers.penalty - y, 1.0)
        t = where(barriers.soft, product / u, 0.0)
    s = where(barriers.inequality, product / y, 1.0)
    ones = jnp.ones_like(vectors.q[..., :1])
    iterate = Iterate(0 * vectors.q, s, where(barriers.equality, 0.0, y), t, u)
    return Progress(iterate, largest_limit, ones, ones, 0 * ones, 0 * ones, 0 * ones)


def corrector_targets(barriers: Barriers, progress: Progress, predicted: Iterate) -> Targets:
    """σμ - Δs·Δy, from the predictor's step Δ towards products of zero.

    μ is the mean product, and σ the cube of the fraction of it that the predictor could not remove.
    """
    old = progress.iterate
    pairs = _pairs(barriers, old)
    changes = _pairs(barriers, jax.tree.map(jnp.subtract, predicted, old))
    count, total, second_order, shrinkage = sums_and_max(
        _ones(pairs),
        _products(pairs),
        _products(changes),
        greatest=_shrinkage(barriers, old, predicted),
    )
    length = 1 / jnp.maximum(shrinkage, 1.0)
    left = jnp.clip((1 - length) + length**2 * second_order / (total + TINY), 0.0, 1.0)
    centring = jnp.maximum(left**3 * total / jnp.maximum(count, 1.0), barriers.kappa)
    is_first = progress.z_size == 0  # The first step is far too long for a second-order term.
    targets = [centring - where(is_first, 0.0, pair.primal * pair.dual) for pair in changes]
    return Targets(targets[0], targets[-1])


def advance(barriers: Barriers, hard: jax.Array, progress: Progress, full: Iterate) -> Progress:
    """As far towards the end of the `full` step as keeps the pairs positive."""
    old, is_first = progress.iterate, progress.z_size == 0
    [shrinkage] = sums_and_max(greatest=_shrinkage(barriers, old, full))
    length = jnp.minimum(_TO_BOUNDARY / (shrinkage + TINY), 1.0)
    partway = jax.tree.map(lambda start, end: start + length * (end - start), old, full)
    new = select(is_first, _resized(barriers, old, full), partway)
    new = _with_room(barriers, new, progress.restart_size)

    starts = is_first | (progress.restart_size > 0)
    infeasibility = where(starts, 1.0, (1 - length) * progress.infeasibility)
    y, pairs = barriers.net(new.multiplier), _pairs(barriers, new)
    z_norm, *y_norms = max_norms(new.z, y, y * hard)
    z_size = z_norm + _LEAST_SIZE * unit_of_z(progress.largest_limit)
    y_size, hard_size = (norm + _LEAST_SIZE for norm in y_norms)
    count, total = sums_and_max(_ones(pairs), _products(pairs))
    kappa = barriers.kappa.max(axis=2, keepdims=True, initial=0.0)
    beyond = total / jnp.maximum(count, 1.0) - _NEAR_KAPPA * kappa
    error = jnp.maximum(infeasibility, beyond / (z_size * y_size))
    # Beyond the largest limit z is diverging, and a restart would only hold it back.
    travelled = jnp.minimum(z_size, progress.largest_limit)
    restart_size = where(infeasibility * travelled * count > _OUTGROWN * total, travelled, 0.0)
    moved = Progress(
        new, progress.largest_limit, infeasibility, error, z_size, hard_size, restart_size
    )
    # After a breakdown the last finite iterate stands, with an error of NaN.
    return select(error < np.inf, moved, progress)._replace(error=error)


def likely_sides(barriers: Barriers, old: Iterate, full: Iterate) -> jax.Array:
    """The active set by Tapia's indicators: of each pair, the faster to shrink tends to zero."""
    slack_vanishes = full.slack * old.multiplier < full.multiplier * old.slack
    side = 1.0 * (barriers.equality | barriers.inequality & slack_vanishes)
    if old.violation is not None:
        stays = full.penalty_multiplier * old.violation < full.violation * old.penalty_multiplier
        side = where(barriers.soft & stays, VIOLATED * side, side)
    if side.shape[1] == 1:
        return barriers.net(side)
    # Where both limits seem active, the one with the larger multiplier is.
    sign = where(barriers.net(full.multiplier) < 0, -1.0, 1.0)
    both = side.min(axis=1, keepdims=True) > 0
    return where(both, sign * side.max(axis=1, keepdims=True), barriers.net(side))


def unit_of_z(largest_limit: jax.Array) -> jax.Array:
    """One, or the largest limit if slight curvature has made all of them tiny."""
    return where(largest_limit > 0, jnp.minimum(largest_limit, 1.0), 1.0)


def _pairs(barriers: Barriers, iterate: Iterate) -> list[_Pair]:
    pairs = [_Pair(barriers.inequality, iterate.slack, iterate.multiplier)]
    if iterate.violation is not None:
        pairs.append(_Pair(barriers.soft, iterate.violation, iterate.penalty_multiplier))
    return pairs


def _products(pairs: list[_Pair]) -> jax.Array:
    return reduce(jnp.add, (where(exists, x * y, 0.0) for exists, x, y in pairs))


def _ones(pairs: list[_Pair]) -> jax.Array:
    """Its sum is the number of pairs."""
    return _products([_Pair(pair.exists, 1.0, 1.0) for pair in pairs])


def _shrinkage(barriers: Barriers, old: Iterate, full: Iterate) -> jax.Array:
    """The fraction of itself that each pair loses. One over its largest is the longest step."""
    losses = [
        where(
            before.exists,
            1 - jnp.minimum(after.primal / before.primal, after.dual / before.dual),
            0.0,
        )
        for before, after in zip(_pairs(barriers, old), _pairs(barriers, full), strict=True)
    ]
    return jnp.maximum(losses[0], losses[-1])


def _resized(barriers: Barriers, old: Iterate, full: Iterate) -> Iterate:
    """The end of a full step, made positive. It has the sizes that the solution needs."""
    sized = jax.tree.map(lambda start, end: jnp.maximum(start, jnp.abs(end)), old, full)
    multiplier = where(barriers.equality, full.multiplier, sized.multiplier)
    return sized._replace(z=full.z, multiplier=multiplier)


def _with_room(barriers: Barriers, iterate: Iterate, size: jax.Array) -> Iterate:
    """With every product at least `size`, as in a start that had expected a z so large."""

    def raised(pair: _Pair) -> list[jax.Array]:
        primal = jnp.maximum(pair.primal, size / jnp.maximum(pair.dual, 1.0))
        dual = jnp.maximum(pair.dual, size / primal)
        return [where(pair.exists, primal, pair.primal), where(pair.exists, dual, pair.dual)]

    s, y, *soft = (part for pair in _pairs(barriers, iterate) for part in raised(pair))
    return Iterate(iterate.z, s, y, *(soft or (None, None)))
