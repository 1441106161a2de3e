"""Finds the parameters that weigh an atom such as `abs`, and how large each must be to count.

CVXPY writes w·|x| as w·t with ±x ≤ t. Only the cost w·t holds t down to |x|. At w = 0 any larger t
is as good, so the QP no longer shows what raising w would do, and the same holds for a w that is
lost in the rounding of the other costs. We call such a weight *lost*. `one_sided.py` takes its
derivative from a second QP, in which it has the least value that a solver can still see.

That value is a fraction of the other forces on x. `least_weights` estimates those from the
magnitudes of the coefficients, so that it does not depend on the problem's units.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import NO_LIMIT, Array
from jax_dqp._cvxpy.affine import Addend, AffineMap, add_at, affine_map, evaluate, take
from jax_dqp._cvxpy.model import Coefficients, Entries, Model, scale, scatter

# The share of all forces that a lost weight is given, by the bytes of the floating type. The error
# of its derivative is in proportion. On a small lasso, every solver finds the active set down to a
# share of about 1e-11 in float64 and 1e-8 in float32. The rest is a margin for the estimate.
_LEAST_SHARE = {8: 1e-8, 4: 1e-6}


class _Magnitudes(NamedTuple):
    """A sparse matrix whose values bound those of the model, given |θ|."""

    row: Array
    column: Array
    values: AffineMap


class Weights(NamedTuple):
    """Which of θ's entries are weights, and the magnitudes from which `least_weights` works."""

    # For each parameter that has weights: their declared sign, and 0 for its other entries.
    signs: dict[int, Array]
    is_users: Array  # Marks the user's variables among the model's.
    # An auxiliary variable is about as large as the rows that define it from earlier ones: each
    # step is a matrix, and `offsets` are those rows' constant parts.
    steps: list[_Magnitudes]
    offsets: AffineMap
    P: _Magnitudes
    q: AffineMap
    constraints: _Magnitudes  # The user's rows that hold an atom, numbered from zero.


def find_weights(model: Model, starts: Array) -> Weights | None:
    """The model's weights, or None if it has none. `starts` is as for `affine_map`."""
    G, P = model.G, model.P
    is_added = np.ones(len(model.is_equality), bool)
    for constraint in model.user_constraints.values():
        is_added[constraint.rows] = False
    in_atom = _atoms_variables(model, is_added)
    has_atom = np.bincount(G.row[in_atom[G.column]], minlength=len(is_added)) > 0

    # DCP allows a factor before an atom only if its sign is declared. A factor inside one, as in
    # |w·x|, counts if it can make the whole argument vanish.
    declared = [x.signs[0] if len(x.signs) == 1 else 0 for x in model.parameters]
    sign = np.repeat([*declared, 0], np.diff(starts, append=starts[-1] + 1))
    unsigned = (sign == 0).astype(float)
    stays = abs(model.h) @ unsigned > 0
    stays[G.row[~in_atom[G.column] & (abs(G.values) @ unsigned > 0)]] = True
    weighted = in_atom[G.column] | (has_atom & is_added & ~stays)[G.row]
    is_weight = np.zeros(len(sign), bool)
    for coefficients in (model.q[in_atom], P.values[in_atom[P.row]], G.values[weighted]):
        is_weight[coefficients.indices] = True
    signs = {i: x for i, x in enumerate(np.split(sign * is_weight, starts[1:])) if x.any()}
    if not signs:
        return None

    def magnitudes(matrix: Entries) -> _Magnitudes:
        return _Magnitudes(matrix.row, matrix.column, affine_map(abs(matrix.values), starts))

    steps, offsets = _definitions(model, is_added)
    rows = G.where((has_atom & ~is_added)[G.row])
    return Weights(
        signs=signs,
        is_users=~model.is_auxiliary,
        steps=[magnitudes(step) for step in steps],
        offsets=affine_map(offsets, starts),
        P=magnitudes(P),
        q=affine_map(abs(model.q), starts),
        constraints=magnitudes(rows._replace(row=np.unique(rows.row, return_inverse=True)[1])),
    )


def _atoms_variables(model: Model, is_added: Array) -> Array:
    """Marks the auxiliary variables that CVXPY's inequalities bound, and those tied to them."""
    G = model.G.where(is_added[model.G.row] & model.is_auxiliary[model.G.column])
    n, size = len(model.is_auxiliary), len(model.is_auxiliary) + len(is_added)
    graph = sp.coo_array((np.ones(len(G.row)), (G.column, n + G.row)), (size, size))
    component = connected_components(graph, directed=False)[1][:n]
    return np.isin(component, component[G.column[~model.is_equality[G.row]]])


def _definitions(model: Model, is_added: Array) -> tuple[list[Entries], Coefficients]:
    """`Weights.steps` and `offsets`, by a search that starts from the user's variables.

    A variable takes the mean over its rows. Its own coefficient in them is ±1.
    """
    G, n = model.G.where(is_added[model.G.row]), len(model.is_auxiliary)
    is_known, offsets = ~model.is_auxiliary, sp.csr_array(model.q.shape)
    steps: list[Entries] = []
    while True:
        known = G.where(is_known[G.column])
        new = G.where(~is_known[G.column] & np.isin(G.row, known.row))
        if not len(new.row):
            return steps, offsets
        share = 1 / np.bincount(new.column)[new.column]
        offsets += scatter(scale(abs(model.h[new.row]), share), new.column, n)
        # Every pair of a new variable and a known entry in one of its rows.
        own_rows = sp.csr_array((share, (new.column, new.row)), (n, len(is_added)))
        pairs = own_rows.tocsc()[:, known.row].tocoo()
        values = scale(abs(known.values[pairs.col]), pairs.data)
        steps.append(Entries(pairs.row, known.column[pairs.col], values))
        is_known[new.column] = True


def least_weights(weights: Weights, entries: Sequence[Any], size: Any) -> dict[int, jax.Array]:
    """The magnitude below which each weight is lost, if the user's variables have about this size.

    The result has the keys of `weights.signs`, and no derivative.
    """
    entries = [_bounded(abs(jax.lax.stop_gradient(x))) for x in entries]
    dtype, n = entries[0].dtype, len(weights.is_users)

    def forces(own: dict[int, jax.Array]) -> jax.Array:
        """How fast the objective, and each row that holds an atom, changes with the variables."""
        moved = [own.get(i, x) for i, x in enumerate(entries)]

        def vector(function: AffineMap) -> jax.Array:
            return jnp.asarray(evaluate(function, moved, dtype))

        def product(matrix: _Magnitudes, x: jax.Array, height: int = n) -> jax.Array:
            terms = vector(matrix.values) * take(x, matrix.column)
            return add_at(np.zeros(height, dtype), [Addend(matrix.row, terms)])

        speed = jnp.asarray(weights.is_users, dtype)
        extent = size * speed + _bounded(vector(weights.offsets))
        for step in weights.steps:
            speed, extent = speed + product(step, speed), extent + product(step, extent)
        on_objective = jnp.sum(speed * (vector(weights.q) + product(weights.P, extent)))
        rows = weights.constraints
        return jnp.append(product(rows, speed, rows.row.max(initial=-1) + 1), on_objective)

    given = {i: entries[i] for i in weights.signs}
    present = forces(given)
    # A weight may multiply another, so its effect is measured where none is zero.
    raised, pull_back = jax.vjp(forces, {i: jnp.where(x > 0, x, 1) for i, x in given.items()})
    # Where only lost weights act, there is nothing to compare them with, and any value will do.
    reference = jnp.where(present > 0, present, raised)
    [effects] = pull_back(1 / jnp.where(reference > 0, reference, 1))
    share = _LEAST_SHARE[dtype.itemsize]
    return {
        i: share / jnp.where(effect > 0, effect * int(np.count_nonzero(weights.signs[i])), 1)
        for i, effect in effects.items()
    }


def _bounded(magnitudes: jax.Array) -> jax.Array:
    """With zero for NaN and for an infinite limit, which say nothing about the problem's units."""
    return jnp.where(magnitudes < NO_LIMIT, magnitudes, 0)
