"""The caller's limits on the merged, scaled groups, worked out once while they stay the same."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jax_dqp._core.problem import NO_LIMIT, Array, open_limits
from jax_dqp._core.rounding import FLOAT64_ROUNDING, resolution
from jax_dqp._core.runtime import cache
from jax_dqp._core.tolerances import CROSSING, FAR, STAND_IN_LEAD, ZERO_ROW
from jax_dqp._general.prepare.dependence import can_analyse, constant_rows
from jax_dqp._general.prepare.sizes import (
    Sizes,
    largest_size,
    magnitudes,
    out_of_scale,
    quantile,
    stand_ins,
)
from jax_dqp._general.prepare.structure import Structure
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

_UNLIKE = 10  # A limit no larger than this times a miss may be rounding too, and sets no size.


@dataclass(frozen=True, eq=False)
class Limits:
    given: tuple[Array, Array]  # The caller's, with infinities for no limit.
    # The tightest limits that the caller's constraints put on each group, and which set them.
    lower: Array
    upper: Array
    sets_lower: Array
    sets_upper: Array
    far: tuple[Array, Array]  # The lower and the upper limits that solvers are spared.
    sizes: Sizes
    dropped_constant_rows: bool  # Some row is at its limit everywhere, and was left out.

    @property
    def nbytes(self) -> int:
        """The limits, their finite parts, and the masks."""
        return 3 * self.given[0].nbytes + 5 * self.lower.nbytes

    @cached_property
    def equality(self) -> Array:
        return self.lower == self.upper

    @cached_property
    def exist(self) -> tuple[Array, Array]:
        """Which groups have a lower limit, and which an upper one."""
        return self.lower > -np.inf, self.upper < np.inf

    @property
    def near(self) -> tuple[Array, Array]:
        """The lower and upper limits without the far ones."""
        return np.where(self.far[0], -np.inf, self.lower), np.where(self.far[1], np.inf, self.upper)

    @cached_property
    def _finite(self) -> tuple[Array, Array]:
        return np.where(self.exist[0], self.lower, 0.0), np.where(self.exist[1], self.upper, 0.0)

    def at(self, side: Array) -> Array:
        """The upper limit where `side` is positive, the lower where negative, and 0 elsewhere."""
        # Branches are slow on an irregular active set.
        return self._finite[0] * (side < 0) + self._finite[1] * (side > 0)

    def far_sizes(self, below: Array, above: Array) -> Array:
        """The magnitudes of the far limits among the chosen lower and upper ones."""
        return np.concatenate([-self.lower[below & self.far[0]], self.upper[above & self.far[1]]])

    def admitting(self, size: float) -> "Limits":
        """With the far limits of about this size, or less, no longer far."""
        reach = STAND_IN_LEAD * size
        far = self.far[0] & (self.lower < -reach), self.far[1] & (self.upper > reach)
        typical = np.minimum(self.sizes.typical, size)
        return replace(self, far=far, sizes=self.sizes._replace(typical=typical))


def limits_of(structure: Structure, lower: Array, upper: Array) -> Limits:
    if lower.ndim > 1:  # Some example of a stack nearly always has new limits.
        return _merge(structure, lower, upper)
    tag = Limits, structure.serial
    return cache.cached(tag, [lower, upper], lambda: _merge(structure, lower, upper))


def member_limits(structure: Structure, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The limits that each of the caller's constraints puts on its group."""
    lower, upper = lower / structure.factor, upper / structure.factor
    lower, upper = (
        np.where(structure.flipped, upper, lower),
        np.where(structure.flipped, lower, upper),
    )
    if structure.empty.any():
        lower[structure.empty], upper[structure.empty] = -np.inf, np.inf
    return lower, upper


def _merge(structure: Structure, lower: Array, upper: Array) -> Limits:
    _check_values(structure, lower, upper)
    given = open_limits(lower, upper)
    _check_empty_rows(structure, *given)
    lower, upper = member_limits(structure, *given)
    low, high = _tightest(structure, lower, upper)
    far = _set_by_stand_ins(structure, given, low, high)
    _close_gaps(structure, low, high, far)
    dropped_constant_rows = structure.rounding > FLOAT64_ROUNDING and _drop_constant_rows(
        structure, low, high
    )
    same = resolution(structure.rounding)
    sets_lower = lower >= (low - same * np.abs(low)).take(structure.group)
    sets_upper = upper <= (high + same * np.abs(high)).take(structure.group)
    return Limits(
        given,
        low,
        high,
        sets_lower & (lower > -np.inf),
        sets_upper & (upper < np.inf),
        *_measure(structure, low, high, far),
        dropped_constant_rows,
    )


def _tightest(structure: Structure, lower: Array, upper: Array) -> tuple[Array, Array]:
    low, high = np.full(structure.shape, -np.inf), np.full(structure.shape, np.inf)
    np.maximum.at(low.ravel(), structure.group.ravel(), lower.ravel())
    np.minimum.at(high.ravel(), structure.group.ravel(), upper.ravel())
    return low, high


def _set_by_stand_ins(
    structure: Structure, given: tuple[Array, Array], low: Array, high: Array
) -> tuple[Array, Array]:
    below, above = stand_ins(*given)
    if not (below.any() or above.any()):
        return np.zeros(low.shape, dtype=bool), np.zeros(low.shape, dtype=bool)
    ordinary = np.where(below, -np.inf, given[0]), np.where(above, np.inf, given[1])
    lower, upper = _tightest(structure, *member_limits(structure, *ordinary))
    return lower < low, upper > high


def _measure(
    structure: Structure, lower: Array, upper: Array, stand_in: tuple[Array, Array]
) -> tuple[tuple[Array, Array], Sizes]:
    """The far limits, and the sizes of the others. Lone variables say nothing of the rest."""
    if structure.lone.size:
        lower, upper = lower.copy(), upper.copy()
        lower[structure.lone], upper[structure.lone] = -np.inf, np.inf
    forced = (np.maximum(lower, -upper) / structure.row_sums).max(axis=0, initial=0.0)
    sizes = np.abs(np.concatenate([lower, upper]))
    top = largest_size(sizes)
    # A limit near zero may be what is left of a cancellation among numbers of the usual size.
    usual = np.minimum(top, structure.callers_units[0])
    sizes[sizes <= min(max(structure.rounding, CROSSING), ZERO_ROW) * usual] = np.inf
    nearest = sizes.min(axis=0)
    if not (stand_in[0].any() or stand_in[1].any() or (top > FAR * nearest).any()):
        return stand_in, Sizes(nearest, quantile(sizes), forced, nearest)

    sizes[np.concatenate(stand_in)] = np.inf
    below, above = out_of_scale(lower, upper, sizes, forced)
    sizes[np.concatenate([below, above])] = np.inf
    below, above = below | stand_in[0], above | stand_in[1]
    far = below & (lower > -np.inf) & (lower < upper), above & (upper < np.inf) & (lower < upper)
    return far, Sizes(sizes.min(axis=0), quantile(sizes), forced, nearest)


def _check_values(structure: Structure, lower: Array, upper: Array) -> None:
    _, p, m, _ = structure.layout
    if not (np.abs(upper[:p]) < NO_LIMIT).all():
        raise SolveError(Status.INVALID_INPUT, "b contains NaN or infinity")
    limits = upper[p : p + m], lower[p : p + m], upper[p + m :], lower[p + m :]
    for name, values in zip(("d", "d_lower", "ub", "lb"), limits, strict=True):
        if np.isnan(values).any():
            raise SolveError(Status.INVALID_INPUT, f"{name} contains NaN")


def _check_empty_rows(structure: Structure, lower: Array, upper: Array) -> None:
    empty = structure.empty
    if not empty.any():
        return
    missed = np.where(empty, np.maximum(lower, -upper), 0.0)
    if not (missed > 0).any():
        return
    # Such a limit is often what is left of a cancellation among numbers like the other limits.
    others = np.stack([lower, upper])
    others[np.stack(stand_ins(lower, upper))] = others[:, empty] = 0.0
    usual = quantile(magnitudes(np.concatenate(others), above=_UNLIKE * missed.max(axis=0)))
    usual = np.where(usual < np.inf, usual, 1.0)
    allowed = np.maximum(CROSSING * np.minimum(usual, 1), structure.rounding * usual)
    broken = np.nonzero(missed > np.minimum(allowed, ZERO_ROW))[0]
    if broken.size:
        name = _name(structure, broken[0])
        raise SolveError(Status.INFEASIBLE, f"{name} is all zero, and its limits exclude zero")


def _close_gaps(structure: Structure, lower: Array, upper: Array, far: tuple[Array, Array]) -> None:
    """Makes an equality of limits that meet or cross by rounding, in place."""
    same = resolution(structure.rounding)
    near = (upper - lower < same * np.abs(upper)) & (lower != upper)
    if not near.any():
        return
    size = np.maximum(np.abs(lower), np.abs(upper))
    # A limit near zero may be what is left of a cancellation among numbers of the usual size.
    others = np.where(
        np.concatenate([near | far[0], near | far[1]]), 0.0, np.concatenate([lower, upper])
    )
    usual = np.minimum(quantile(magnitudes(others)), 1)
    allowed = np.maximum(max(same, CROSSING) * size, min(structure.rounding, ZERO_ROW) * usual)
    crossed = np.flatnonzero(near & (lower - upper > allowed))
    if crossed.size:
        members = np.nonzero((structure.group == crossed[0]) & ~structure.empty)[0]
        names = " and ".join(_name(structure, index) for index in members[:4])
        raise SolveError(Status.INFEASIBLE, f"no point is within the limits of {names}")
    lower[near] = upper[near] = (lower[near] + upper[near]) / 2


def _drop_constant_rows(structure: Structure, lower: Array, upper: Array) -> bool:
    """Removes, in place, the limits that the equalities meet up to rounding."""
    equality = lower == upper
    if not equality[structure.n :].any() or not can_analyse(structure, equality):
        return False
    groups, values, sizes = constant_rows(structure, equality, upper)
    at_lower = groups[np.abs(values - lower[groups]) <= 2 * structure.rounding * sizes]
    at_upper = groups[np.abs(values - upper[groups]) <= 2 * structure.rounding * sizes]
    lower[at_lower], upper[at_upper] = -np.inf, np.inf
    return bool(at_lower.size or at_upper.size)


def _name(structure: Structure, index: int) -> str:
    _, p, m, _ = structure.layout
    if index < p + m:
        return f"row {index} of A" if index < p else f"row {index - p} of C"
    return f"the bounds on z[{index - p - m}]"
