"""Carries vectors between the caller's constraints and the merged, scaled groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jax_dqp._host.problem import Array, SolveError, largest
from jax_dqp._host.structure import Structure
from jax_dqp._status import Status


class Point(NamedTuple):
    """A primal point and one multiplier per group."""

    z: Array
    y: Array


class Units(NamedTuple):
    """Sizes that the data suggest for z and for the gradient."""

    primal: float
    dual: float


@dataclass(frozen=True, eq=False)
class ScaledQP:
    """min ½z'Pz + q'z subject to lower ≤ structure.activity(z) ≤ upper."""

    structure: Structure
    q: Array
    lower: Array
    upper: Array
    # The limits that each of the caller's constraints puts on its group.
    member_lower: Array
    member_upper: Array

    @cached_property
    def equality(self) -> Array:
        return self.lower == self.upper

    @cached_property
    def units(self) -> Units:
        """Typical sizes, which make a solver's absolute tolerances meaningful."""
        return self._units(_median(self._limit_sizes), _median(np.abs(self.q[self.q != 0])))

    @cached_property
    def floors(self) -> Units:
        """Cautious sizes, against which errors are measured when the solution is near zero."""
        return self._units(self._limit_sizes.min(initial=np.inf), largest(self.q) or np.inf)

    @cached_property
    def _limit_sizes(self) -> Array:
        sizes = np.abs(np.concatenate([self.lower, self.upper]))
        return sizes[(sizes > 0) & (sizes < np.inf)]

    def _units(self, limit: float, slope: float) -> Units:
        """`limit` and `slope` are infinite where the data give none."""
        curved = self.structure.curved
        # No feasible z is smaller than this.
        forced = max((np.maximum(self.lower, -self.upper) / self.structure.row_sums).max(), 0.0)
        reach = min(limit, slope) if curved else limit
        primal = max(forced, reach) if reach < np.inf else 1.0
        dual = max(slope if slope < np.inf else 0.0, primal * curved)
        return Units(primal, dual or 1.0)


def _median(sizes: Array) -> float:
    sample = np.sort(sizes[:: len(sizes) // 512 | 1])
    return float(sample[(len(sample) - 1) // 2]) if sample.size else np.inf


def reduce(structure: Structure, q: Array, lower: Array, upper: Array) -> ScaledQP:
    """Each group takes the tightest limits of its members."""
    _check_empty_rows(structure, lower, upper)
    lower, upper = lower / structure.factor, upper / structure.factor
    flipped = structure.factor < 0
    lower, upper = np.where(flipped, upper, lower), np.where(flipped, lower, upper)
    lower[structure.empty], upper[structure.empty] = -np.inf, np.inf

    tightest_lower = np.full(structure.groups, -np.inf)
    tightest_upper = np.full(structure.groups, np.inf)
    np.maximum.at(tightest_lower, structure.group, lower)
    np.minimum.at(tightest_upper, structure.group, upper)
    _close_gaps(structure, tightest_lower, tightest_upper)
    q = structure.scaling.cost * structure.scaling.column * q
    return ScaledQP(structure, q, tightest_lower, tightest_upper, lower, upper)


def _check_empty_rows(structure: Structure, lower: Array, upper: Array) -> None:
    empty = structure.empty
    broken = empty[(lower[empty] > 0) | (upper[empty] < 0)]
    if broken.size:
        name = _name(structure, broken[0])
        raise SolveError(Status.INFEASIBLE, f"{name} is all zero, and its limits exclude zero")


def _close_gaps(structure: Structure, lower: Array, upper: Array) -> None:
    """Makes an equality of limits that meet or cross by rounding, in place."""
    near = np.flatnonzero(upper - lower < structure.rounding * np.abs(upper))
    near = np.union1d(near, np.flatnonzero(lower > upper))
    if not near.size:
        return
    size = np.maximum(np.abs(lower[near]), np.abs(upper[near]))
    # A limit near zero may be what is left of a cancellation among numbers of the usual size.
    usual = _median(np.abs(upper[np.isfinite(upper) & (upper != 0)]))
    allowed = np.maximum(max(structure.rounding, 1e-9) * size, structure.rounding * min(usual, 1))
    crossed = near[lower[near] - upper[near] > allowed]
    if crossed.size:
        members = np.setdiff1d(np.flatnonzero(structure.group == crossed[0]), structure.empty)
        names = " and ".join(_name(structure, index) for index in members[:4])
        raise SolveError(Status.INFEASIBLE, f"no point is within the limits of {names}")
    lower[near] = upper[near] = (lower[near] + upper[near]) / 2


def _name(structure: Structure, index: int) -> str:
    _, p, m, _ = structure.layout
    if index < p + m:
        return f"row {index} of A" if index < p else f"row {index - p} of C"
    return f"the bounds on z[{index - p - m}]"


def reduce_point(structure: Structure, z: Array, y: Array | None) -> Point:
    """A point of the caller's problem in the scaled one."""
    if y is None:
        return Point(z / structure.scaling.column, np.zeros(structure.groups))
    weighted = y * structure.factor
    weighted[structure.empty] = 0.0
    return Point(
        z / structure.scaling.column, structure.scaling.cost * structure.group_sums(weighted)
    )


def members_at_limit(qp: ScaledQP, side: Array) -> Array:
    """For each of the caller's constraints, whether it sets its group's limit on that side."""
    group = qp.structure.group
    members = np.flatnonzero(side[group])
    groups = group[members]
    at_upper = side[groups] > 0
    limit = np.where(at_upper, qp.upper[groups], qp.lower[groups])
    own = np.where(at_upper, qp.member_upper[members], qp.member_lower[members])
    excess = np.where(at_upper, own - limit, limit - own)
    tied = np.zeros(len(group), dtype=bool)
    tied[members] = excess <= qp.structure.rounding * np.abs(limit)
    return tied


def member_sides(qp: ScaledQP, side: Array) -> Array:
    """The sides of the caller's constraints that carry their group's multiplier."""
    structure = qp.structure
    carries = members_at_limit(qp, side)
    # A row of A holds its group both ways, so an inequality beside it adds nothing.
    p = structure.layout.p
    held = np.zeros(structure.groups, dtype=bool)
    held[structure.group[:p][carries[:p]]] = True
    carries[p:] &= ~held[structure.group[p:]]
    return oriented(structure, side) * carries


def oriented(structure: Structure, side: Array) -> Array:
    """Each constraint's view of its group's side: a negative factor swaps the limits."""
    side = side[structure.group]
    return np.where(structure.factor < 0, -side, side)


def shares(structure: Structure, carries: Array) -> tuple[Array, Array]:
    """The carrying constraints, and the part of its group's multiplier that each one gets.

    Equal parts are the least-squares choice. They come in the caller's units for each row.
    """
    members = np.flatnonzero(carries)
    groups = structure.group[members]
    counts = np.bincount(groups, minlength=structure.groups)
    return members, 1 / (counts[groups] * structure.factor[members])


def restore(structure: Structure, point: Point, carries: Array) -> Array:
    """z and the multipliers in the caller's units, as one vector (or matrix of columns)."""
    n, scaling = structure.n, structure.scaling
    members, share = shares(structure, carries)
    x = np.zeros((n + len(carries), *point.z.shape[1:]))
    x[:n] = (point.z.T * scaling.column).T
    x[n + members] = (point.y[structure.group[members]].T * (share / scaling.cost)).T
    return x
