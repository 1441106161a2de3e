"""Polishes, on the host, the points from DAQP that failed the check, or may be far from exact.

It solves the reduced KKT system of the point's active set by a dense LU, changes the constraints
whose side that shows to be wrong, and repeats. `certify/active_set.py` has the rules for that.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import lapack

from jax_dqp._core import runaway
from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, has_cholesky_factor
from jax_dqp._core.rounding import FLOAT64_ROUNDING, SUSPECT
from jax_dqp._core.runtime.threads import blas_setting
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import active_set, check, degeneracy
from jax_dqp._fast.certify.active_set import ConstraintLimits
from jax_dqp._fast.daqp import faces
from jax_dqp._fast.daqp.host import example, with_bounds
from jax_dqp._fast.linalg import equalities, least_squares
from jax_dqp._fast.prepare.scaling import PrimalDual
from jax_dqp._fast.tolerances import CLEAR_RANK, ROUNDED_SLOPE, ZERO

_MOST_ROUNDS = 8  # More would cost as much as the general path, which takes what is left.
# It is far above rounding, so dependent rows and flat directions stay where they started.
_REGULARISATION = 1e-12
# The least refinements remove δ from any eigenvalue that the check can see. More follow while each
# halves the step, and at that rate the most gain nine digits.
_LEAST_REFINEMENTS, _MOST_REFINEMENTS = 3, 30


class Unpolished(NamedTuple):
    """A stack, with the shapes of `prepare/scaling.py`."""

    P: Any
    M: Any
    column_scale: Any
    q: Any
    limits: ConstraintLimits
    start: PrimalDual
    side: Any
    wanted: Any
    checked: PrimalDual  # The start as the check saw it.
    only_misses: Any  # It passed, but misses some rows by more than a stable solve would.


class Polished(NamedTuple):
    """Only the wanted examples' points are written."""

    point: PrimalDual  # z is NaN if rounding may have put it there. The general path repairs that.
    conflict: Any  # By how much each constraint is left violated, since rounding makes it conflict.
    dependent: Any  # Some active rows differ by no more than the rounding of their type.
    needless: Any  # The checked point stands, and no other is written.


def polish(options: Options, stack: Unpolished, polished: Polished) -> None:
    polished.conflict[...], polished.dependent[...], polished.needless[...] = 0.0, False, False
    if not stack.wanted.any():
        return
    with blas_setting(len(stack.wanted), options):
        for i in np.flatnonzero(stack.wanted).tolist():
            P, M = example(stack.P, i), example(stack.M, i)
            vectors = stack._replace(P=None, M=None)
            own = jax.tree.map(lambda x, i=i: example(x, i)[0], vectors)
            G = with_bounds(M, options.layout.constraints)
            if own.only_misses[0] and not _hides_an_error(G, own, own.checked, options):
                polished.needless[i] = True
                continue
            (z, y), polished.conflict[i, 0] = _corrected(P, G, own, options)
            qp = runaway.QP(P, own.q, M, own.limits.lower, own.limits.upper)
            point = PrimalDual(z, y)
            doubtful = (
                _is_set_by_rounding_in_P(P, G, own.limits, point, options)
                or _hides_an_error(G, own, point, options)
                or runaway.find_runaway(qp, z, options.rounding) is not None
            )
            polished.point.z[i, 0], polished.point.y[i, 0] = np.nan if doubtful else z, y
            if options.rounding > FLOAT64_ROUNDING and not doubtful:
                polished.dependent[i] = _are_dependent(G[_is_active(own.limits, y)], own, options)


def _is_active(limits: ConstraintLimits, y: Array) -> Array:
    """Marks the constraints that have a multiplier, but not the soft rows that are violated."""
    return np.abs(active_set.sides_of_multipliers(limits, y, np.array(False))) == 1


def _are_dependent(rows: Array, own: Unpolished, options: Options) -> bool:
    if not len(rows):
        return False
    rank = least_squares.row_space(options, rows[None], own.column_scale).independent.sum()
    return bool(rank < len(rows))


def _is_set_by_rounding_in_P(
    P: Array, G: Array, limits: ConstraintLimits, point: PrimalDual, options: Options
) -> bool:
    """Whether z is far along a direction that the strongly active constraints leave free.

    The reduced system stops z there on any curvature, also one that is only rounding. If that is
    negative, z is even a maximum.
    """
    flat, Pz_scale = tolerances.flat_curvature(options), np.abs(P) @ np.abs(point.z)
    size = np.abs(point.z).max()
    far = options.curvature_rounding * Pz_scale.max() > SUSPECT
    if not far and flat * size <= ROUNDED_SLOPE:
        return False
    strong = degeneracy.strongly_active(limits, point.y, Pz_scale, np.abs(G).dot, flat)
    curvature = faces.curvature_along(P, G[strong], flat)
    if not far:  # Any curvature will do but a negative one that balances a real slope.
        curvature += (flat + ROUNDED_SLOPE / size) * np.eye(len(P))
    return not (np.isfinite(size) and has_cholesky_factor(curvature))


def _hides_an_error(G: Array, own: Unpolished, point: PrimalDual, options: Options) -> bool:
    """Whether z misses some rows, and their rank is so unclear that it may be far from them."""
    z, y = point
    missed = active_set.is_missed(own.limits, y, G @ z, np.abs(G) @ np.abs(z), np.abs(z).max())
    if not missed.any():
        return False
    rows = G[None, missed | _is_active(own.limits, y)]
    if has_cholesky_factor(equalities.gram_less_margin(rows, np.ones(rows.shape[:2], bool))):
        return False
    _, independent, sigma = least_squares.row_space(options, rows, own.column_scale)
    return bool((sigma[independent] < CLEAR_RANK).any())


def _corrected(P: Array, G: Array, own: Unpolished, options: Options) -> tuple[PrimalDual, Array]:
    """One example's point, and the violations that it keeps.

    DAQP's active rows are independent. If the rows that their solution violates turn out to depend
    on them, and to conflict with them only by rounding, that solution stands.
    """
    (z, y), side, limits, n, abs_G = own.start, own.side, own.limits, len(P), np.abs(G)
    before = None
    for _ in range(_MOST_ROUNDS):
        active = np.flatnonzero(np.abs(side) == 1)
        y = active_set.multipliers_for(limits, side, y)
        previous = np.concatenate([z, y[active]])
        y[active] = 0.0  # What is left are the violated rows' penalties, which join q.
        targets = np.where(side > 0, limits.upper, limits.lower)[active]
        x = _solve_reduced(P, G[active], np.concatenate([-own.q - y @ G, targets]), previous)
        z, y[active] = x[:n], x[n:]
        values, scale = G @ z, abs_G @ np.abs(z)
        residual = values[active] - targets
        conflicts = np.abs(residual).max(initial=0.0) > ZERO * scale.max(initial=0.0)
        if (
            before is not None
            and conflicts
            and check.is_rounding_conflict(residual, scale[active], options)
        ):
            return before
        margin = active_set.margins(limits, side, y, values)
        # Where a true multiplier is zero, rounding decides the sign. Releasing that row would let
        # slight curvature carry z across it, and the rounds would cycle.
        dual_scale = np.abs(P) @ np.abs(z) + np.abs(own.q) + np.abs(y) @ abs_G + ZERO
        noise = degeneracy.multiplier_for(abs_G.dot, ZERO * dual_scale) * (np.abs(side) == 1)
        wrong = active_set.is_wrong(side, margin + noise, scale)
        found = (
            PrimalDual(z, active_set.with_allowed_signs(limits, side, y)),
            np.where(wrong, -margin, 0.0),
        )
        if not wrong.any():
            return found
        slight = (side == 0) & (
            -margin <= tolerances.parallel(options) * scale[active].max(initial=0.0)
        )
        before = found if slight[wrong].all() else None
        side = np.where(wrong, active_set.next_sides(limits, side, y, values), side)
    return found[0], np.zeros(len(y))


def _solve_reduced(P: Array, rows: Array, rhs: Array, x: Array) -> Array:
    """The solution of [[P, rows'], [rows, 0]] x = rhs that is nearest the given x."""
    n, size = len(P), len(x)
    K = np.zeros((size, size))
    K[:n, :n], K[n:, :n], K[:n, n:] = P, rows, rows.T
    regularised = K.copy()
    diagonal = regularised.ravel()[:: size + 1]
    diagonal[:n] += _REGULARISATION
    diagonal[n:] -= _REGULARISATION
    factors, pivots, _ = lapack.dgetrf(regularised.T, overwrite_a=True)
    last = np.inf
    for count in range(1, _MOST_REFINEMENTS + 1):
        step = lapack.dgetrs(factors, pivots, rhs - K @ x)[0]
        x, length = x + step, np.abs(step).max()
        if count >= _LEAST_REFINEMENTS and not ZERO * np.abs(x).max() < length < last / 2:
            break
        last = length
    return x
