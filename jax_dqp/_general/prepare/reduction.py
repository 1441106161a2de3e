"""Carries vectors between the caller's constraints and the merged, scaled groups."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Problem
from jax_dqp._core.tolerances import FLOOR
from jax_dqp._general.operators import some_examples
from jax_dqp._general.prepare.limits import Limits, limits_of
from jax_dqp._general.prepare.sizes import largest_size, magnitudes, quantile
from jax_dqp._general.prepare.structure import Structure, structure_of
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status


class Point(NamedTuple):
    """A primal point and one multiplier per group."""

    z: Array
    y: Array


class Units(NamedTuple):
    """Sizes that the data suggest for z and for the gradient."""

    primal: Array
    dual: Array


@dataclass(frozen=True, eq=False)
class ScaledQP:
    """min ½z'Pz + q'z subject to lower ≤ structure.activity(z) ≤ upper."""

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
        return self.limits.equality

    def of(self, examples: Array) -> "ScaledQP":
        """The part of a stack."""
        if len(examples) == self.q.shape[1]:
            return self
        limits = tuple(getattr(self.limits, field.name) for field in fields(Limits))
        q, limits = some_examples((self.q, limits), examples)
        return ScaledQP(self.structure.of(examples), q, Limits(*limits))

    @cached_property
    def units(self) -> Units:
        """Typical sizes, which make a solver's absolute tolerances meaningful."""
        return self._units(self.limits.sizes.typical, quantile(self._slopes))

    @cached_property
    def modest_units(self) -> Units:
        """The same, but no more than the smallest data suggest: nothing huge has inflated them."""
        return Units(
            *(
                np.minimum(unit, FLOOR * most)
                for unit, most in zip(self.units, self.ceilings, strict=True)
            )
        )

    @cached_property
    def floors(self) -> Units:
        """Cautious sizes, against which errors are measured when the solution is near zero."""
        steepest = largest_size(self._slopes)
        sizes = self._units(self.limits.sizes.smallest, np.where(steepest > 0, steepest, np.inf))
        return Units(*map(np.minimum, sizes, self.ceilings))

    @cached_property
    def ceilings(self) -> Units:
        """The most that the rest of the problem counts for in the measure of one condition.

        With them, the floor under a condition's terms is at most the smallest datum of its kind,
        or the caller's 1 if that is more.
        """
        limit, slope = self.limits.sizes.nearest, self._slopes.min(axis=0)
        curved, callers = self.structure.curved, self.structure.callers_units
        primal = np.where(curved, np.minimum(limit, slope), limit)
        dual = np.where(curved, primal, slope)
        return Units(
            *(
                np.maximum(size, one) / FLOOR
                for size, one in zip((primal, dual), callers, strict=True)
            )
        )

    @cached_property
    def lone_values(self) -> Array:
        """The best value of each lone variable; infinite if it has none."""
        lone = self.structure.lone
        q, curvature = self.q[lone], self.structure.curvature[lone].clip(min=0.0)
        return np.where(q == 0, 0.0, -q / curvature).clip(self.lower[lone], self.upper[lone])

    @cached_property
    def _slopes(self) -> Array:
        return magnitudes(self.structure.coupled(self.q))

    def _units(self, limit: Array, slope: Array) -> Units:
        """`limit` and `slope` are infinite where the data give none."""
        curved, forced = self.structure.curved, self.limits.sizes.forced
        reach = np.where(curved, np.minimum(limit, slope), limit)
        primal = np.where(reach < np.inf, np.maximum(forced, reach), 1.0)
        dual = np.maximum(np.where(slope < np.inf, slope, 0.0), primal * curved)
        return Units(primal, np.where(dual > 0, dual, 1.0))


def reduce(
    problem: Problem, options: Options, merge: bool = True, repair: bool = False
) -> ScaledQP:
    """Raises `SolveError` for what shows without a solver. See `structure_of` for the flags."""
    _check_values(problem)
    structure = structure_of(problem.matrices, options, merge, repair)
    limits = limits_of(structure, problem.lower, problem.upper)
    if options.check_convexity and not structure.convex:
        raise SolveError(Status.NONCONVEX, "P has a negative eigenvalue")
    q = problem.q if structure.flats is None else structure.flats.levelled(problem.q)
    return ScaledQP(structure, structure.scaling.cost * structure.scaling.column * q, limits)


def _check_values(problem: Problem) -> None:
    if problem.elastic is not None and not np.all(
        (problem.elastic > 0) & (problem.elastic < np.inf)
    ):
        raise SolveError(Status.INVALID_INPUT, "elastic must be positive and finite")
    if problem.smoothing is not None and not 0 <= problem.smoothing < np.inf:
        raise SolveError(Status.INVALID_INPUT, "smoothing must be finite and at least 0")
    if not np.isfinite(problem.q).all():
        raise SolveError(Status.INVALID_INPUT, "q contains NaN or infinity")


def reduce_point(structure: Structure, z: Array, y: Array | None) -> Point:
    """A point of the caller's problem in the scaled one."""
    if y is None:
        return Point(z / structure.scaling.column, np.zeros(structure.shape))
    weighted = y * structure.factor
    weighted[structure.empty] = 0.0
    return Point(
        z / structure.scaling.column, structure.scaling.cost * structure.group_sums(weighted)
    )


def members_at_limit(qp: ScaledQP, side: Array) -> Array:
    """For each of the caller's constraints, whether it sets its group's limit on that side."""
    side = side.take(qp.structure.group)
    return ((side > 0) & qp.limits.sets_upper) | ((side < 0) & qp.limits.sets_lower)


def member_sides(qp: ScaledQP, side: Array) -> Array:
    """The sides of the caller's constraints that carry their group's multiplier."""
    structure = qp.structure
    holders = members_at_limit(qp, side)
    # A row of A holds its group both ways, so an inequality beside it adds nothing.
    p = structure.layout.p
    if p:
        held = np.zeros(structure.shape, dtype=bool)
        held.put(structure.group[:p][holders[:p]], True)
        holders[p:] &= ~held.take(structure.group[p:])
    return oriented(structure, side) * holders


def oriented(structure: Structure, side: Array) -> Array:
    """Each constraint's view of its group's side: a negative factor swaps the limits."""
    return side.take(structure.group) * (1 - 2 * structure.flipped.view(np.int8))


class Shares(NamedTuple):
    """The constraints that carry their groups' multipliers, and the part that each one gets.

    Equal parts are the least-squares choice. They come in the caller's units for each row.
    """

    members: Array
    groups: Array
    parts: Array


def shares(structure: Structure, holders: Array) -> Shares:
    members = np.flatnonzero(holders)
    groups = structure.group.take(members)
    return Shares(
        members, groups, 1 / (np.bincount(groups).take(groups) * structure.factor.take(members))
    )


def restore(structure: Structure, point: Point, shared: Shares) -> Array:
    """z and the multipliers in the caller's units, as one vector."""
    n, scaling = structure.n, structure.scaling
    x = np.zeros((n + len(structure.group), *point.z.shape[1:]))
    x[:n] = point.z * scaling.column
    x[n:].ravel()[shared.members] = point.y.take(shared.groups) * shared.parts
    x[n:] /= scaling.cost
    return x
