"""Finds a z that has run along a direction which only rounding sees, and draws it back.

A network with no reference node has a direction v, all potentials rising together, with Pv = 0,
q'v = 0 and Mv = 0 for the rows M of A and C. Rounded, Mv is about 1e-7 of |M||v|, so a step of 1e7
along v moves the rows by as much as their limits. The given problem's solution then lies out
there, and passes any check relative to |M||z|. This is the third case of `rounding.py`.

Everything here runs on the host, and gives the same result in any units of the rows and variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array, Operator
from jax_dqp._core.rounding import FLOAT64_ROUNDING, SUSPECT, SWAMPED
from jax_dqp._core.tolerances import WEAK

# The proximal steps that may be taken. One finds the multipliers' size, one stops z, and one
# removes the bias of that. A z that needs more has a real reason to be large.
_PROXIMAL_STEPS = 4


class QP(NamedTuple):
    """min ½z'Pz + q'z with lower ≤ (Mz, z) ≤ upper. The limits may end after the rows of M."""

    P: Operator
    q: Array
    M: Operator
    lower: Array
    upper: Array


class Runaway(NamedTuple):
    """An entry for each variable. The first two are zero for one that has not run away."""

    natural_size: Array  # At this size, its terms would not cancel.
    cancellation: Array  # The fraction of their terms that is left in its group's rows.
    group: Array  # A label that linked variables share.


def find_runaway(qp: QP, z: Array, rounding: float) -> Runaway | None:
    """The variables that are large for no reason in the data, and whose rounding swamps a row.

    Two variables are linked if both have a significant term in one row of M or P. A linked group
    has a reason for its size if shrinking it would break a limit, or change the objective.
    """
    if rounding <= FLOAT64_ROUNDING:  # Solvers take so slight a tilt for none.
        return None
    # A sum has cancelled if it is below this fraction of its terms. The cap is for half precision.
    cancelled = min(rounding / SUSPECT, SWAMPED)
    n, m = len(z), qp.M.shape[0]
    rows, columns, values = _entries(qp.M, qp.P)
    terms = values * z[columns]
    scale = np.bincount(rows, np.abs(terms), m + n)
    significant = np.abs(terms) > cancelled * scale[rows]
    rows, columns = rows[significant], columns[significant]
    # The fraction of each row's significant terms that is left in their sum.
    left = np.abs(np.bincount(rows, terms[significant], m + n)) / (scale + (scale == 0))
    at_risk = (left > WEAK) & (left <= cancelled)
    if not at_risk[:m].any():
        return None

    # The graph's nodes are the rows of M, the rows of P, and the variables.
    links = sp.coo_array((np.ones(len(rows)), (rows, m + n + columns)), shape=(m + 2 * n,) * 2)
    count, label = connected_components(links, directed=False)
    of_row, of_variable = label[: m + n], label[m + n :]
    least_value = np.maximum(qp.lower, -qp.upper)  # Positive for limits that exclude zero.
    on_bounds = least_value[m:] if len(least_value) > m else 0.0
    reasons = [
        least_value[:m] > cancelled * scale[:m],
        left[m:] > cancelled,
        on_bounds > cancelled * np.abs(z),
    ]
    has_reason = np.bincount(label, np.concatenate(reasons), count) > 0
    slope, slope_scale = (np.bincount(of_variable, x, count) for x in (qp.q * z, np.abs(qp.q * z)))
    has_reason |= np.abs(slope) > cancelled * slope_scale
    away = ~has_reason & (np.bincount(of_row[:m], at_risk[:m], count) > 0)
    if not away.any():
        return None
    shrink = np.zeros(count)
    np.maximum.at(shrink, of_row, left * at_risk)
    cancellation = (shrink * away)[of_variable]
    return Runaway(np.abs(z) * cancellation, cancellation, of_variable)


def _entries(M: Operator, P: Operator) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries of M above P."""
    if sp.issparse(M):
        both = sp.vstack([M, P], format="coo")
        return both.row, both.col, both.data
    both = np.concatenate([M, P])
    rows, columns = np.nonzero(both)
    return rows, columns, both[rows, columns]


def draw_back(
    qp: QP,
    runaway: Runaway,
    solve: Callable[[Array, Array], tuple[Array, Array] | None],
    objective_unit: float,
    rounding: float,
) -> bool:
    """Proximal steps from zero, until they stop at a solution of the given problem to rounding.

    `solve(ridge, centre)` minimises the objective plus ½ Σ ridgeⱼ (zⱼ - centreⱼ)², and gives z and
    the multipliers, or None. Its last result is the answer if this returns True.

    At the natural size, the ridge's gradient is the rounding in the dual residual. So it outweighs
    the slope that rounding gave the direction, and no real one.
    """
    size, centre = runaway.natural_size, np.zeros(len(qp.q))
    for _ in range(_PROXIMAL_STEPS):
        drawn = size > 0
        ridge = drawn * rounding * objective_unit / np.where(drawn, drawn.sum() * size**2, 1.0)
        point = solve(ridge, centre)
        if point is None:
            return False
        z, y = point
        dual_scale = abs(qp.P) @ size + np.abs(qp.q) + abs(qp.M).T @ np.abs(y[: qp.M.shape[0]])
        objective_unit = max(objective_unit, dual_scale @ size)
        still_away = find_runaway(qp, z, rounding)
        if still_away is not None:
            size = np.where(drawn, size, still_away.natural_size)
        elif np.abs(ridge * (z - centre)) @ size <= rounding * objective_unit:
            return True
        else:
            centre = z
    return False
