"""The device's polish: Newton steps on an active set, which is corrected as they go.

With the active constraints as equalities and no barriers, the step of `smoothing/newton.py` is one
of iterative refinement on the reduced KKT system. So `search.py` takes it for some examples with
the same factorisation and solves that give the others an interior-point step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.certify import active_set
from jax_dqp._fast.certify.active_set import ConstraintLimits
from jax_dqp._fast.linalg.factor import REGULARISATION
from jax_dqp._fast.linalg.ops import max_norms, sums_and_max, where
from jax_dqp._fast.linalg.products import Product
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledVectors
from jax_dqp._fast.smoothing.newton import Barriers, Iterate, Step
from jax_dqp._fast.tolerances import ABSENT, ZERO

# The two solves of a step agree to this fraction of it if the reduced system has a solution. If its
# equations conflict, the second goes twice as far as the first.
_AGREEMENT = 0.1
# For rows at a small angle θ, the second solve goes about 2 - θ²/δ times as far as the first. They
# count as dependent if θ²/(2δ) is below this, which puts θ near float32's rounding. A larger value
# would move limits that do not conflict, and a smaller one would leave real conflicts unrepaired.
_SHORT_OF_TWICE = 1e-3
# A step that is blocked within this fraction of its length says little about the final active set,
# so only the constraints that block it that early change.
_MIN_STEP_FRACTION = 1e-3
# Constraints that block a step within this factor of the first are tied with it, to rounding.
_TIED = 1 + 1e-12
# A step that is more than this fraction of the one before has stalled. At a slower rate the polish
# would run out of steps before it converged.
_SLOWEST_RATE = 0.25
# A step has converged if its second solve adds less than this fraction of the point. What is left
# is then smaller still, and below the check's tolerance.
_CONVERGED = 1e-10
# Rounding leaves dependent rows in conflict by up to ε‖z‖, with this ε. Every solve then moves
# their multipliers by up to ε‖z‖/δ, so a smaller move does not count against convergence.
_ROW_NOISE = 1e-15

# Each stall brings the next of these remedies. Rows at a small angle need the least regularisation.
# Equations that conflict make the steps drift, and following that finds the constraint at fault.
NO_REMEDY, LEAST_DELTA, FOLLOW_DRIFT, GIVE_UP = range(4)


class Candidate(NamedTuple):
    """A point with its active set. The other fields are (examples, 1, 1), and tell of its step."""

    point: PrimalDual
    side: jax.Array
    step: jax.Array  # Over the point's size. Infinite if the next cannot be compared with it.
    remedy: jax.Array
    converged: jax.Array
    stalled: jax.Array
    conflicting: jax.Array  # Its second solve went twice as far as its first.

    @property
    def refining(self) -> jax.Array:
        """Whether the next step goes on with the same system as the last."""
        return self.step < np.inf


def start(limits: ConstraintLimits, point: PrimalDual, side: jax.Array) -> Candidate:
    y, no = active_set.multipliers_for(limits, side, point.y), jnp.zeros((len(point.z), 1, 1), bool)
    return Candidate(PrimalDual(point.z, y), side, no + np.inf, no.astype(np.int32), no, no, no)


def in_newtons_terms(
    candidate: Candidate,
    vectors: ScaledVectors,
    iterate: Iterate,
    barriers: Barriers,
    polishing: Any,
) -> tuple[Iterate, Barriers]:
    """For the `polishing` examples: their point, with each active constraint an equality."""
    (z, y), side = candidate.point, candidate.side
    active = (jnp.abs(side) == 1) & (barriers.sign == barriers.sign[:, :1])
    multiplier = where(polishing, barriers.sign * y, iterate.multiplier)
    own_iterate = iterate._replace(z=where(polishing, z, iterate.z), multiplier=multiplier)
    return own_iterate, barriers._replace(
        limit=where(polishing, where(side > 0, vectors.upper, vectors.lower), barriers.limit),
        inequality=barriers.inequality & ~polishing,
        equality=where(polishing, active, barriers.equality),
    )


def advance(
    limits: ConstraintLimits,
    sign: jax.Array,
    old: Candidate,
    values: Product,
    steps: tuple[Step, Step],
    regularisation: jax.Array,
) -> Candidate:
    """Takes the step, and changes the constraints whose margins it uses up. `values` is the old Gz.

    A sound step is taken whole, and all such constraints change. One that is blocked early, or
    whose equations conflict, ends at the first of them. A drift goes on until one stops it.
    """
    _, second = steps
    side, change, drifting = old.side, second.values_change, old.remedy == FOLLOW_DRIFT
    halfway, end = (PrimalDual(x.end.z, sign[:, :1] * x.end.multiplier[:, :1]) for x in steps)
    step, correction, converged = _sizes_of_step(old.point, halfway, end, regularisation)
    disagree = ~(correction <= _AGREEMENT * step + ZERO)

    before = jnp.maximum(active_set.margins(limits, side, old.point.y, values.value), 0.0)
    after = active_set.margins(limits, side, end.y, values.value + change.value)
    margin = where(drifting & (before < ABSENT / 2), after - before, after)
    blocking = active_set.is_wrong(side, margin, values.scale + change.scale)
    # One over the fraction of the step at which each constraint blocks it.
    urgency = where(blocking, (before - after) / (before + TINY), 0.0)
    [most_urgent] = sums_and_max(greatest=urgency)
    changed, first_only = most_urgent > 0, disagree | drifting
    whole = ~changed | ~first_only & (most_urgent < 1 / _MIN_STEP_FRACTION)
    least_urgent = where(whole, 0.0, where(first_only, most_urgent / _TIED, 1 / _MIN_STEP_FRACTION))
    length = where(whole, 1.0, 1 / most_urgent)
    z, y = (where(whole, b, a + length * (b - a)) for a, b in zip(old.point, end, strict=True))
    next_side = active_set.next_sides(limits, side, y, values.value + length * change.value)
    new_side = where(blocking & (urgency >= least_urgent), next_side, side)

    stalled = ~changed & (~(step < _SLOWEST_RATE * old.step) | (step < ZERO) | drifting)
    return Candidate(
        point=PrimalDual(z, active_set.multipliers_for(limits, new_side, y)),
        side=new_side,
        step=where(changed | stalled, np.inf, step),
        remedy=where(changed, jnp.minimum(old.remedy, LEAST_DELTA), old.remedy + stalled),
        converged=whole & converged,
        stalled=stalled,
        conflicting=disagree & (2 * correction > (1 - _SHORT_OF_TWICE) * step),
    )


def _sizes_of_step(
    old: PrimalDual, halfway: PrimalDual, end: PrimalDual, regularisation: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The sizes of the whole step and of what its second solve added, and whether it converged.

    The size of a change (Δz, Δy) is max(‖Δz‖/‖z‖, ‖Δy‖/‖y‖), in the maximum norm.
    """
    changes = [a - b for other in (old, halfway) for a, b in zip(end, other, strict=True)]
    z_size, y_size, z_step, y_step, z_added, y_added = max_norms(*end, *changes)
    z_size, y_size = z_size + ZERO, y_size + ZERO
    y_noise = _ROW_NOISE * z_size / jnp.maximum(regularisation, REGULARISATION)
    converged = (z_added <= _CONVERGED * z_size) & (y_added <= _CONVERGED * y_size + y_noise)
    per_z, per_y = 1 / z_size, 1 / y_size  # XLA gives each division a kernel of its own.
    step = jnp.maximum(z_step * per_z, y_step * per_y)
    return step, jnp.maximum(z_added * per_z, y_added * per_y), converged
