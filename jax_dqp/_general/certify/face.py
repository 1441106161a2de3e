"""Moves a solution off the limits that other solutions leave.

Where z is not unique, a solver may stop at a corner of the optimal face. Holding the constraints
that touch there would pin even the entries of z that all solutions share.
"""

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, largest
from jax_dqp._core.tolerances import HARMLESS, ROUGH, WEAK
from jax_dqp._general.certify.diagnosis import flat_rows, linear_program, minimiser
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import reduced_system
from jax_dqp._general.prepare.reduction import Point, ScaledQP


def relative_interior(check: Check, side: Array, factoriser: Factoriser) -> tuple[Check, Array]:
    """A solution, and `side` with only the constraints that are active in every solution.

    `side` must have each constraint that touches. Both come back as they are if none can go.
    """
    qp, (z, y) = check.qp, check.point
    weak = (side != 0) & ~qp.equality & (side * y <= WEAK * check.multiplier_sizes)
    if not weak.any() or qp.structure.definite:
        return check, side
    strong = (side != 0) & ~weak
    loose = reduced_system(qp.structure, strong, factoriser).loose_direction()
    if loose is None or largest(qp.structure.activity(loose.z)[weak]) <= ROUGH:
        return check, side
    direction, leaves = _way_inside(qp, strong, side * weak)
    if not leaves.any():
        return check, side

    # Halfway to the next limit, so that none comes to touch.
    speed = qp.structure.activity(direction)
    room = np.where(speed > 0, qp.upper, qp.lower) - check.activity
    times = (room / speed)[((side == 0) | leaves) & (speed != 0)]
    step = min(times.min(initial=np.inf), check.primal_size / largest(direction)) / 2
    moved = Check(qp, Point(z + max(step, 0.0) * direction, y * ~leaves))
    if moved.error > max(2 * check.error, HARMLESS):  # The direction was only nearly flat.
        return check, side
    return moved, side * ~leaves


def _way_inside(qp: ScaledQP, strong: Array, weak_side: Array) -> tuple[Array, Array]:
    """A direction along the optimal face that leaves every limit that any does, and those limits.

    Such directions d have Pd = 0, keep the strong constraints, and violate no weak one. They form
    a cone, so one of them leaves each such limit at a speed of 1 or more: maximise the sum of the
    speeds, each counted up to 1.
    """
    n, weak = qp.structure.n, np.flatnonzero(weak_side)
    rows, count = qp.structure.all_rows, len(weak)
    kept = sp.vstack([flat_rows(qp.structure.P), rows[n:][strong[n:]]])
    outwards = sp.diags(weak_side[weak].astype(float)) @ rows[weak]
    reach = np.where(strong[:n], 0.0, np.inf)
    x = minimiser(
        linear_program(
            np.repeat([0.0, -1.0], [n, count]),
            sp.bmat([[kept, None], [outwards, sp.identity(count)]]),
            np.repeat([0.0, -np.inf], [kept.shape[0], count]),
            np.zeros(kept.shape[0] + count),
            np.append(-reach, np.zeros(count)),
            np.append(reach, np.ones(count)),
        )
    )
    leaves = np.zeros(len(strong), dtype=bool)
    if x is None:
        return np.zeros(n), leaves
    leaves[weak] = x[n:].round() == 1
    return x[:n], leaves
