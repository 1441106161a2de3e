"""Turns the limits of the caller's constraints into one interval for each group, in scaled units.

A group's interval is the intersection of those of its *members*, the caller's constraints that were
merged into it. On the way, this module

- raises `SolveError` for limits that are NaN, or that plainly leave no feasible point;
- makes an equality of two limits that meet or cross by rounding;
- in a type coarser than float64, drops an inequality that the equalities keep at its limit;
- marks the *far* limits (`sizes.py`), which a solver is not given until they prove to matter;
- measures the others, from which `scaled_qp.py` takes its units.

The steps work on outward limits (`sizes.py`), of the caller's constraints or of the groups.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jax_dqp._core.problem import NO_LIMIT, Array, impossible_limit
from jax_dqp._core.rounding import FLOAT64_ROUNDING, resolution
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.tolerances import CROSSING, FAR, STAND_IN_LEAD, ZERO_ROW
from jax_dqp._general.prepare.dependence import can_analyse, constant_rows
from jax_dqp._general.prepare.sizes import (
    LimitPair,
    LimitSizes,
    largest_size,
    out_of_scale,
    quantile,
    sizes_of,
    stand_ins,
)
from jax_dqp._general.prepare.structure import Structure
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

# An all-zero row's violation is compared with the limits that are over this many times larger, so
# that other rounding errors of its own size do not pass for the usual size.
_USUAL_LEAD = 10


@dataclass(frozen=True, eq=False)
class Limits:
    """The interval of each group, and how it came from the caller's limits."""

    given: LimitPair  # For each of the caller's constraints, in its units. Infinite for no limit.
    members: LimitPair  # What each of those puts on its group, in scaled units.
    lower: Array  # For each group, in scaled units.
    upper: Array
    set_by: LimitPair  # Marks the members that are as tight as their group's limit, to rounding.
    far: LimitPair  # Marks the groups' limits that solvers are not given.
    sizes: LimitSizes
    dropped_constant_rows: bool  # Some row is at its limit at every feasible z, and was left out.

    @property
    def nbytes(self) -> int:
        """Counts the limits, their finite parts, and the masks."""
        return 5 * self.given.lower.nbytes + 7 * self.lower.nbytes

    @cached_property
    def equality(self) -> Array:
        """Marks the groups whose two limits are the same."""
        return self.lower == self.upper

    @cached_property
    def exist(self) -> LimitPair:
        """Marks the finite limits."""
        return LimitPair(self.lower > -np.inf, self.upper < np.inf)

    @property
    def near(self) -> LimitPair:
        """New arrays of the limits, with infinities in place of the far ones."""
        lower = np.where(self.far.lower, -np.inf, self.lower)
        return LimitPair(lower, np.where(self.far.upper, np.inf, self.upper))

    @cached_property
    def _finite(self) -> LimitPair:
        """The limits, with zeros in place of the infinite ones."""
        lower = np.where(self.exist.lower, self.lower, 0.0)
        return LimitPair(lower, np.where(self.exist.upper, self.upper, 0.0))

    def at(self, side: Array) -> Array:
        """The upper limit where `side` is positive, the lower where negative, and 0 elsewhere."""
        # Products are quicker than `np.where`, which branches on an irregular active set.
        return self._finite.lower * (side < 0) + self._finite.upper * (side > 0)

    def far_sizes(self, below: Array, above: Array) -> Array:
        """The magnitudes of the far ones among the lower limits `below` and the upper `above`."""
        far_below, far_above = below & self.far.lower, above & self.far.upper
        return np.concatenate([-self.lower[far_below], self.upper[far_above]])

    def admitting(self, size: float) -> "Limits":
        """The same limits, of which those of about this magnitude or less are no longer far."""
        reach = STAND_IN_LEAD * size
        far = LimitPair(
            self.far.lower & (self.lower < -reach), self.far.upper & (self.upper > reach)
        )
        return replace(self, far=far, sizes=self.sizes._replace(cap=min(self.sizes.cap, size)))


def limits_of(structure: Structure, lower: Array, upper: Array, drop_constant_rows: bool) -> Limits:
    """The groups' limits for those of the caller, from the cache if they have not changed.

    A bundle keeps its constant rows, since an example that has one at its limit is not regular.
    """
    drop = drop_constant_rows and structure.rounding > FLOAT64_ROUNDING and structure.layout.m > 0
    merge = partial(_merge, structure, lower, upper, drop)
    return cache.cached((Limits, structure.serial, drop), [lower, upper], merge, of_values=True)


def _merge(structure: Structure, given_lower: Array, given_upper: Array, drop: bool) -> Limits:
    """Takes the steps that the module's docstring lists."""
    given = np.array([-given_lower, given_upper])
    if not given.min(initial=0.0) > -NO_LIMIT:
        _check_values(structure, given_lower, given_upper)
    given[given >= NO_LIMIT] = np.inf
    large = stand_ins(given)
    if np.count_nonzero(structure.empty):
        _check_empty_rows(structure, given, large)
    members = _on_groups(structure, given)
    groups, stand_in = _intersect(structure, members), np.zeros((2, *structure.shape), dtype=bool)
    if np.count_nonzero(large):  # These limits of the groups would be looser without them.
        ordinary = _on_groups(structure, np.where(large, np.inf, given))
        stand_in = _intersect(structure, ordinary) > groups
    _close_gaps(structure, groups, stand_in)
    dropped = drop and _drop_constant_rows(structure, groups)
    far, sizes = _measure(structure, groups, stand_in)
    set_by = members < np.inf
    if structure.shares_groups:
        loosest = groups + resolution(structure.rounding) * np.abs(groups)
        set_by &= members <= loosest.reshape(2, -1).take(structure.group, axis=1)
    own, on_groups, both = (LimitPair(-x[0], x[1]) for x in (given, members, groups))
    return Limits(own, on_groups, *both, LimitPair(*set_by), LimitPair(*far), sizes, dropped)


def _on_groups(structure: Structure, given: Array) -> Array:
    """A constraint's own limits over its ratio to its group, swapped if that is negative."""
    members = given / np.abs(structure.ratio)
    if structure.shares_groups:
        members = np.where(structure.ratio < 0, members[::-1], members)
    np.copyto(members, np.inf, where=structure.empty)
    return members


def _intersect(structure: Structure, members: Array) -> Array:
    """For each group, the tightest of its members' limits."""
    groups = np.full((2, *structure.shape), np.inf)
    for side in range(2):
        np.minimum.at(groups[side].ravel(), structure.group.ravel(), members[side].ravel())
    return groups


def _measure(structure: Structure, groups: Array, stand_in: Array) -> tuple[Array, LimitSizes]:
    """Marks the far limits, which are the stand-ins and those out of scale, and measures the rest.

    The bounds of lone variables are ignored, since they say nothing about the other variables.
    """
    if structure.lone.size:
        groups = groups.copy()
        groups[:, structure.lone] = np.inf
    # A row g whose interval is at a distance d from zero needs ‖z‖∞ ≥ d / ‖g‖₁.
    forced = -(groups / structure.one_norms).min(axis=(0, 1), initial=0.0)
    sizes = np.abs(groups).reshape(-1, *structure.shape[1:])
    top = largest_size(sizes)
    # A limit near zero may be what is left of a cancellation among numbers of the usual size.
    usual = np.minimum(top, structure.callers_units.primal)
    sizes[sizes <= min(max(structure.rounding, CROSSING), ZERO_ROW) * usual] = np.inf
    nearest = sizes.min(axis=0)
    if not (np.count_nonzero(stand_in) or np.count_nonzero(top > FAR * nearest)):
        return stand_in, LimitSizes(nearest, forced, nearest, sizes)

    sizes[np.concatenate(stand_in)] = np.inf
    huge = out_of_scale(groups, sizes, forced)
    sizes[np.concatenate(huge)] = np.inf
    far = (huge | stand_in) & (groups < np.inf) & (-groups[0] < groups[1])
    return far, LimitSizes(sizes.min(axis=0), forced, nearest, sizes)


def _check_values(structure: Structure, lower: Array, upper: Array) -> None:
    """Raises if b is not finite, or if any other limit is NaN or infinite on the wrong side."""
    _, p, m, _ = structure.layout
    if not (np.abs(upper[:p]) < NO_LIMIT).all():
        raise SolveError(Status.INVALID_INPUT, "b contains NaN or infinity, or 1e20 or more")
    limits = upper[p : p + m], lower[p : p + m], upper[p + m :], lower[p + m :]
    for name, values in zip(("d", "d_lower", "ub", "lb"), limits, strict=True):
        if np.isnan(values).any():
            raise SolveError(Status.INVALID_INPUT, f"{name} contains NaN")
    if cause := impossible_limit(lower, upper, structure.layout):
        raise SolveError(Status.INFEASIBLE, cause)


def _check_empty_rows(structure: Structure, given: Array, stand_in: Array) -> None:
    """Raises if the limits of an all-zero row exclude zero by more than rounding explains."""
    violation = np.where(structure.empty, -given.min(axis=0), 0.0)
    if not (violation > 0).any():
        return
    # Such a limit is often what is left of a cancellation among numbers like the other limits.
    others = np.where(stand_in | structure.empty, 0.0, given)
    median = quantile(sizes_of(np.concatenate(others), above=_USUAL_LEAD * violation.max(axis=0)))
    usual = np.where(median < np.inf, median, 1.0)
    allowed = np.maximum(CROSSING * np.minimum(usual, 1), structure.rounding * usual)
    broken = np.nonzero(violation > np.minimum(allowed, ZERO_ROW))[0]
    if broken.size:
        name = _name(structure, broken[0])
        raise SolveError(Status.INFEASIBLE, f"{name} is all zero, and its limits exclude zero")


def _close_gaps(structure: Structure, groups: Array, stand_in: Array) -> None:
    """Where a group's limits meet or cross by rounding, moves both to their middle, in place.

    Raises if they cross by more.
    """
    lower, upper, same = -groups[0], groups[1], resolution(structure.rounding)
    meeting = (upper - lower < same * np.abs(upper)) & (lower != upper)
    if not np.count_nonzero(meeting):
        return
    own_size = np.maximum(np.abs(lower), np.abs(upper))
    # A limit near zero may be what is left of a cancellation among numbers of the usual size.
    others = sizes_of(np.concatenate(np.where(meeting | stand_in, 0.0, groups)))
    usual = np.minimum(quantile(others), 1)
    allowed = np.maximum(max(same, CROSSING) * own_size, min(structure.rounding, ZERO_ROW) * usual)
    crossed = np.flatnonzero(meeting & (lower - upper > allowed))
    if crossed.size:
        members = np.nonzero((structure.group == crossed[0]) & ~structure.empty)[0]
        names = " and ".join(_name(structure, index) for index in members[:4])
        raise SolveError(Status.INFEASIBLE, f"no point is within the limits of {names}")
    middle = (lower[meeting] + upper[meeting]) / 2
    groups[:, meeting] = -middle, middle


def _drop_constant_rows(structure: Structure, groups: Array) -> bool:
    """Removes, in place, each limit at which the equalities keep its row. Says if there was one.

    Rounding tilts such a row slightly out of the equalities' span, and it would then cut off half
    of the points that they allow.
    """
    lower, upper = -groups[0], groups[1]
    equality = lower == upper
    if not equality[structure.n :].any() or not can_analyse(structure, equality):
        return False
    constant = constant_rows(structure, equality, upper)
    noise = 2 * structure.rounding * constant.scale
    at_lower = constant.groups[np.abs(constant.values - lower[constant.groups]) <= noise]
    at_upper = constant.groups[np.abs(constant.values - upper[constant.groups]) <= noise]
    groups[0, at_lower] = groups[1, at_upper] = np.inf
    return bool(at_lower.size or at_upper.size)


def _name(structure: Structure, index: int) -> str:
    """How an error message refers to one of the caller's constraints."""
    _, p, m, _ = structure.layout
    if index < p + m:
        return f"row {index} of A" if index < p else f"row {index - p} of C"
    return f"the bounds on z[{index - p - m}]"
