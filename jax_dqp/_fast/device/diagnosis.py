"""The status of each example after the device's loop, from certificates where it found no solution.

An interior iterate diverges along a certificate: its multipliers if the problem is infeasible, and
its z if it is unbounded. Projecting out the part that stays bounded leaves a proof, which
`certify/certificates.py` checks. All this runs only if some example needs it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.rounding import FLOAT32_ROUNDING, SUSPECT, SWAMPED
from jax_dqp._core.tolerances import HARMLESS
from jax_dqp._fast.certify import active_set, certificates, check
from jax_dqp._fast.device.search import Searched
from jax_dqp._fast.linalg import null_spaces
from jax_dqp._fast.linalg.ops import any_entry, max_norms, only_if, select, where
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.tolerances import ABSENT
from jax_dqp._status import Status

# Entries below this fraction of a diverging iterate's largest are taken to stay bounded. The rows
# of a proof may thus span four decades.
_BOUNDED_PART = 1e-4

# A far solution is not determined if more than this fraction of it lies along directions that
# neither P nor an active constraint sees. The projection leaves that much at float32's flat
# curvature, nearly all of z below it, and nearly nothing above.
_FLAT_PART = 0.1

_SOLVED, _INACCURATE = Status.SOLVED.value, Status.INACCURATE.value


def status_of(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    found: Searched,
    skipped: jax.Array,
    plan: Plan,
) -> jax.Array:
    """Each example's status.

    A huge z may have been stopped only by P's rounding. It is then SOLVED only if it is determined.
    A point that misses some rows by more than rounding is SOLVED only if their rank is clear.
    """
    options, z = plan.options, found.best.point.z
    fraction = where(any_entry(matrices.ridge > 0), SUSPECT, SWAMPED)
    far = check.is_far_for_P(matrices, vectors, z, options, fraction)
    far &= not plan.only_smoothed  # That point is only a start.

    passed = found.best.error < 0
    unexamined = where(passed, _SOLVED, _INACCURATE)
    return only_if(
        ~(passed & ~far & ~found.best.misses | skipped),
        lambda: in_smaller_chunks(partial(_examined, plan), matrices, (vectors, found, far), plan),
        lambda: unexamined,
    )


def _examined(
    plan: Plan, matrices: ScaledMatrices, own: tuple[ScaledVectors, Searched, jax.Array]
) -> jax.Array:
    """Looks for a ray along the solution if there is one, and else along the last iterate."""
    vectors, found, far = own
    passed = found.best.error < 0
    z, y = select(passed, found.best.point, found.last)
    y = where(vectors.hard, y, 0.0)
    size, bounded_z, bounded_y = max_norms(z, _BOUNDED_PART * z, _BOUNDED_PART * y)
    diverging_y, (speed, scale) = where(jnp.abs(y) > bounded_y, y, 0.0), matrices.product(z)
    # The ray must not move the hard constraints that z is not clearly leaving behind.
    kept = (vectors.upper < ABSENT) & (speed > -bounded_z)
    kept |= (vectors.lower > -ABSENT) & (speed < bounded_z)
    kept = where(passed, (y != 0) | vectors.hard_equality, kept & vectors.hard)
    # A ray must start at a feasible point, and steps that were cut short have not reached one.
    violation = speed - jnp.clip(speed, vectors.lower, vectors.upper)
    # A solution needs no proof, so its place goes to random multipliers on the rows that it meets.
    limits, best_y = active_set.limits_of(vectors), found.best.point.y
    met = jnp.abs(active_set.sides_of_multipliers(limits, best_y, vectors.hard_equality)) == 1
    met |= active_set.is_missed(limits, best_y, speed, scale, size)
    start = PrimalDual(z, where(passed, met * _probe(y.shape[-1]), diverging_y))
    ray, origin, proof = null_spaces.certificates_near(matrices, start, kept, violation, passed)

    flat_part, allowed = max_norms(ray, _FLAT_PART * z)
    unbounded = certificates.proves_unbounded(matrices, vectors, origin, ray, plan.options)
    infeasible = certificates.proves_infeasible(matrices, vectors, proof, plan.options)
    failure = where(unbounded, Status.UNBOUNDED.value, _INACCURATE)
    failure = where(infeasible & ~passed, Status.INFEASIBLE.value, failure)
    near = ~found.best.misses | _has_clear_rank(matrices, proof, plan.options)
    return where(passed & near & (~far | (flat_part <= allowed)), _SOLVED, failure)


def _probe(length: int) -> np.ndarray:
    """Random numbers of either sign, and of like sizes, since those also weight their rows."""
    values = np.random.default_rng(0).uniform(-0.5, 0.5, length)
    return values + np.sign(values) / 2


def _has_clear_rank(matrices: ScaledMatrices, y: jax.Array, options: Options) -> jax.Array:
    """From the part of a probe along the rows' small singular values: whether all are rounding."""
    residual, scale = max_norms(*matrices.transposed_product(y))
    return residual <= min(options.rounding, FLOAT32_ROUNDING) * scale + HARMLESS
