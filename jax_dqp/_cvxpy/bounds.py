"""Finds the rows that are bounds, and removes the epigraph variables that hide some."""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import Coefficients, Model, constants, is_zero, placed, scaled


class Bounds(NamedTuple):
    """At most one for each variable."""

    row: Array
    variable: Array
    limit: Coefficients


def find_bounds(model: Model, removable: Array, side: int) -> Bounds:
    """Upper bounds for `side` 1, and lower ones for -1, among the removable rows."""
    G = model.G
    alone = np.bincount(G.row, minlength=len(removable)) == 1
    single = G.where((alone & removable & ~model.is_equality)[G.row])
    factor = constants(single.values)
    facing = np.flatnonzero(side * factor > 0)
    variable, first = np.unique(single.column[facing], return_index=True)
    row = single.row[facing[first]]
    return Bounds(row, variable, scaled(model.h[row], 1 / factor[facing[first]]))


def fix_epigraphs(model: Model, removable: Array) -> tuple[Model, Array, Array]:
    """The model without them, and the rows and the variables that it no longer uses.

    CVXPY writes |u| ≤ c as ±u ≤ t ≤ c, where t is not unique. An added variable that costs
    nothing, and only loosens the other rows on its way to its bound, may as well sit there.
    """
    n, rows, variables = len(model.is_auxiliary), [np.zeros(0, int)], [np.zeros(0, int)]
    is_free = model.is_auxiliary & is_zero(model.q) & (np.bincount(model.P.row, minlength=n) == 0)
    for side in (1, -1):
        G, bounds = model.G, find_bounds(model, removable, side)
        loosens = (side * constants(G.values) < 0) & ~model.is_equality[G.row]
        only_its_bound_resists = np.bincount(G.column[~loosens], minlength=n) == 1
        fixed = (is_free & only_its_bound_resists)[bounds.variable]
        if not fixed.any():
            continue
        value = placed(bounds.limit[fixed], bounds.variable[fixed], n)
        moves = np.isin(G.column, bounds.variable[fixed])
        moved = G.where(moves & loosens)
        shift = scaled(value[moved.column], -constants(moved.values))
        model = model._replace(
            G=G.where(~moves), h=model.h + placed(shift, moved.row, len(removable))
        )
        rows.append(bounds.row[fixed])
        variables.append(bounds.variable[fixed])
    return model, np.concatenate(rows), np.concatenate(variables)
