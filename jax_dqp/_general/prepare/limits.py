"""Turns the limits of the caller's constraints into one interval for each group, in scaled units.

A group's interval is the intersection of those of its *members*, the caller's constraints that were
merged into it. On the way, this module

- raises `SolveError` for limits that are NaN, or that plainly leave no feasible point;
- makes an equality of two limits that meet or cross by rounding;
- in a type coarser than float64, drops an inequality that the equalities keep at its limit;
- marks the *far* limits (`sizes.py`), which a solver is not given until they prove to matter;
- measures the others, from which `scaled_qp.py` takes its units.

Vectors run over the caller's constraints or over the groups, with a last axis in a bundle.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jax_dqp._core.problem import NO_LIMIT, Array, impossible_limit, open_limits
from jax_dqp._core.rounding import FLOAT64_ROUNDING, resolution
from jax_dqp._core.runtime import cache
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
    lower: Array  # For each group, in scaled units.
    upper: Array
    set_by: LimitPair  # Marks the members that are as tight as their group's limit, to rounding.
    far: LimitPair  # Marks the groups' limits that solvers are not given.
    sizes: LimitSizes
    dropped_constant_rows: bool  # Some row is at its limit at every feasible z, and was left out.

    @property
    def nbytes(self) -> int:
        """Counts the limits, their finite parts, and the masks."""
        return 3 * self.given.lower.nbytes + 5 * self.lower.nbytes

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
        typical = np.minimum(self.sizes.typical, size)
        return replace(self, far=far, sizes=self.sizes._replace(typical=typical))


def limits_of(structure: Structure, lower: Array, upper: Array) -> Limits:
    """The groups' limits for those of the caller, from the cache if they have not changed."""
    if lower.ndim > 1:  # Some example of a bundle nearly always has new limits.
        return _merge(structure, lower, upper)
    tag = Limits, structure.serial
    return cache.cached(tag, [lower, upper], lambda: _merge(structure, lower, upper))


def member_limits(structure: Structure, given: LimitPair) -> LimitPair:
    """The limits that each of the caller's constraints puts on its group, in scaled units.

    They are its own divided by its ratio, and swapped if that is negative.
    """
    from_lower, from_upper = given.lower / structure.ratio, given.upper / structure.ratio
    lower = np.where(structure.flipped, from_upper, from_lower)
    upper = np.where(structure.flipped, from_lower, from_upper)
    if structure.empty.any():
        lower[structure.empty], upper[structure.empty] = -np.inf, np.inf
    return LimitPair(lower, upper)


def _merge(structure: Structure, given_lower: Array, given_upper: Array) -> Limits:
    """Takes the steps that the module's docstring lists."""
    _check_values(structure, given_lower, given_upper)
    given = LimitPair(*open_limits(given_lower, given_upper))
    _check_empty_rows(structure, given)
    members = member_limits(structure, given)
    groups = _intersect(structure, members)
    stand_in = _set_by_stand_ins(structure, given, groups)
    _close_gaps(structure, groups, stand_in)
    dropped = structure.rounding > FLOAT64_ROUNDING and _drop_constant_rows(structure, groups)
    far, sizes = _measure(structure, groups, stand_in)
    set_by = _tightest_members(structure, members, groups)
    return Limits(given, groups.lower, groups.upper, set_by, far, sizes, dropped)


def _intersect(structure: Structure, members: LimitPair) -> LimitPair:
    """For each group, the largest of its members' lower limits and the least of the upper ones."""
    lower, upper = np.full(structure.shape, -np.inf), np.full(structure.shape, np.inf)
    np.maximum.at(lower.ravel(), structure.group.ravel(), members.lower.ravel())
    np.minimum.at(upper.ravel(), structure.group.ravel(), members.upper.ravel())
    return LimitPair(lower, upper)


def _tightest_members(structure: Structure, members: LimitPair, groups: LimitPair) -> LimitPair:
    """Marks the members whose finite limit is that of their group, to rounding."""
    same = resolution(structure.rounding)
    least_lower = (groups.lower - same * np.abs(groups.lower)).take(structure.group)
    most_upper = (groups.upper + same * np.abs(groups.upper)).take(structure.group)
    return LimitPair(
        (members.lower >= least_lower) & (members.lower > -np.inf),
        (members.upper <= most_upper) & (members.upper < np.inf),
    )


def _set_by_stand_ins(structure: Structure, given: LimitPair, groups: LimitPair) -> LimitPair:
    """Marks the groups' limits that would be looser without the stand-ins for "no limit"."""
    stand_in = stand_ins(*given)
    if not stand_in.any():
        return LimitPair(np.zeros(structure.shape, bool), np.zeros(structure.shape, bool))
    ordinary = LimitPair(
        np.where(stand_in.lower, -np.inf, given.lower),
        np.where(stand_in.upper, np.inf, given.upper),
    )
    without = _intersect(structure, member_limits(structure, ordinary))
    return LimitPair(without.lower < groups.lower, without.upper > groups.upper)


def _measure(
    structure: Structure, groups: LimitPair, stand_in: LimitPair
) -> tuple[LimitPair, LimitSizes]:
    """Marks the far limits, which are the stand-ins and those out of scale, and measures the rest.

    The bounds of lone variables are ignored, since they say nothing about the other variables.
    """
    lower, upper = groups
    if structure.lone.size:
        lower, upper = lower.copy(), upper.copy()
        lower[structure.lone], upper[structure.lone] = -np.inf, np.inf
    # A row g whose interval is at a distance d from zero needs ‖z‖∞ ≥ d / ‖g‖₁.
    forced = (np.maximum(lower, -upper) / structure.one_norms).max(axis=0, initial=0.0)
    sizes = np.abs(np.concatenate([lower, upper]))
    top = largest_size(sizes)
    # A limit near zero may be what is left of a cancellation among numbers of the usual size.
    usual = np.minimum(top, structure.callers_units.primal)
    zero_tolerance = min(max(structure.rounding, CROSSING), ZERO_ROW) * usual
    sizes[sizes <= zero_tolerance] = np.inf
    nearest = sizes.min(axis=0)
    if not (stand_in.any() or (top > FAR * nearest).any()):
        return stand_in, LimitSizes(nearest, quantile(sizes), forced, nearest)

    sizes[np.concatenate(stand_in)] = np.inf
    huge = out_of_scale(lower, upper, sizes, forced)
    sizes[np.concatenate(huge)] = np.inf
    inequality = lower < upper
    far = LimitPair(
        (huge.lower | stand_in.lower) & (lower > -np.inf) & inequality,
        (huge.upper | stand_in.upper) & (upper < np.inf) & inequality,
    )
    return far, LimitSizes(sizes.min(axis=0), quantile(sizes), forced, nearest)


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


def _check_empty_rows(structure: Structure, given: LimitPair) -> None:
    """Raises if the limits of an all-zero row exclude zero by more than rounding explains."""
    empty = structure.empty
    if not empty.any():
        return
    violation = np.where(empty, np.maximum(given.lower, -given.upper), 0.0)
    if not (violation > 0).any():
        return
    # Such a limit is often what is left of a cancellation among numbers like the other limits.
    others = np.stack(given)
    others[np.stack(stand_ins(*given))] = others[:, empty] = 0.0
    median = quantile(sizes_of(np.concatenate(others), above=_USUAL_LEAD * violation.max(axis=0)))
    usual = np.where(median < np.inf, median, 1.0)
    allowed = np.maximum(CROSSING * np.minimum(usual, 1), structure.rounding * usual)
    broken = np.nonzero(violation > np.minimum(allowed, ZERO_ROW))[0]
    if broken.size:
        name = _name(structure, broken[0])
        raise SolveError(Status.INFEASIBLE, f"{name} is all zero, and its limits exclude zero")


def _close_gaps(structure: Structure, groups: LimitPair, stand_in: LimitPair) -> None:
    """Where a group's limits meet or cross by rounding, moves both to their middle, in place.

    Raises if they cross by more.
    """
    lower, upper = groups
    same = resolution(structure.rounding)
    meeting = (upper - lower < same * np.abs(upper)) & (lower != upper)
    if not meeting.any():
        return
    own_size = np.maximum(np.abs(lower), np.abs(upper))
    # A limit near zero may be what is left of a cancellation among numbers of the usual size.
    ignored = np.concatenate([meeting | stand_in.lower, meeting | stand_in.upper])
    others = sizes_of(np.where(ignored, 0.0, np.concatenate(groups)))
    usual = np.minimum(quantile(others), 1)
    allowed = np.maximum(max(same, CROSSING) * own_size, min(structure.rounding, ZERO_ROW) * usual)
    crossed = np.flatnonzero(meeting & (lower - upper > allowed))
    if crossed.size:
        members = np.nonzero((structure.group == crossed[0]) & ~structure.empty)[0]
        names = " and ".join(_name(structure, index) for index in members[:4])
        raise SolveError(Status.INFEASIBLE, f"no point is within the limits of {names}")
    lower[meeting] = upper[meeting] = (lower[meeting] + upper[meeting]) / 2


def _drop_constant_rows(structure: Structure, groups: LimitPair) -> bool:
    """Removes, in place, each limit at which the equalities keep its row. Says if there was one.

    Rounding tilts such a row slightly out of the equalities' span, and it would then cut off half
    of the points that they allow.
    """
    lower, upper = groups
    equality = lower == upper
    if not equality[structure.n :].any() or not can_analyse(structure, equality):
        return False
    constant = constant_rows(structure, equality, upper)
    noise = 2 * structure.rounding * constant.scale
    at_lower = constant.groups[np.abs(constant.values - lower[constant.groups]) <= noise]
    at_upper = constant.groups[np.abs(constant.values - upper[constant.groups]) <= noise]
    lower[at_lower], upper[at_upper] = -np.inf, np.inf
    return bool(at_lower.size or at_upper.size)


def _name(structure: Structure, index: int) -> str:
    """How an error message refers to one of the caller's constraints."""
    _, p, m, _ = structure.layout
    if index < p + m:
        return f"row {index} of A" if index < p else f"row {index - p} of C"
    return f"the bounds on z[{index - p - m}]"
