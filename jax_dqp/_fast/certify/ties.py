"""Constraints that a proposer left at a limit with no multiplier.

Parallel ones share their multiplier equally. Beside DAQP this runs on the host, which also lets go
of those that only one solution of many touches; an interior point stays clear of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import TINY, WEAK
from jax_dqp._crossing import callbacks
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import check
from jax_dqp._fast.daqp import faces
from jax_dqp._fast.linalg.control import only_if
from jax_dqp._fast.linalg.products import anywhere, times, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.prepare.stacks import in_smaller_chunks

# What is known of a constraint, as bits.
_AT_UPPER, _AT_LOWER, _HARD_ROW_OF_A = 1, 2, 4


def settled(
    scaled: Scaled,
    posed: Posed,
    found: tuple[jax.Array, jax.Array],
    slacks: check.Slacks,
    wanted: jax.Array,
    plan: Plan,
) -> tuple[jax.Array, jax.Array]:
    """The multipliers and the sides that were `found`, with the ties settled."""
    options, (y, side) = plan.options, found
    margin = max(tolerances.parallel(options), WEAK) * slacks.floored_terms
    state = where(jnp.abs(slacks.upper) <= margin, _AT_UPPER, 0)
    state += where(jnp.abs(slacks.lower) <= margin, _AT_LOWER, 0)
    tied = anywhere((state > 0) & ~posed.hard_A & (y == 0))
    tied &= wanted

    def anew() -> tuple[jax.Array, jax.Array]:
        known = where(posed.hard_A, _HARD_ROW_OF_A, state)
        vectors = y, side, where(tied, known, 0).astype(np.int8), posed.penalty
        if options.on_device:
            share = functools.partial(_in_xla, tolerance=tolerances.parallel(options))
            return in_smaller_chunks(share, scaled, vectors, y.shape[-1] ** 2, plan)
        given = scaled.P, scaled.M, scaled.column, scaled.length, posed.definite, *vectors
        fields = [(x.shape, np.dtype(x.dtype)) for x in found]
        fill = functools.partial(_on_host, options)
        shares, sides = callbacks.in_place(fill, fields, [x for x in given if x is not None])
        return shares, sides

    return only_if(tied, anew, lambda: found)


@functools.lru_cache(maxsize=64)
def _probes(n: int) -> Array:
    """Two projections on these tell rows apart, at a cost that does not grow with n."""
    return np.random.default_rng(0).standard_normal((n, 2))


def _marks(M: Any, length: Any, column: Any) -> tuple[Any, Any]:
    """For each constraint, two numbers that its parallels share, and its factor over their row.

    The second is in the caller's units: in ours, a costly variable's entries look like rounding.
    """
    xp, probes, bounds = M.__array_namespace__(), _probes(M.shape[2]), length.shape[1] - M.shape[1]
    given = M / column
    given = given / (abs(given).max(axis=2, keepdims=True) + TINY)
    marks = xp.stack(
        [M @ probes[:, 0] / xp.maximum(length[:, : M.shape[1]], 1.0), given @ probes[:, 1]], 2
    )
    marks = xp.concatenate([marks, xp.broadcast_to(probes[:bounds], (len(M), bounds, 2))], axis=1)
    sign = xp.copysign(1.0, marks[..., 0])
    return marks * sign[..., None], sign * xp.maximum(length, 1.0)


def _shared(
    total: Callable[[Any], Any], y: Any, side: Any, state: Any, factor: Any, penalty: Any
) -> tuple[Any, Any]:
    """Equal shares, and their sides. `total` sums over each constraint's parallels at a limit.

    A constraint beside a row of A, or opposite one that pushes, adds nothing and is not held.
    """
    xp, of_A = y.__array_namespace__(), state >= _HARD_ROW_OF_A
    load, has_A = total(y * factor), total(of_A * 1.0) > 0
    able = xp.where(has_A, of_A, state & xp.where(load * factor > 0, _AT_UPPER, _AT_LOWER) > 0)
    shares = able * load / (xp.maximum(total(able * 1.0), 1) * factor)
    changed = (has_A | (load != 0)) & (state > 0)
    if penalty is not None:  # Soft rows with unequal penalties may have no room for equal shares.
        changed &= total((abs(shares) > penalty) * 1.0) == 0
    sides = (xp.where(shares < 0, -1, 1) * able).astype(side.dtype)
    return xp.where(changed, shares, y), xp.where(changed, sides, side)


def _in_xla(scaled: Scaled, vectors: Any, tolerance: float) -> tuple[jax.Array, jax.Array]:
    y, side, state, penalty = vectors
    marks, factor = _marks(scaled.M, scaled.length[:, 0], scaled.column)
    parallel = 1.0 * (jnp.abs(marks[:, None] - marks[:, :, None]).max(axis=3) <= 2 * tolerance)
    state = where(scaled.length > 0, state, 0)

    def total(values: jax.Array) -> jax.Array:
        return times(parallel, where(state > 0, values, 0.0))

    return _shared(total, y, side, state, factor[:, None], penalty)


def _on_host(options: Options, outputs: list[Array], P: Array, M: Array, *rest: Array) -> None:
    column, length, definite, y, side, state, *penalty = (x[:, 0] for x in rest)
    shares, sides = outputs[0][:, 0], outputs[1][:, 0]
    shares[...], sides[...] = y, side
    marks, factor = _marks(M, length, column[:, None])
    group = _groups(marks.view(complex)[..., 0], tolerances.parallel(options))
    if group is not None:
        places = np.flatnonzero(state * (length > 0))
        own = places % group.size
        group = group.take(own) + (places - places % y.shape[1])
        y, side, known, *penalty = (x.take(places) for x in (y, side, state, *penalty))
        shares.flat[places], sides.flat[places] = _shared(
            lambda values: np.bincount(group, values)[group],
            *(y, side, known, factor.take(own), penalty[0] if penalty else None),
        )
    if not definite.all():
        _release(P, M, shares, sides, state, tolerances.flat_curvature(options))


def _groups(marks: Array, tolerance: float) -> Array | None:
    """For each constraint, an integer that its parallels share. None if no two are parallel."""
    order = marks.real.argsort(axis=1)
    order += np.arange(0, order.size, order.shape[1])[:, None]
    marks = marks.take(order)
    apart = ~(np.abs(marks[:, 1:] - marks[:, :-1]) <= 2 * tolerance)
    if apart.all():
        return None
    group = np.zeros(order.shape, np.intp)
    group.put(order[:, 1:], apart.cumsum(axis=1))
    return group


def _release(P: Array, M: Array, y: Array, side: Array, state: Array, flat: float) -> None:
    held, one_sided = np.abs(side) == 1, (state == _AT_UPPER) | (state == _AT_LOWER)
    weak = side * (held & one_sided & (y == 0))
    places = np.flatnonzero(weak.any(axis=1))
    P, M, held, weak = (x[places % len(x)] for x in (P, M, held, weak))
    bounds = np.broadcast_to(np.eye(P.shape[1]), P.shape)[:, : y.shape[1] - M.shape[1]]
    rows = np.concatenate([M, bounds], axis=1)
    side[places] *= ~faces.needless(P, rows, held & (weak == 0), weak, flat)
