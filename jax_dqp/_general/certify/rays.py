"""Finds rays that a linear program would miss, or take too long over, in a large sparse P.

A Laplacian with no anchor is singular. Rounded to float32, it has a least eigenvalue of about 1e-9,
and under an unbalanced load the given problem has a minimum at 1e7 that only rounding put there.
`curvature.py` cannot afford the eigenvectors that would show this. There are three candidates:

- A block of P whose rows add up to zero is flat along its *translation*, in which all of its
  variables move together. That takes no factorisation, and holds at any size.
- If P is singular in float64 too, the reduced system of the equalities drifts *downhill*.
- Any other flat direction dominates the solution, from which a few shifted solves extract it.

A direction is a ray if it meets no limit, and the objective falls along it by more than rounding
explains. Everything is for one example, in scaled units.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array, Operator, largest
from jax_dqp._core.rounding import ABOVE_NOISE, FLOAT64_ROUNDING, SUSPECT
from jax_dqp._core.tolerances import NOISE, SIGNIFICANT, TIGHT, TINY
from jax_dqp._general.certify.active_set import Candidate
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.prepare.curvature import MAX_TILT, in_large_blocks
from jax_dqp._general.prepare.scaled_qp import ScaledQP
from jax_dqp._general.prepare.sizes import LimitPair
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

# Times P's rounding, which is a generous bound: the most curvature that it really leaves along one
# direction, relative to the diagonal. In float32 that is two units in the last place.
_TRUE_NOISE = 0.5
# A solve with the shift τ multiplies a direction of curvature λ by τ / (τ + λ). τ is this many
# times the curvature along z, and the solves then remove all from 1e4 times that curvature on.
_SHIFT, _SOLVES = 1e3, 3
# The curvatures that rounding gives the flat directions of one P are within this factor.
_SPREAD = 10


def raise_if_only_rounding_stops(solution: Candidate, factoriser: Factoriser) -> None:
    """Raises if the objective falls along a ray from this solution, but for the rounding in P."""
    qp, z = solution.check.qp, solution.check.point.z
    if not qp.structure.curvature_rounding:
        return
    limits = LimitPair(qp.lower, qp.upper)
    if translation(qp, limits, z) is not None or _falls_along_itself(solution, factoriser):
        cause = "the objective falls without end along a ray, whose only curvature is P's rounding"
        raise SolveError(Status.UNBOUNDED, cause)


def translation(qp: ScaledQP, limits: LimitPair, z: Array | None = None) -> Array | None:
    """A block's translation that is a ray within these limits, or None. z is a solution, if any."""
    structure = qp.structure
    rounding = max(structure.curvature_rounding, FLOAT64_ROUNDING)
    P, ones = structure.given_P, np.ones(structure.n)
    sums, scales = P @ ones, abs(P) @ ones
    balanced = np.abs(sums) < ABOVE_NOISE * rounding * scales
    if not balanced.any():
        return None
    _, block = connected_components(sp.csr_array(P), directed=False)
    flat = np.bincount(block, ~balanced) == 0
    flat &= np.bincount(block, sums) <= _TRUE_NOISE * rounding * np.bincount(block, P.diagonal())
    column = structure.scaling.column
    speed = flat[block] / column * -np.sign(np.bincount(block, qp.q / column))[block]
    directions = sp.csr_array((speed, (np.arange(structure.n), block)))
    rest = 0 * ones
    if z is not None:
        rest = z - (np.bincount(block, z * column) / np.bincount(block))[block] / column
    is_ray = _are_rays(qp, limits, directions, rest, 2 * structure.rounding)
    ray = speed * (block == is_ray.argmax())
    return ray / largest(ray) if is_ray.any() else None


def downhill(qp: ScaledQP, limits: LimitPair, factoriser: Factoriser) -> Array | None:
    """The steepest descent among the directions that P and the equalities leave flat, if a ray."""
    if not qp.structure.curved:  # Nearly every direction is flat then, and limits block this one.
        return None
    system = reduced_system(qp.structure, qp.equality, factoriser)
    if not system.resolved_cheaply:
        return None
    drift = system.solve(-qp.q, np.zeros(qp.structure.shape)).drift
    if drift is None or largest(drift.z) <= SIGNIFICANT * largest(qp.q):
        return None
    ray = drift.z / largest(drift.z)
    ray *= np.abs(ray) > TIGHT  # A bound would take the projection's rounding for a move.
    return ray if _are_rays(qp, limits, sp.csr_array(ray[:, None]), 0 * ray, TIGHT).any() else None


def _falls_along_itself(solution: Candidate, factoriser: Factoriser) -> bool:
    """Whether most of z lies along flat directions of a large block, and that part is a ray."""
    (check, side, _, _, _), qp = solution, solution.check.qp
    structure, z, n = qp.structure, check.point.z, qp.structure.n
    diagonal, rounding = structure.P_diagonal.clip(min=0.0), structure.curvature_rounding
    curvature = z @ (structure.P @ z) / (z**2 @ diagonal + TINY)
    if not NOISE < curvature < rounding or not in_large_blocks(structure.given_P).any():
        return False

    # A soft bound on each free variable adds the shift to P's diagonal.
    shifted = (diagonal > 0) & (side[:n] == 0)
    softness = np.zeros(structure.shape)
    softness[:n][shifted] = 1 / (_SHIFT * curvature * diagonal[shifted])
    system = ReducedSystem(structure, (side != 0) | (softness > 0), softness, factoriser)

    def flatter(v: Array) -> Array:
        return system.solve(0 * v, np.append(v * shifted, 0 * softness[n:])).point.z

    direction, rest, probe = z, z, np.random.default_rng(0).standard_normal(n)
    for _ in range(_SOLVES):
        direction, rest, probe = flatter(direction), rest - flatter(rest), flatter(probe)
    # In a smooth spectrum, such as a beam's, the probe keeps curvatures up to the shift.
    bend = np.linalg.norm((structure.P @ probe)[shifted]) / np.linalg.norm(diagonal * probe)
    if not bend < _SPREAD * curvature:
        return False
    as_column, limits = sp.csr_array(direction[:, None]), LimitPair(qp.lower, qp.upper)
    return bool(_are_rays(qp, limits, as_column, rest, MAX_TILT * rounding).any())


def _are_rays(
    qp: ScaledQP, limits: LimitPair, directions: Operator, rest: Array, error: float
) -> Array:
    """For each column of flat `directions`, whether it is a ray, given its relative `error`.

    `rest` is the part of the solution that is not flat. A q that balances it carries its rounding.
    """
    structure, sizes = qp.structure, abs(directions)
    speeds, scales = structure.G @ directions, abs(structure.G) @ sizes
    upwards, downwards = ((sign * speeds - error * scales > 0).T for sign in (1, -1))
    blocked = upwards @ np.isfinite(limits.upper) | downwards @ np.isfinite(limits.lower)

    rounding, load = structure.curvature_rounding, sizes.T @ np.abs(qp.q)
    from_rest = rounding * np.sqrt((sizes**2).T @ (structure.abs_P @ np.abs(rest)) ** 2)
    noise = max(SIGNIFICANT, MAX_TILT * rounding) * load + np.minimum(from_rest, SUSPECT * load)
    return ~blocked & (directions.T @ qp.q < -noise)
