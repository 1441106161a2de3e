"""Settles, on the host, the constraints that DAQP left at a limit with no multiplier.

First, parallel constraints at a limit share their total multiplier, as `certify/ties.py` says.

Second, where z is not unique, DAQP may stop in a corner of the optimal face. The constraints that
only this corner touches must not be active, since they would pin even the entries of z that all
solutions share. So a constraint is *released* if some move within the face opens its slack. An
interior point never touches such constraints, so the device has no second step.
"""

from typing import Any, NamedTuple

import daqp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, has_cholesky_factor
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import ties
from jax_dqp._fast.certify.ties import AT_LOWER, AT_UPPER, ActiveSet, Ties
from jax_dqp._fast.daqp.host import example, with_bounds
from jax_dqp._fast.tolerances import ABSENT, FLAT

# A constraint is released if a move of about unit length opens its slack by this. It is well above
# the tolerance that DAQP is given for finding that move, and below any real angle.
_LEAST_SPEED, _MOVE_TOLERANCE = 1e-7, 1e-10


class TiedStack(NamedTuple):
    """With the shapes of `prepare/scaling.py`."""

    P: Any
    M: Any
    column_scale: Any
    row_norm: Any
    definite: Any
    ties: Ties


def settle(options: Options, stack: TiedStack, settled: ActiveSet) -> None:
    """The callback, which writes the multipliers and the sides into `settled`."""
    tied = Ties(*(x if x is None else x[:, 0] for x in stack.ties))
    y, side = settled.y[:, 0], settled.side[:, 0]
    y[...], side[...] = tied.y, tied.side
    _share_among_parallel(options, stack, tied, y, side)
    if stack.definite.all():
        return
    one_sided = (tied.contact == AT_UPPER) | (tied.contact == AT_LOWER)
    weak_side = side * ((np.abs(side) == 1) & one_sided & (y == 0))
    some = np.flatnonzero(weak_side.any(axis=1))
    strong = (np.abs(side[some]) == 1) & (weak_side[some] == 0)
    P, G = example(stack.P, some), with_bounds(example(stack.M, some), y.shape[1])
    side[some] *= ~_released(P, G, strong, weak_side[some], tolerances.flat_curvature(options))


def _share_among_parallel(
    options: Options, stack: TiedStack, tied: Ties, y: Array, side: Array
) -> None:
    """Changes `y` and `side`, which are (examples, constraints), in place."""
    row_norm, constraints = stack.row_norm[:, 0], y.shape[1]
    marks, signed_length = ties.fingerprints(stack.M, row_norm, stack.column_scale)
    labels = ties.parallel_sets(marks, tolerances.parallel(options))  # Numbered 0, 1, 2 and so on.
    if labels.max(axis=1).min() == constraints - 1:  # Every constraint has a label of its own.
        return
    # Only the constraints at a limit take part, as one flat list over all examples.
    places = np.flatnonzero(tied.contact * (row_norm > 0))
    in_matrix = places % labels.size  # The matrices may be shared.
    examples_offset = places - places % constraints  # Keeps the examples' labels apart.
    label = labels.take(in_matrix) + examples_offset
    listed = Ties(*(x if x is None else x.take(places) for x in tied))
    y.flat[places], side.flat[places] = ties.share_equally(
        listed, signed_length.take(in_matrix), lambda values: np.bincount(label, values)[label]
    )


def curvature_along(P: Array, rows: Array, flat: float) -> Array:
    """P + w·rows'rows - flat·I, as in `degeneracy.is_not_unique`.

    It is definite unless P has a curvature below `flat` in the null space of the rows. The weight
    w = flat/FLAT is 1 in float64. It grows with `flat`, so that rows hold as firmly in any type.
    """
    return P + flat / FLAT * rows.mT @ rows - flat * np.eye(P.shape[-1])


def _released(P: Array, G: Array, strong: Array, weak_side: Array, flat: float) -> Array:
    """For a stack of examples, the weakly active constraints that some solution does not touch.

    `strong` marks the constraints that every solution touches. `weak_side` is ±1 for one that this
    solution touches at that limit with no multiplier.
    """
    matrix = curvature_along(P, G * strong[..., None], flat)
    if has_cholesky_factor(matrix):  # Each z is unique.
        return np.zeros(weak_side.shape, bool)
    curvature, directions = np.linalg.eigh(matrix)
    face = directions * (curvature <= 0)[:, None]
    # Each weak constraint's outward normal, in the coordinates of the face.
    normals = weak_side[..., None] * (G @ face)
    # A row at a smaller angle to the face adds less than `flat` of curvature, so it lies in it.
    normals[np.abs(normals).max(axis=2) <= np.sqrt(flat)] = 0.0
    moving = normals.any(axis=2)
    # Usually the move against the sum of the normals releases them all.
    released = (normals @ normals.sum(axis=1)[..., None])[..., 0] > _LEAST_SPEED
    for i in np.flatnonzero((released != moving).any(axis=1)):
        released[i, moving[i]] = _released_by_some_move(normals[i, moving[i]])
    return released & moving


def _released_by_some_move(normals: Array) -> Array:
    """Which of the inequalities `normals @ move ≤ 0` can be strict.

    It projects the sum of the remaining inward normals on that cone. The projection is zero only
    if none of them can be strict, and otherwise it releases at least one. If DAQP fails, the rest
    stay active, which gives a one-sided derivative of a solution that is flagged in any case.
    """
    count, n = normals.shape
    released, upper, lower = np.zeros(count, bool), np.zeros(count), np.full(count, -ABSENT)
    while not released.all():
        move, _, exit_flag, _ = daqp.solve(
            np.eye(n), ~released @ normals, normals, upper, lower, primal_tol=_MOVE_TOLERANCE
        )
        more = (normals @ move < -_LEAST_SPEED) & ~released
        if exit_flag <= 0 or not more.any():
            break
        released |= more
    return released
