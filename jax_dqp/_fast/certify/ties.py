"""Shares a multiplier equally among parallel constraints that are at their limits together.

A proposer may give it all to one of them, and the gradient would then depend on their order. That
leaves a *tie*, which is a constraint at a limit with no multiplier. Where the limits conflict by
rounding, that rounding may decide the shares instead. Only such examples need this.
Both proposers use these functions, on NumPy's arrays or on JAX's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import TINY, WEAK
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify.check import Slacks
from jax_dqp._fast.linalg.ops import any_entry, only_if, where
from jax_dqp._fast.prepare.scaling import ScaledVectors

# The bits of `Ties.contact`.
AT_UPPER, AT_LOWER, HARD_ROW_OF_A = 1, 2, 4


class ActiveSet(NamedTuple):
    y: Any
    side: Any


class Ties(NamedTuple):
    """An entry for each constraint."""

    y: Any
    side: Any
    contact: Any  # Which limits it is at. It is zero throughout an example that is left alone.
    penalty: Any  # ρ, or None if all constraints are hard.


class Fingerprints(NamedTuple):
    marks: Any  # (examples, constraints, 2): two numbers that parallel rows have in common.
    factor: Any  # (examples, constraints): each row over the unit row that its parallels share.


def settled(
    settle: Callable[[Ties], ActiveSet],
    vectors: ScaledVectors,
    found: ActiveSet,
    slacks: Slacks,
    wanted: jax.Array,
    options: Options,
) -> ActiveSet:
    """`found`, after a proposer's `settle` if any `wanted` example has a tie or a conflict."""
    zero_slack = max(tolerances.parallel(options), WEAK) * slacks.floored_scale
    contact = where(jnp.abs(slacks.upper) <= zero_slack, AT_UPPER, 0)
    contact += where(jnp.abs(slacks.lower) <= zero_slack, AT_LOWER, 0)
    # A constraint with a multiplier is off its given limit only if a repair has moved that limit.
    in_conflict = slacks.distance > tolerances.CERTIFIED * slacks.floored_scale
    tied = any_entry((contact > 0) & ~vectors.hard_A & ((found.y == 0) | in_conflict)) & wanted

    def with_ties() -> ActiveSet:
        bits = where(tied, where(vectors.hard_A, HARD_ROW_OF_A, contact), 0).astype(np.int8)
        return settle(Ties(found.y, found.side, bits, vectors.penalty))

    return only_if(tied, with_ties, lambda: found)


def fingerprints(M: Any, row_norm: Any, column_scale: Any) -> Fingerprints:
    """Projections of the unit rows on two random vectors, which cost far less than all pairs.

    The second is taken in the caller's units. In ours, a costly variable's entries look like
    rounding. `row_norm` is (examples, constraints), and covers the bounds too.
    """
    xp, (count, m, n) = M.__array_namespace__(), M.shape
    probes, bounds = _probes(n), row_norm.shape[1] - m
    as_given = M / column_scale
    as_given = as_given / (abs(as_given).max(axis=2, keepdims=True) + TINY)
    ours = M @ probes[:, 0] / xp.maximum(row_norm[:, :m], 1.0)
    of_rows = xp.stack([ours, as_given @ probes[:, 1]], axis=2)
    marks = xp.concatenate([of_rows, xp.broadcast_to(probes[:bounds], (count, bounds, 2))], axis=1)
    sign = xp.copysign(1.0, marks[..., 0])  # A row and its negative are parallel.
    return Fingerprints(marks * sign[..., None], sign * xp.maximum(row_norm, 1.0))


@functools.lru_cache(maxsize=64)
def _probes(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, 2))


def parallel_sets(marks: Any, tolerance: float) -> Any:
    """For each constraint, a label from 0 up that its parallels share.

    Sorted by the first mark, parallels are neighbours, so memory grows only with the rows.
    """
    xp, each = marks.__array_namespace__(), np.arange(len(marks))[:, None]
    order = xp.argsort(marks[..., 0], axis=1)
    ordered = marks[each, order]
    differs = ~(abs(ordered[:, 1:] - ordered[:, :-1]) <= 2 * tolerance)
    begins_set = xp.concatenate(
        [xp.zeros((len(marks), 1), bool), differs[..., 0] | differs[..., 1]], axis=1
    )
    return begins_set.cumsum(axis=1)[each, xp.argsort(order, axis=1)]


def share_equally(ties: Ties, factor: Any, total: Callable[[Any], Any]) -> ActiveSet:
    """`total(values)` gives each constraint the sum over its parallels that are at a limit.

    A set's whole multiplier is Σ yᵢ·factorᵢ. If the set has rows of A, they take it all. Otherwise
    those members share it that are at the limit which its sign asks for, and the rest are dropped.
    """
    (y, side, contact, penalty), xp = ties, ties.y.__array_namespace__()
    in_A = contact >= HARD_ROW_OF_A
    whole, has_A = total(y * factor), total(in_A * 1.0) > 0
    needed_limit = xp.where(whole * factor > 0, AT_UPPER, AT_LOWER)
    sharing = xp.where(has_A, in_A, contact & needed_limit > 0)
    shares = sharing * whole / (xp.maximum(total(sharing * 1.0), 1) * factor)
    changed = (has_A | (whole != 0)) & (contact > 0)
    if penalty is not None:  # Soft rows with unequal penalties may have no room for equal shares.
        changed &= total((abs(shares) > penalty) * 1.0) == 0
    sides = (xp.where(shares < 0, -1, 1) * sharing).astype(side.dtype)
    return ActiveSet(xp.where(changed, shares, y), xp.where(changed, sides, side))
