"""Constraints that DAQP leaves at a limit with no multiplier, on the host."""

import functools

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array
from jax_dqp._fast import faces, tolerances

# What is known of a constraint, as bits.
AT_UPPER, AT_LOWER, HARD_ROW_OF_A = 1, 2, 4


@functools.lru_cache(maxsize=64)
def _probes(n: int) -> Array:
    """Two projections on these tell rows apart, at a cost that does not grow with n."""
    return np.random.default_rng(0).standard_normal((n, 2))


def _groups(M: Array, length: Array, tolerance: float) -> tuple[Array | None, Array]:
    """For each constraint, a number that it shares with its parallels, and its sign among them.

    The numbers are None if no two are parallel.
    """
    probes, (count, rows, _) = _probes(M.shape[2]), M.shape
    marks = np.empty((count, length.shape[1], 2))
    marks[:, :rows], marks[:, rows:] = M @ probes, probes[: length.shape[1] - rows]
    orientation = np.sign(marks[..., 0])
    marks = marks.view(complex)[..., 0] * (orientation / np.maximum(length, 1.0))
    order = marks.real.argsort(axis=1)
    order += np.arange(0, order.size, order.shape[1])[:, None]
    marks = marks.take(order)
    apart = ~(np.abs(marks[:, 1:] - marks[:, :-1]) <= 2 * tolerance)
    if apart.all():
        return None, orientation
    group = np.zeros(order.shape, np.intp)
    group.put(order[:, 1:], apart.cumsum(axis=1))
    return group, orientation


def settle(
    options: Options, outputs: list[Array], P: Array, M: Array, length: Array, *vectors: Array
) -> None:
    """Fills the multipliers and the sides."""
    definite, y, side, state, *penalty = vectors
    outputs[0][...], outputs[1][...] = y, side
    _share(tolerances.parallel(options), outputs, M, length, y, state, *penalty)
    if not definite.all():
        _release(options, P, M, outputs[0][:, 0], outputs[1][:, 0], state[:, 0])


def _release(
    options: Options,
    P: Array,
    M: Array,
    y: Array,
    side: Array,
    state: Array,
) -> None:
    """Lets go of the constraints that only this solution of many touches."""
    held, one_sided = np.abs(side) == 1, (state == AT_UPPER) | (state == AT_LOWER)
    weak = side * (held & one_sided & (np.abs(y) <= tolerances.DUST))
    places = np.flatnonzero(weak.any(axis=1) & np.isfinite(y).all(axis=1))
    P, M, held, weak = (x[places % len(x)] for x in (P, M, held, weak))
    bounds = np.broadcast_to(np.eye(P.shape[1]), P.shape)[:, : y.shape[1] - M.shape[1]]
    rows, flat = np.concatenate([M, bounds], axis=1), tolerances.flat_curvature(options)
    side[places] *= ~faces.needless(P, rows, held & (weak == 0), weak, flat)


def _share(
    tolerance: float,
    outputs: list[Array],
    M: Array,
    length: Array,
    y: Array,
    state: Array,
    penalty: Array | None = None,
) -> None:
    """Gives parallel constraints equal shares, where DAQP gave the first the whole multiplier.

    A constraint beside a row of A, or opposite one that pushes, adds nothing and is not held.
    """
    group, orientation = _groups(M, length[:, 0], tolerance)
    if group is None:
        return
    places, rows = np.flatnonzero(state * (length > 0)), y.shape[2]
    own = places % group.size
    group, factor = (
        group.take(own) + (places - places % rows),
        (orientation * length[:, 0]).take(own),
    )
    state = state.take(places)
    of_A = state >= HARD_ROW_OF_A
    load, has_A = (
        np.bincount(group, y.take(places) * factor)[group],
        np.bincount(group, of_A)[group] > 0,
    )
    able = np.where(has_A, of_A, state & np.where(load * factor > 0, AT_UPPER, AT_LOWER) > 0)
    shares = able * load / (np.maximum(np.bincount(group, able), 1)[group] * factor)
    changed = has_A | (load != 0)
    if penalty is not None:  # Soft rows with unequal penalties may have no room for equal shares.
        changed &= np.bincount(group, np.abs(shares) > penalty.take(places))[group] == 0
    outputs[0].put(places[changed], shares[changed])
    outputs[1].put(places[changed], (np.where(shares < 0, -1, 1) * able)[changed])
