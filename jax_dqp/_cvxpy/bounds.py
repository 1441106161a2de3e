"""Finds the rows of a model that can be passed to `solve_qp` as `lb` and `ub`.

CVXPY writes every limit as a row of Gz ≤ h, but a solver handles a bound on a variable more cheaply
than a row. `program.py` calls `fix_epigraphs`, which uncovers the bounds that CVXPY wrote through
an auxiliary variable, and then `find_bounds`. Both take `removable`, a mask of the rows that may
cease to be rows.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import Coefficients, Model, constant_or_zero, is_zero, scale, scatter

UPPER, LOWER = 1, -1  # The side of a bound, as the sign of g in the row g·z[j] ≤ h.


class Bounds(NamedTuple):
    """Bounds of one side: `row[k]` says that `limit[k]` bounds `variable[k]`."""

    row: Array
    variable: Array
    limit: Coefficients


class FixedEpigraphs(NamedTuple):
    """A model that keeps its numbering, and the rows and variables that it no longer uses."""

    model: Model
    rows: Array
    variables: Array


def find_bounds(model: Model, removable: Array, side: int) -> Bounds:
    """The removable rows g·z[j] ≤ h in which g is a constant of the sign `side`.

    The limit is h/g. If a variable has several such rows, only the first becomes its bound.
    """
    G = model.G
    has_one_entry = np.bincount(G.row, minlength=len(removable)) == 1
    is_candidate = has_one_entry & removable & ~model.is_equality
    candidates = G.where(is_candidate[G.row])
    g = constant_or_zero(candidates.values)
    on_side = np.flatnonzero(side * g > 0)
    variable, first = np.unique(candidates.column[on_side], return_index=True)
    chosen = on_side[first]
    row = candidates.row[chosen]
    return Bounds(row, variable, scale(model.h[row], 1 / g[chosen]))


def fix_epigraphs(model: Model, removable: Array) -> FixedEpigraphs:
    """Replaces an epigraph variable by its bound, wherever that changes no other variable.

    CVXPY writes |u| ≤ c as ±u ≤ t and t ≤ c. Then t is not unique, and the limits on u are not
    bounds. But an auxiliary variable that is not in the objective, and that only loosens its other
    rows as it moves towards its bound, may as well sit at that bound. That leaves ±u ≤ c.
    """
    n, rows, variables = len(model.is_auxiliary), [np.zeros(0, int)], [np.zeros(0, int)]
    has_no_cost = is_zero(model.q) & (np.bincount(model.P.row, minlength=n) == 0)
    for side in (UPPER, LOWER):
        G, bounds = model.G, find_bounds(model, removable, side)
        loosens = (side * constant_or_zero(G.values) < 0) & ~model.is_equality[G.row]
        only_its_bound_resists = np.bincount(G.column[~loosens], minlength=n) == 1
        is_fixed = (model.is_auxiliary & has_no_cost & only_its_bound_resists)[bounds.variable]
        if not is_fixed.any():
            continue
        # With t at its limit, each term g·t of another row moves to the right-hand side.
        limit = scatter(bounds.limit[is_fixed], bounds.variable[is_fixed], n)
        in_fixed_column = np.isin(G.column, bounds.variable[is_fixed])
        moved = G.where(in_fixed_column & loosens)
        shift = scale(limit[moved.column], -constant_or_zero(moved.values))
        h = model.h + scatter(shift, moved.row, len(removable))
        model = model._replace(G=G.where(~in_fixed_column), h=h)
        rows.append(bounds.row[is_fixed])
        variables.append(bounds.variable[is_fixed])
    return FixedEpigraphs(model, np.concatenate(rows), np.concatenate(variables))
