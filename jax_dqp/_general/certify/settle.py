"""Takes the choices that a degenerate solution leaves open, and says whether there were any.

It follows the polish. A solution is degenerate if a constraint is weakly active, which means at its
limit with a zero multiplier, or if z or the multipliers are not unique. The derivative then depends
on the active set, which must not be left to the solver that happened to run. The polish has made
every constraint active that is at its limit, as the paper does. Then `settle`

1. where z is not unique, moves it off each limit that some other solution is off. At a corner of
   the optimal face, those constraints would pin even the entries of z that all solutions share;
2. refines the point further where a residual at the level of rounding still leaves it inaccurate;
3. gives dependent equalities the multipliers of least norm.

`settle` takes one example. Its three public tests also tell `bundle.py` which examples need it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, largest, peak
from jax_dqp._core.rounding import FLOAT64_ROUNDING, resolution
from jax_dqp._core.tolerances import HARMLESS, NOISE, NULL_PART, ROUGH, WEAK
from jax_dqp._general.certify.active_set import Candidate, sides, with_allowed_signs
from jax_dqp._general.certify.diagnosis import flat_rows, linear_program, minimiser
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP

# A step here is kept if it multiplies the KKT error by at most this, as rounding alone can.
_ERROR_GROWTH = 2


class Settled(NamedTuple):
    """The final point and active set of one example."""

    candidate: Candidate  # It always has its reduced system.
    degenerate: bool
    unique: bool  # Any solver, and any warm start, would have led to this same point.


def settle(candidate: Candidate, factoriser: Factoriser) -> Settled:
    """Takes the three steps above. A candidate that is not exact gets only the first."""
    check, side, exact, system, _ = candidate
    qp = check.qp
    check, side = _into_relative_interior(check, side, factoriser)
    moved = check is not candidate.check
    if system is None or not np.array_equal(system.active, side != 0):
        system = reduced_system(qp.structure, side != 0, factoriser)
    unique = not moved and bool(distance_to_kink(check, side) > WEAK)
    null = system.null_direction() if unique and exact else None

    if exact and check.error > NOISE > qp.structure.rounding:
        point = system.refine_fully(-qp.q, qp.limits.at(side), check.point)
        refined = Check(qp, with_allowed_signs(qp, point, side))
        if _is_no_worse(refined, check, 0.0):
            check = refined

    to_kink = distance_to_kink(check, side)
    unique &= bool(to_kink > WEAK)
    if null is not None:
        unique &= not leaves_open(qp, null)
        if unique:
            check = _with_least_norm_multipliers(check, side, system)

    degenerate = (
        null is not None
        or not unique
        or bool(to_kink <= resolution(qp.structure.rounding))
        or bool(rests_on_rounding(check, system))
        or (not system.well_conditioned and _is_flat_to_rounding(system))
    )
    side = sides(qp, side < 0, side > 0, check.point.y)  # An equality's side is its y's sign.
    return Settled(Candidate(check, side, exact, system), degenerate, unique)


def distance_to_kink(check: Check, side: Array) -> Array:
    """The least, over the inequalities, of max(multiplier, slack), each relative to its scale.

    It is zero if one of them is weakly active. The solution then has a kink as the data change.
    """
    multiplier = side * check.point.y / check.multiplier_scale
    distances = np.maximum(multiplier, check.relative_slack)
    distances[check.qp.equality] = np.inf
    return distances.min(axis=0)


def leaves_open(qp: ScaledQP, null: Point) -> Array:
    """Whether a null direction changes anything but the multipliers of the equalities."""
    return np.maximum(peak(null.z), peak(null.y * ~qp.equality)) > NULL_PART * peak(null.y)


def rests_on_rounding(check: Check, system: ReducedSystem) -> Array:
    """For each example, whether the rounding in P decides the solution.

    It does if some active inequality's multiplier is within the error that it puts into Pz, or if
    it is all the curvature along some direction that the active constraints leave open.
    """
    structure, (z, y) = check.qp.structure, check.point
    if not structure.curvature_rounding:
        return np.zeros(structure.shape[1:], dtype=bool)
    noise_in_Pz = structure.curvature_rounding * (structure.abs_P @ np.abs(z))
    noise_along_G = np.concatenate([noise_in_Pz, structure.abs_M @ noise_in_Pz])
    noise_in_y = noise_along_G / structure.one_norms**2
    active_by_noise = system.active & ~check.qp.equality & (np.abs(y) < noise_in_y)
    return active_by_noise.any(axis=0) | (system.least_curvature < structure.curvature_rounding)


def _is_flat_to_rounding(system: ReducedSystem) -> bool:
    """Whether even float64's rounding of P would change the least curvature by a hundredth."""
    return bool(system.least_curvature < resolution(FLOAT64_ROUNDING))


def _is_no_worse(new: Check, old: Check, negligible: float) -> bool:
    """Whether the new point's error is about that of the old one or less, or else negligible."""
    return bool(new.error <= max(_ERROR_GROWTH * old.error, negligible))


def _with_least_norm_multipliers(check: Check, side: Array, system: ReducedSystem) -> Check:
    """Step 3. The point stays as it is if the new multipliers would spoil it."""
    qp, (z, y) = check.qp, check.point
    least_norm = system.solve_least_norm(-qp.q, qp.limits.at(side)).y
    changed = Check(qp, Point(z, np.where(qp.equality, least_norm, y)))
    return changed if _is_no_worse(changed, check, NOISE) else check


def _into_relative_interior(
    check: Check, side: Array, factoriser: Factoriser
) -> tuple[Check, Array]:
    """Step 1: a solution, and `side` with only the constraints that are active in every solution.

    `side` must have each constraint that is at its limit. If none can be left, the same two objects
    are returned.
    """
    qp, (z, y) = check.qp, check.point
    weak = (side != 0) & ~qp.equality & (side * y <= WEAK * check.multiplier_scale)
    if not weak.any() or qp.structure.definite:
        return check, side
    # Before a linear program is solved, test whether the strongly active ones let any weak one
    # move.
    strong = (side != 0) & ~weak
    loose = reduced_system(qp.structure, strong, factoriser).loose_direction()
    if loose is None or largest(qp.structure.product(loose.z)[weak]) <= ROUGH:
        return check, side
    direction, leaves = _direction_inside(qp, strong, side * weak)
    if not leaves.any():
        return check, side

    # Go halfway to the next limit, so that no other constraint becomes active.
    speed = qp.structure.product(direction)
    distance = np.where(speed > 0, qp.upper, qp.lower) - check.values
    times = (distance / speed)[((side == 0) | leaves) & (speed != 0)]
    step = min(times.min(initial=np.inf), check.primal_size / largest(direction)) / 2
    moved = Check(qp, Point(z + max(step, 0.0) * direction, y * ~leaves))
    if not _is_no_worse(moved, check, HARMLESS):  # The direction was only nearly flat.
        return check, side
    return moved, side * ~leaves


def _direction_inside(qp: ScaledQP, strong: Array, weak_side: Array) -> tuple[Array, Array]:
    """A direction d along the optimal face that leaves every limit that any does, and their mask.

    With a speed tᵢ for each weakly active group i, it solves the linear program

        max Σ tᵢ   subject to   Pd = 0,   (Gd)ᵢ = 0 if i is strongly active,
                                sideᵢ (Gd)ᵢ + tᵢ ≤ 0 and 0 ≤ tᵢ ≤ 1 if i is weakly active.

    The feasible d form a cone, so the optimum has tᵢ = 1 for each limit that can be left, else 0.
    """
    n, weak = qp.structure.n, np.flatnonzero(weak_side)
    G, count = qp.structure.G, len(weak)
    unchanged = sp.vstack([flat_rows(qp.structure.P), G[n:][strong[n:]]])
    outwards = sp.diags_array(weak_side[weak].astype(float)) @ G[weak]
    reach = np.where(strong[:n], 0.0, np.inf)  # A strongly active bound fixes its entry of d.
    program = linear_program(
        cost=np.repeat([0.0, -1.0], [n, count]),
        rows=sp.block_array([[unchanged, None], [outwards, sp.eye_array(count)]]),
        lower=np.repeat([0.0, -np.inf], [unchanged.shape[0], count]),
        upper=np.zeros(unchanged.shape[0] + count),
        lb=np.append(-reach, np.zeros(count)),
        ub=np.append(reach, np.ones(count)),
    )
    solution = minimiser(program)
    leaves = np.zeros(len(strong), dtype=bool)
    if solution is None:
        return np.zeros(n), leaves
    leaves[weak] = solution[n:].round() == 1
    return solution[:n], leaves
