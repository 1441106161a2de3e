"""The problem that the general path solves, and the maps between its points and the caller's.

`prepare_qp` joins the matrices (`structure.py`), the limits (`limits.py`) and q into a `ScaledQP`.
With the factors `column` and `cost` of its `Scaling`, and each constraint's `ratio` to its group,

    scaled z = given z / column,
    scaled q = cost · column · given q,
    a group's multiplier = cost · Σ ratio · given multiplier, over the group's members.

`to_scaled` maps a point that way. The way back is not unique if several members of a group are
active. `to_given` then gives each of them an equal share of the sum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Problem
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.tolerances import FAR_OUT, FLOOR
from jax_dqp._general.prepare.curvature import Convexity
from jax_dqp._general.prepare.limits import Limits, limits_of
from jax_dqp._general.prepare.sizes import largest_size, quantile, sizes_of
from jax_dqp._general.prepare.structure import Structure, Units, structure_of
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status


class Point(NamedTuple):
    """A primal point, and a multiplier for each group: positive at an upper limit."""

    z: Array
    y: Array

    @property
    def unknowns(self) -> Array:
        """z, and then the multipliers of the rows: the vector that K multiplies."""
        return np.concatenate([self.z, self.y[len(self.z) :]])

    def where(self, chosen: Array, other: "Point") -> "Point":
        """This point for the `chosen` examples, and the other one for the rest."""
        return Point(np.where(chosen, self.z, other.z), np.where(chosen, self.y, other.y))


@dataclass(frozen=True, eq=False)
class ScaledQP:
    """min ½z'Pz + q'z subject to lower ≤ Gz ≤ upper, with the P and G of `structure`.

    Equilibration makes the matrices' entries about 1, but says nothing of how large z and the
    gradient are. Four `Units` estimate that from q and the limits' `LimitSizes`:

        units               what a solver is given, as a rule
        modest_units        the same for a second attempt, and for the diagnosis
        floors, ceilings    the range within which the KKT check believes a point's own size
    """

    structure: Structure
    q: Array
    limits: Limits

    @property
    def lower(self) -> Array:
        return self.limits.lower

    @property
    def upper(self) -> Array:
        return self.limits.upper

    @property
    def equality(self) -> Array:
        """Marks the groups whose two limits are the same."""
        return self.limits.equality

    @property
    def has_inequalities(self) -> bool:
        """If not, there is only one active set to try."""
        return bool(((self.limits.exist.lower | self.limits.exist.upper) & ~self.equality).any())

    def within(self, lower: Array, upper: Array) -> "ScaledQP":
        """The same problem, with these limits on the groups."""
        return replace(self, limits=replace(self.limits, lower=lower, upper=upper))

    @cached_property
    def units(self) -> Units:
        """The sizes that the median limit and the median entry of q suggest.

        A solver gets the problem in these units, so that its absolute tolerances mean something.
        """
        return self._suggested_by(self.limits.sizes.typical, quantile(self._slopes))

    @cached_property
    def modest_units(self) -> Units:
        """`units`, capped by the smallest data, so that no number of huge ones can inflate them."""
        return Units(
            np.minimum(self.units.primal, FLOOR * self.ceilings.primal),
            np.minimum(self.units.dual, FLOOR * self.ceilings.dual),
        )

    @cached_property
    def floors(self) -> Units:
        """The least that the KKT check takes a point's size to be, even if the point is zero.

        The steepest slope sets the size of the gradient, and z then reaches the smallest limit.
        """
        steepest = largest_size(self._slopes)
        slope = np.where(steepest > 0, steepest, np.inf)
        suggested = self._suggested_by(self.limits.sizes.smallest, slope)
        return Units(
            np.minimum(suggested.primal, self.ceilings.primal),
            np.minimum(suggested.dual, self.ceilings.dual),
        )

    @cached_property
    def ceilings(self) -> Units:
        """The most that the KKT check takes a point's size to be.

        The check adds FLOOR times that size to the scale of every condition. Under these ceilings
        it adds at most the smallest limit or entry of q, or the caller's 1 if that is more. So one
        huge variable cannot excuse an error in a condition that it has no part in.
        """
        limit, slope = self.limits.sizes.nearest, self._least_slope
        curved, callers = self.structure.curved, self.structure.callers_units
        primal = np.where(curved, np.minimum(limit, slope), limit)
        dual = np.where(curved, primal, slope)
        return Units(
            np.maximum(primal, callers.primal) / FLOOR, np.maximum(dual, callers.dual) / FLOOR
        )

    def is_far_out(self, size: Array) -> Array:
        """Whether a z of this size is `FAR_OUT`. A bound on its unit mostly spares two medians."""
        least_unit = np.minimum(np.minimum(self.limits.sizes.smallest, self._least_slope), 1.0)
        far_out = size > FAR_OUT * np.minimum(least_unit, self.limits.sizes.cap)
        return size > FAR_OUT * self.units.primal if np.count_nonzero(far_out) else far_out

    @cached_property
    def lone_values(self) -> Array:
        """The optimum of each lone variable: -qᵢ/Pᵢᵢ within its bounds. Infinite if unbounded."""
        lone = self.structure.lone
        q, curvature = self.q[lone], self.structure.P_diagonal[lone].clip(min=0.0)
        # The general path runs with NumPy's warnings off, so no curvature quietly gives infinity.
        return np.where(q == 0, 0.0, -q / curvature).clip(self.lower[lone], self.upper[lone])

    @cached_property
    def _slopes(self) -> Array:
        """|q| without the lone variables, and with infinity for each zero, so as to ignore it."""
        return sizes_of(self.structure.without_lone(self.q))

    @cached_property
    def _least_slope(self) -> Array:
        return self._slopes.min(axis=0)

    def _suggested_by(self, limit: Array, slope: Array) -> Units:
        """The sizes that a limit and an entry of q suggest. Either is infinite if there is none.

        The scaled P is about 1. So z goes as far as the slope, unless the limit stops it first, and
        the gradient is as large as the slope or as z. Without curvature, only the limit stops z.
        """
        curved, forced = self.structure.curved, self.limits.sizes.forced
        reach = np.where(curved, np.minimum(limit, slope), limit)
        primal = np.where(reach < np.inf, np.maximum(forced, reach), 1.0)
        dual = np.maximum(np.where(slope < np.inf, slope, 0.0), primal * curved)
        return Units(primal, np.where(dual > 0, dual, 1.0))


def prepare_qp(
    problem: Problem,
    options: Options,
    merge: bool = True,
    repair: bool = False,
    drop_constant_rows: bool = True,
) -> ScaledQP:
    """The scaled form of one example or a bundle. `structure_of` and `limits_of` explain the flags.

    Raises `SolveError` for what shows without a solver: invalid numbers, a P that is not convex,
    and limits that contradict each other.
    """
    _check_values(problem)
    structure = structure_of(problem.matrices, options, merge, repair)
    limits = limits_of(structure, problem.lower, problem.upper, drop_constant_rows)
    if options.check_convexity and structure.convexity is Convexity.UNPROVEN:
        raise SolveError(Status.NONCONVEX, "P has a negative eigenvalue")
    # Where rounding has been repaired, q also loses its slopes that were only rounding.
    q = problem.q if structure.flats is None else structure.flats.levelled(problem.q)
    return ScaledQP(structure, structure.scaling.cost * structure.scaling.column * q, limits)


def _check_values(problem: Problem) -> None:
    """Raises for an invalid penalty, smoothing or q."""
    penalty = problem.elastic
    if penalty is not None and not np.all((penalty > 0) & (penalty < np.inf)):
        raise SolveError(Status.INVALID_INPUT, "elastic must be positive and finite")
    if problem.smoothing is not None and not 0 <= problem.smoothing < np.inf:
        raise SolveError(Status.INVALID_INPUT, "smoothing must be finite and at least 0")
    if not np.isfinite(problem.q).all():
        raise SolveError(Status.INVALID_INPUT, "q contains NaN or infinity")


def to_scaled(structure: Structure, z: Array, y: Array | None) -> Point:
    """A point of the caller's problem in the scaled one. Absent multipliers become zeros."""
    scaled_z = z / structure.scaling.column
    if y is None:
        return Point(scaled_z, np.zeros(structure.shape))
    contributions = y * structure.ratio * ~structure.empty
    return Point(scaled_z, structure.scaling.cost * structure.group_sums(contributions))


def members_at_limit(qp: ScaledQP, side: Array) -> Array:
    """Marks the caller's constraints that set their group's limit on the side given for it."""
    group_side, set_by = side.take(qp.structure.group), qp.limits.set_by
    return ((group_side > 0) & set_by.upper) | ((group_side < 0) & set_by.lower)


def member_sides(qp: ScaledQP, side: Array) -> Array:
    """From the groups' sides, the caller's: ±1 for a constraint that gets a multiplier, else 0."""
    structure, p = qp.structure, qp.structure.layout.p
    carries = members_at_limit(qp, side)
    # A row of A can carry a multiplier of either sign, so an inequality in its group needs none.
    if p and structure.shares_groups:
        has_equality = np.zeros(structure.shape, dtype=bool)
        has_equality.put(structure.group[:p][carries[:p]], True)
        carries[p:] &= ~has_equality.take(structure.group[p:])
    return oriented(structure, side) * carries


def oriented(structure: Structure, side: Array) -> Array:
    """For each of the caller's constraints, its group's side, negated if its ratio is negative."""
    return side.take(structure.group) * np.sign(structure.ratio).astype(np.int8)


def shares_among(structure: Structure, chosen: Array) -> Array:
    """For each of the caller's constraints, its multiplier over that of its group, times the cost.

    The `chosen` members of a group get equal shares, which have the least norm once the members are
    scaled to one length.
    """
    shares = chosen / structure.ratio
    if structure.shares_groups:
        shares /= np.maximum(structure.group_sums(1.0 * chosen), 1.0).take(structure.group)
    return shares


def shares_by_sign(qp: ScaledQP, y: Array) -> Array:
    """The shares for a point with no active set: each multiplier's sign says its group's side."""
    return shares_among(qp.structure, member_sides(qp, np.sign(y).astype(np.int8)) != 0)


def to_given(structure: Structure, point: Point, shares: Array) -> Array:
    """A scaled point as one vector x in the caller's units: z, then the caller's multipliers."""
    column, _, cost = structure.scaling
    y = np.where(shares, point.y.take(structure.group) * shares / cost, 0.0)
    return np.concatenate([point.z * column, y])
