"""The device's polish: Newton steps on an active set, which is corrected as they go.

With the active constraints as equalities and no barriers, the step of `smoothing/newton.py` is one
of iterative refinement on the reduced KKT system. So `search.py` takes it for some examples with
the same factorisation and solves that give the others an interior-point step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.certify import active_set
from jax_dqp._fast.certify.active_set import ConstraintLimits
from jax_dqp._fast.linalg.ops import max_norms, sums_and_max, where
from jax_dqp._fast.linalg.products import Product
from jax_dqp._fast.prepare.scaling import PrimalDual
from jax_dqp._fast.smoothing.newton import Barriers, Step
from jax_dqp._fast.tolerances import ABSENT, ZERO

# The two solves of a step agree to this fraction of it if the reduced system has a solution. If its
# equations conflict, the second goes twice as far as the first.
_AGREEMENT = 0.1
# A step that is blocked within this fraction of its length says little about the final active set,
# so only the blocking constraints change.
_MIN_STEP_FRACTION = 1e-3
# Constraints that block a step within this factor of the first are tied with it, to rounding.
_TIED = 1 + 1e-12
# A step that is more than this fraction of the one before has stalled.
_SLOWEST_RATE = 0.5


class Candidate(NamedTuple):
    """A point with its active set. The other fields are (examples, 1, 1)."""

    point: PrimalDual
    side: jax.Array
    step: jax.Array  # The last step over the point's size. Infinite if the active set is new.
    correction: jax.Array  # Likewise, what that step's second solve added to its first.
    stalls: jax.Array  # The steps that have not converged on this active set.


def start(limits: ConstraintLimits, point: PrimalDual, side: jax.Array) -> Candidate:
    y, infinite = active_set.multipliers_for(limits, side, point.y), 0 * point.z[..., :1] + np.inf
    return Candidate(
        PrimalDual(point.z, y), side, infinite, infinite, jnp.zeros(infinite.shape, np.int32)
    )


def with_active_set(
    barriers: Barriers, limits: ConstraintLimits, side: jax.Array, polishing: jax.Array
) -> Barriers:
    """For the examples that are `polishing`: no barrier, and each active constraint an equality."""
    active = (jnp.abs(side) == 1) & (barriers.sign == barriers.sign[:, :1])
    return barriers._replace(
        limit=where(polishing, where(side > 0, limits.upper, limits.lower), barriers.limit),
        inequality=barriers.inequality & ~polishing,
        equality=where(polishing, active, barriers.equality),
    )


def advance(
    limits: ConstraintLimits,
    sign: jax.Array,
    old: Candidate,
    values: Product,
    solves: tuple[Step, Step],
    follow_drift: jax.Array,
) -> Candidate:
    """Takes the step, and changes the constraints whose margins it uses up. `values` is the old Gz.

    A sound step is taken whole, and all such constraints change. Any other ends at the first of
    them. If the equations conflict, the steps drift along one direction, and with `follow_drift`
    this one goes on until a constraint stops it.
    """
    y, side, values_change = old.point.y, old.side, solves[1].values_change
    first, end = (PrimalDual(x.end.z, sign[:, :1] * x.end.multiplier[:, :1]) for x in solves)
    step, correction = _relative_distances(end, old.point, first)
    sound = correction <= _AGREEMENT * step + ZERO

    before = jnp.maximum(active_set.margins(limits, side, y, values.value), 0.0)
    after = active_set.margins(limits, side, end.y, values.value + values_change.value)
    scale = values.scale + values_change.scale
    blocking = active_set.is_wrong(side, after, scale)
    blocking |= (
        follow_drift & active_set.is_wrong(side, after - before, scale) & (before < ABSENT / 2)
    )
    # The reciprocal of the fraction of the step at which each constraint blocks it.
    urgency = where(blocking, (before - after) / (before + TINY), 0.0)
    [most_urgent] = sums_and_max(greatest=urgency)
    blocked_at_once = most_urgent > 1 / (ZERO * ZERO)
    whole = (most_urgent == 0) | sound & ~follow_drift & (
        (most_urgent < 1 / _MIN_STEP_FRACTION) | blocked_at_once
    )
    length = where(whole, 1.0, 1 / most_urgent)

    new_z, new_y = (
        where(whole, b, a + length * (b - a)) for a, b in zip(old.point, end, strict=True)
    )
    next_side = active_set.next_sides(
        limits, side, new_y, values.value + length * values_change.value
    )
    new_side = where(blocking & (whole | (_TIED * urgency >= most_urgent)), next_side, side)
    changed, stalled = most_urgent > 0, ~(step < _SLOWEST_RATE * old.step) | (step < ZERO)
    return Candidate(
        point=PrimalDual(new_z, active_set.multipliers_for(limits, new_side, new_y)),
        side=new_side,
        step=where(changed, np.inf, step),
        correction=where(whole, correction, np.inf),
        stalls=where(changed, 0, old.stalls + stalled),
    )


def _relative_distances(point: PrimalDual, *others: PrimalDual) -> list[jax.Array]:
    """From each other point: the larger of the distances in z and in y, each over its own size."""
    differences = [a - b for other in others for a, b in zip(point, other, strict=True)]
    z_size, y_size, *norms = max_norms(*point, *differences)
    return [
        jnp.maximum(dz / (z_size + ZERO), dy / (y_size + ZERO))
        for dz, dy in zip(norms[::2], norms[1::2], strict=True)
    ]
