"""Decides whether a problem's matrices are dense or sparse, and makes them with their vectors."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

from jax_dqp._assemble import unfolded
from jax_dqp._core.plan import DEVICE
from jax_dqp._core.problem import FILLED
from jax_dqp._crossing.float64 import float64_enabled, in_float64
from jax_dqp._crossing.types import Axes, Either
from jax_dqp._fast.tolerances import LARGE
from jax_dqp._functions import matrices
from jax_dqp._functions.copies import no_copies
from jax_dqp._functions.dependence import TooDense
from jax_dqp._functions.function import Function
from jax_dqp._functions.known import known_data
from jax_dqp._functions.matrices import Affine, Recipe
from jax_dqp._functions.program import evaluate
from jax_dqp._options import DENSE_LIMIT

# The most entries of a sparse matrix. Finding its pattern takes about 50 bytes for each.
SPARSE_LIMIT = 50_000_000

_NAMES = ("P", "q"), ("A", "b"), ("C", "d")
_FILLED_IN = (
    "many of its results each involve many variables, as in the square of a long sum, a `cumsum` "
    "or a rollout. Give such a sum or state a variable of its own, and tie it by an equality"
)


def expansions(
    f: Function, g: Function, h: Function, solver: object, axes: Axes
) -> dict[str, jax.Array | BCOO]:
    """P and q, and those of A, b, C and d that have rows, by name.

    `axes` are those of a `shard_map` along which they vary.
    """
    n = f.program.size
    entries = n * (n + g.program.rows + h.program.rows)
    fits, on_device = entries <= DENSE_LIMIT, isinstance(solver, str) and solver == DEVICE
    if on_device and not fits:
        raise ValueError(
            f"solver='device' needs dense matrices, and these would have {entries:,} entries, "
            f"where the limit is {DENSE_LIMIT:,}. Use 'auto'."
        )
    # Up to `LARGE` variables, the fast path is quicker whatever the pattern.
    is_dense = fits and (n <= LARGE or on_device)
    given = {names: x for names, x in zip(_NAMES, (f, g, h), strict=True) if x.program.rows}
    planned = [
        (x, None) if is_dense and _is_cheap(x) else _planned(x, entries) for x in given.values()
    ]
    is_dense |= fits and sum(_entries(*pair) for pair in planned) > FILLED * entries
    arrays = {}
    for (matrix, vector), (function, recipe) in zip(given, planned, strict=True):
        arrays[matrix] = _matrix(function, recipe, is_dense, axes)
        arrays[vector] = in_float64(
            partial(_vector, function, axes), function.data, function.has_nan
        )
    return arrays


def _affine(function: Function) -> Affine:
    return Affine(function.program, function.name == "objective", no_copies(function.program))


def _shape(function: Function) -> tuple[int, int]:
    n = function.program.size
    return n if function.name == "objective" else function.program.rows, n


def _is_cheap(function: Function) -> bool:
    """Whether a product for each row or column takes one step, which no pattern would shorten."""
    return min(_shape(function)) * function.program.width <= matrices.STEP_ENTRIES


def _planned(function: Function, dense_entries: int) -> tuple[Function, Recipe | None]:
    """The recipe, or None for a dense matrix, and the function with the data that it rests on."""
    known = known_data(function.program, function.closed_over)
    # Computed again, an index such as floor(t / step) could be rounded the other way.
    data = [x if value is None else value for x, value in zip(function.data, known, strict=True)]
    fits = dense_entries <= DENSE_LIMIT
    try:
        with float64_enabled():
            recipe = matrices.recipe_for(
                _affine(function), data, known, DENSE_LIMIT if fits else SPARSE_LIMIT
            )
    except TooDense as error:
        if fits:
            return function, None
        raise ValueError(
            f"The matrix of the {function.name} is not sparse: {(*error.args, _FILLED_IN)[0]}. "
            f"A sparse matrix may have {SPARSE_LIMIT:,} entries. Dense ones would have "
            f"{dense_entries:,}, where the limit is {DENSE_LIMIT:,}."
        ) from None
    return function._replace(data=data), recipe


def _entries(function: Function, recipe: Recipe | None) -> int:
    rows, n = _shape(function)
    return rows * n if recipe is None else len(recipe.indices) * (1 + recipe.affine.is_gradient)


def _matrix(
    function: Function, recipe: Recipe | None, is_dense: bool, axes: Axes
) -> jax.Array | BCOO:
    """Each matrix is a call of its own, so that under `vmap` it stays shared if its data are."""
    shape = _shape(function)
    if recipe is None or (is_dense and 2 * recipe.products > min(shape)):
        return in_float64(lambda data: matrices.dense(_affine(function), data, axes), function.data)

    def written_out(data: list[Either]) -> jax.Array:
        values, indices = matrices.stored_values(recipe, data, axes), jnp.asarray(recipe.indices)
        matrix = BCOO((values, unfolded(indices)), shape=shape).todense()
        return (matrix + matrix.T) / 2 if recipe.affine.is_gradient else matrix

    if is_dense:
        return in_float64(written_out, function.data)
    values = in_float64(lambda data: matrices.stored_values(recipe, data, axes), function.data)
    with float64_enabled(), jax.transfer_guard("allow"):
        return BCOO((values, jnp.asarray(recipe.indices)), shape=shape)


def _vector(
    function: Function, axes: Axes, data: list[Either], has_nan: Either | bool
) -> jax.Array:
    """q, b or d. It is NaN if the function closes over one, or if the objective is NaN at zero."""
    vector = matrices.constant_of(_affine(function), data, axes)
    if function.name != "objective":
        return jnp.where(has_nan, jnp.nan, -vector)
    value = evaluate(function.program, jax.lax.stop_gradient(data), jnp.zeros_like(vector))
    return jnp.where(has_nan | jnp.isnan(value[0]), jnp.nan, vector)
