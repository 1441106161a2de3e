"""What keeps the device's loop sound on badly scaled, rounded or unsolvable problems.

`search.py` calls these in every pass. The regularisation and the damping change the steps, but not
the point that they lead to. The repairs change the problem, by no more than its rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.rounding import FLOAT32_ROUNDING, FLOAT64_ROUNDING
from jax_dqp._core.tolerances import FAR_OUT, ROUGH
from jax_dqp._fast.certify import check
from jax_dqp._fast.device.interior import Progress, unit_of_z
from jax_dqp._fast.device.polish import Candidate
from jax_dqp._fast.linalg import factor
from jax_dqp._fast.linalg.ops import diagonal_of, max_norms, where
from jax_dqp._fast.prepare.scaling import ScaledMatrices, ScaledVectors, power_of_two_below
from jax_dqp._fast.smoothing.newton import Evaluated
from jax_dqp._fast.tolerances import definite_pivot

# An iterate has diverged once z is this many times the largest limit, or a quadratic program's y
# this many times z. That is beyond what the check accepts, and far enough out for a certificate.
_DIVERGED = 1e9
# The regularisation lets a row give way by δ times its multiplier. It is lowered where that would
# be more than this fraction of z, as when slight curvature has set too large a unit for z.
_MOST_GIVE = 1e-4
# On float32 data, this stands for the least δ in interior steps. Rows that conflict by their
# rounding get multipliers of that conflict over δ, and from a smaller δ those rarely come back. A
# larger one no longer tells apart the rows of a problem whose data span twelve decades.
_LEAST_FOR_FLOAT32 = 2.0**-38


class Repairs(NamedTuple):
    """What a stalled polish has put down to rounding. `_core/rounding.py` has the rule."""

    q_shift: jax.Array
    limit_shift: jax.Array | None  # None for float64 data, whose limits never move.

    def applied(self, vectors: ScaledVectors) -> ScaledVectors:
        q, shift = vectors.q + self.q_shift, self.limit_shift
        if shift is None:
            return vectors._replace(q=q)
        return vectors._replace(q=q, lower=vectors.lower + shift, upper=vectors.upper + shift)

    def undone(self, vectors: ScaledVectors) -> ScaledVectors:
        return Repairs(*jax.tree.map(jnp.negative, tuple(self))).applied(vectors)


def regularisation(
    matrices: ScaledMatrices,
    usual: jax.Array,
    wants_least: jax.Array,
    polishing: jax.Array | bool,
    progress: Progress,
    plan: Plan,
) -> jax.Array:
    """Each example's δ. The least tells nearly parallel rows apart, but hides slight curvature."""
    least: jax.Array | float = factor.LEAST_REGULARISATION
    if plan.options.rounding > FLOAT64_ROUNDING:
        least = where(polishing, least, _LEAST_FOR_FLOAT32)
    if factor.shares_a_factor(matrices, len(wants_least), plan.hard_rows):
        # The factor has one δ for all, so here an example's steps depend on the others in its
        # stack.
        return where(wants_least, least, usual).min(keepdims=True)
    for_z = where(progress.z_size > 0, _MOST_GIVE * progress.z_size / progress.y_size, usual)
    # With tiny limits Pz is tiny too, so an interior step can afford to lose P in H's rounding.
    floor = factor.LEAST_REGULARISATION * where(polishing, 1.0, unit_of_z(progress.largest_limit))
    delta = jnp.clip(for_z, floor, where(wants_least, least, usual))
    # δ has the units of z over y, and z may have to travel to a far limit. The damping of H,
    # 4e-15/δ, allows steps of only about a million with the usual δ, and of thirty with the least.
    # Refinement needs δP to be small, so only a linear program's δ may exceed the usual one.
    travelled = jnp.minimum(progress.z_size, progress.largest_limit) / (1 + progress.y_size)
    stretched = delta * jnp.maximum(travelled, 1.0)
    return power_of_two_below(where(matrices.curved, jnp.minimum(stretched, usual), stretched))


def damping(
    matrices: ScaledMatrices, size: jax.Array, dual_scale: jax.Array, options: Options
) -> jax.Array | float:
    """A proximal weight on float32 variables with no curvature, from each one's `size_of`.

    The weight is rounding × scale / size. A slope that is only rounding then moves its variable by
    about its own size in a step, and a real slope is hardly held back. Without it z could run away,
    as `_core/runaway.py` describes.
    """
    if options.rounding <= FLOAT64_ROUNDING:
        return 0.0
    return where(diagonal_of(matrices.P) == 0, FLOAT32_ROUNDING * dual_scale / size, 0.0)


def size_of(z: jax.Array, progress: Progress) -> jax.Array:
    """|z| + min(‖z‖∞, 1), so that an entry near zero has a size too."""
    return jnp.abs(z) + where(progress.z_size > 0, jnp.minimum(progress.z_size, 1.0), 1.0)


def after_stall(
    old: Repairs,
    vectors: ScaledVectors,
    candidate: Candidate,
    most_slope: jax.Array,
    at: Evaluated,
    options: Options,
) -> Repairs:
    """The repairs, with more for each candidate that has just stalled. `vectors` have the `old`.

    q loses slopes of up to `most_slope`, which only the damping or the ridge was holding back.
    Active constraints that conflict by rounding move to where z is. In float32, twenty bounds
    zᵢ ≤ 0.05 may conflict in that way with Σz = 1.
    """
    slope = jnp.clip(old.q_shift - at.dual_residual.value, -most_slope, most_slope)
    q_shift = where(candidate.stalled, slope, old.q_shift)
    if old.limit_shift is None:
        return old._replace(q_shift=q_shift)
    limit = where(candidate.side > 0, vectors.upper, vectors.lower)
    shift = old.limit_shift + where(jnp.abs(candidate.side) == 1, at.values.value - limit, 0.0)
    moves = candidate.stalled & candidate.conflicting
    moves &= check.is_rounding_conflict(shift, at.values.scale, options)
    return Repairs(q_shift, where(moves, shift, old.limit_shift))


def has_diverged(matrices: ScaledMatrices, vectors: ScaledVectors, progress: Progress) -> jax.Array:
    """Whether y or z has grown as it does when the problem is infeasible or unbounded.

    A huge weight in P, or a soft row's penalty, can ask for huge multipliers in earnest. A linear
    program has no such weights, so its limit on y is lower, and does not grow with z.
    """
    most_y = where(matrices.curved, _DIVERGED * (1 + progress.z_size), FAR_OUT)
    if vectors.penalty is not None:  # So large a y that the penalties are lost in its noise.
        most_y += max_norms(where(vectors.hard, 0.0, vectors.penalty))[0] / ROUGH
    most_z = _DIVERGED * (1 + progress.largest_limit)
    return (progress.y_size > most_y) | (progress.z_size > most_z)


def is_plainly_unique(
    vectors: ScaledVectors, candidate: Candidate, least_pivot: jax.Array, options: Options
) -> jax.Array:
    """A guess must not choose among many solutions, so its polish counts only if there is one.

    That is so if H is definite, and every active inequality has a clear multiplier.
    """
    weak = (
        (jnp.abs(candidate.side) == 1)
        & ~vectors.hard_equality
        & (jnp.abs(candidate.point.y) < ROUGH)
    )
    return vectors.definite | (least_pivot > definite_pivot(options)) & ~max_norms(weak)[0]
