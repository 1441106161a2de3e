"""The matrix of a function: a Hessian for the objective, and a Jacobian for constraints.

A dense one comes from a product with each unit vector. A sparse one comes from the few products
that its pattern calls for, as a `Recipe` lists them. Either way the products are taken a few at a
time, so that their memory is bounded, and JAX differentiates them like any other code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._assemble import unfolded
from jax_dqp._core.problem import Array
from jax_dqp._crossing.sharding import vary
from jax_dqp._crossing.types import Axes, Either
from jax_dqp._functions import colouring
from jax_dqp._functions.colouring import Reading
from jax_dqp._functions.copies import Copies, copies_in, evaluate_with, no_copies
from jax_dqp._functions.dependence import TooDense
from jax_dqp._functions.pattern import jacobian_pattern
from jax_dqp._functions.program import Program

# The entries of the largest array in one step of products. They take 32 MB.
STEP_ENTRIES = 2**22
# Copies that need no more products than this are used without trying the variables themselves.
_FEW_PRODUCTS = 8


@dataclass(frozen=True)
class Affine:
    """The function whose Jacobian is wanted: the constraints, or the objective's gradient."""

    program: Program
    is_gradient: bool
    copies: Copies

    def __call__(self, data: Sequence[Either], z: jax.Array) -> jax.Array:
        function = partial(evaluate_with, self.program, self.copies, data)
        return jax.grad(lambda z: function(z)[0])(z) if self.is_gradient else function(z)


class Recipe(NamedTuple):
    """How the stored values of a sparse matrix are made."""

    affine: Affine
    readings: tuple[Reading, ...]  # From the Jacobian, and then perhaps from its transpose.
    places: Array  # For each entry that is read, the stored value that it is added to.
    indices: Array  # (stored values, 2). Of a Hessian, only the upper triangle.

    @property
    def products(self) -> int:
        return sum(reading.products for reading in self.readings)


def recipe_for(
    affine: Affine, data: Sequence[Either], known: Sequence[Array | None], limit: int
) -> Recipe:
    """Raises `TooDense` if a pattern on the way would have more than `limit` entries."""
    copies = copies_in(affine.program, known) if affine.is_gradient else affine.copies
    recipes, failure = [], TooDense()
    for own in [copies] * bool(copies.gathered) + [no_copies(affine.program)]:
        try:
            recipes.append(_recipe(replace(affine, copies=own), data, known, limit))
        except TooDense as error:
            failure = error
        if recipes and recipes[0].products <= _FEW_PRODUCTS:
            break
    if not recipes:
        raise failure
    return min(recipes, key=_work)


def _work(recipe: Recipe) -> int:
    return recipe.products * recipe.affine.program.width + len(recipe.places)


def _recipe(
    affine: Affine, data: Sequence[Either], known: Sequence[Array | None], limit: int
) -> Recipe:
    originals, n = affine.copies.originals, affine.program.size
    pattern = jacobian_pattern(affine, data, known, len(originals), limit)
    if affine.is_gradient:
        readings: tuple[Reading, ...] = (colouring.of_hessian(pattern),)
        rows, columns = np.sort([originals[x] for x in readings[0][:2]], axis=0)
    else:
        readings = forward, backward = colouring.of_jacobian(pattern)
        rows, columns = np.r_[forward.rows, backward.columns], np.r_[forward.columns, backward.rows]
    # A copy of no variable gives a negative row, and so a place of -1.
    keys, places = np.unique(
        np.append(np.maximum(rows * np.int64(n) + columns, -1), -1), return_inverse=True
    )
    indices = np.stack(np.divmod(keys[1:], n), axis=1).astype(np.int32)
    return Recipe(affine, readings, (places[:-1] - 1).astype(np.int32), indices)


def constant_of(affine: Affine, data: Sequence[Either], axes: Axes) -> jax.Array:
    """The function's value at zero. `axes` are those of a `shard_map` along which it varies."""
    return affine(data, _origin(affine, axes))


def dense(affine: Affine, data: Sequence[Either], axes: Axes) -> jax.Array:
    origin = _origin(affine, axes)
    rows = len(origin) if affine.is_gradient else affine.program.rows
    transposed = rows < len(origin)
    count, product = min(rows, len(origin)), _product(affine, data, axes, transposed)

    def line(index: jax.Array) -> jax.Array:
        return product(jnp.arange(count, dtype=np.int32) == index)

    indices, step = jnp.arange(count, dtype=np.int32), max(1, STEP_ENTRIES // affine.program.width)
    if count <= step:
        lines = jax.vmap(line)(indices)
    else:
        lines = jax.lax.map(jax.checkpoint(line, prevent_cse=False), indices, batch_size=step)
    return lines if transposed else lines.T


def stored_values(recipe: Recipe, data: Sequence[Either], axes: Axes) -> jax.Array:
    """The value at each of the recipe's indices.

    Only the symmetric part of P counts, so an entry of a Hessian is doubled for its mirror image.
    """
    affine, values, done = recipe.affine, vary(jnp.zeros(len(recipe.indices), float), axes), 0
    width = max(1, STEP_ENTRIES // max(affine.program.width, len(affine.copies.originals)))
    for transposed, reading in enumerate(recipe.readings):
        places, done = recipe.places[done : done + len(reading.rows)], done + len(reading.rows)
        if not len(places):
            continue
        doubled = affine.is_gradient & (reading.rows != reading.columns)
        steps, colours = (
            _steps(reading, places, doubled, width),
            unfolded(jnp.asarray(reading.colours)),
        )
        add = partial(_add_step, _product(affine, data, axes, bool(transposed)), colours)
        if len(steps.colours) == 1:
            values = add(values, jax.tree.map(lambda x: unfolded(jnp.asarray(x[0])), steps))[0]
        else:
            values = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), values, steps)[0]
    return values


class _Step(NamedTuple):
    """Products that are taken together, and the entries that are read from them."""

    colours: Array
    product: Array  # For each entry, its place among `colours`.
    row: Array
    doubled: Array
    place: Array  # Among the stored values, or -1 for padding.


def _steps(reading: Reading, places: Array, doubled: Array, width: int) -> _Step:
    """Steps of one size, on a first axis. Colours with very many entries take several steps."""
    groups = -(-reading.products // width)
    width = -(-reading.products // groups)
    group, product = np.divmod(reading.colours[reading.columns], width)
    counts = np.bincount(group, minlength=groups)
    size = min(counts.max(), 2 * len(places) // groups + 1)
    repeats = -(-counts // size)
    order = np.argsort(group, kind="stable")
    shift = (repeats.cumsum() - repeats) * size - (counts.cumsum() - counts)
    slots = np.arange(len(order)) + shift[group[order]]

    def laid_out(values: Array, padding: int = 0) -> Array:
        table = np.full(repeats.sum() * size, padding, values.dtype)
        table[slots] = values[order]
        return table.reshape(-1, size)

    colours = np.arange(groups * width, dtype=np.int32).reshape(groups, width).repeat(repeats, 0)
    product, row, doubled = map(laid_out, (product, reading.rows, doubled))
    return _Step(colours, product, row, doubled, laid_out(places, -1))


def _add_step(
    product: Callable[[jax.Array], jax.Array], colours: jax.Array, values: jax.Array, step: _Step
) -> tuple[jax.Array, None]:
    products = jax.vmap(lambda colour: product(colours == colour))(step.colours)
    entries = products.at[step.product, step.row].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    entries = jnp.where(step.doubled, 2 * entries, entries)
    return values.at[step.place].add(entries, mode="drop", wrap_negative_indices=False), None


def _origin(affine: Affine, axes: Axes) -> jax.Array:
    """Inside `shard_map`, a gradient at a point that devices share would be summed over them."""
    return vary(jnp.zeros(len(affine.copies.originals), float), axes)


def _product(
    affine: Affine, data: Sequence[Either], axes: Axes, transposed: bool
) -> Callable[[jax.Array], jax.Array]:
    """Multiplies the Jacobian, or its transpose, by a vector of booleans."""
    function, origin = partial(affine, data), _origin(affine, axes)

    def product(chosen: jax.Array) -> jax.Array:
        direction = vary(chosen.astype(float), axes)
        if transposed:
            return jax.vjp(function, origin)[1](direction)[0]
        return jax.jvp(function, (origin,), (direction,))[1]

    return product
