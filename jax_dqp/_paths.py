"""Chooses between the fast path and the general one, and falls back from the first."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Field, Linearisation, Outcome
from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Array, Guess, Problem, Shape, is_small
from jax_dqp._fast import backward, forward
from jax_dqp._fast.control import only_if
from jax_dqp._general import entry
from jax_dqp._rules import callbacks
from jax_dqp._rules.batching import on_whole_batch
from jax_dqp._rules.failures import raise_on_every_device
from jax_dqp._rules.sharding import mesh_around, once_on_mesh

_MAX_VARIABLES = 5000  # Of a dense problem; an active-set method is too slow beyond.


def takes_fast_path(options: Options) -> bool:
    """Whether a problem is tried on the fast path first."""
    layout = options.layout
    return (
        options.solver in ("auto", "daqp")
        and options.linear_solver == "auto"
        and options.refine
        and not options.solver_options
        and (is_small(layout) or (options.all_dense and layout.n <= _MAX_VARIABLES))
        # It needs compiling, and float64 on the device.
        and not jax.config.values["jax_disable_jit"]
        and jax.default_backend() in ("cpu", "gpu")
    )


def solve(problem: Problem, guess: Guess | None, plan: Plan) -> Outcome:
    def on_batch(arguments: Any, batch: Shape) -> Outcome:
        if plan.on_failure == "raise" and mesh_around(arguments) is not None:
            described = partial(_solve, plan=plan._replace(on_failure="describe"))
            return once_on_mesh(described, arguments, batch, raise_on_every_device)
        return once_on_mesh(partial(_solve, plan=plan), arguments, batch)

    return on_whole_batch(on_batch, (problem, guess))


def apply_inverse(at: Linearisation, rhs: jax.Array, plan: Plan) -> jax.Array:
    """K⁻¹ rhs, in the least-squares sense."""
    return on_whole_batch(partial(once_on_mesh, partial(_apply_inverse, plan=plan)), (at, rhs))


@partial(jax.jit, static_argnums=(1, 2))
def _solve(arguments: tuple[Problem, Guess | None], batch: Shape, plan: Plan) -> Outcome:
    fields = entry.outcome_fields(plan)

    def general(arguments: Any, wanted: Array | None = None) -> Outcome:
        problem, guess = arguments
        return entry.solve(problem, guess, batch, plan, wanted)

    if 0 in batch or not takes_fast_path(plan.options):
        return Outcome(*_on_host(general, list(fields), arguments, batch))
    fast, certified = forward.solve(*arguments, batch, plan)
    wanted = ~certified
    return Outcome(*_redone(fast, wanted, general, arguments))


@partial(jax.jit, static_argnums=(1, 2))
def _apply_inverse(
    arguments: tuple[Linearisation, jax.Array], batch: Shape, plan: Plan
) -> jax.Array:
    (at, rhs), options = arguments, plan.options
    field = rhs.shape[len(batch) :], options.dtype

    def general(arguments: Any) -> list[Array]:
        at, rhs = arguments
        return [entry.apply_inverse(at, rhs, batch, plan)]

    if 0 in batch or not takes_fast_path(options):
        return _on_host(general, [field], arguments, batch)[0]
    fast, converged = backward.apply_inverse(at, rhs, batch, plan)
    wanted = (at.usable & ~converged)[..., None]

    def fill(outputs: list[Array], arguments: Any) -> None:
        outputs[0][...] = general(arguments)[0]

    remaining = at._replace(usable=wanted[..., 0]), rhs
    redone = _fallback(wanted, fill, (batch + field[0], field[1]), remaining)
    return jnp.where(wanted, redone, fast)


def _on_host(
    function: Callable[[Any], Any], fields: list[Field], arguments: Any, batch: Shape
) -> list[jax.Array]:
    """The general path's callback. `fields` describe the results of one example."""
    arrays, tree = jax.tree.flatten(arguments)
    fields = [(batch + shape, dtype) for shape, dtype in fields]
    return callbacks.by_value(lambda xs: function(jax.tree.unflatten(tree, xs)), fields, arrays)


def _fallback(
    wanted: jax.Array, fill: Callable[..., None], field: Field, arguments: Any
) -> jax.Array:
    """A callback to the general path, made only if some example is `wanted`."""
    arrays, tree = jax.tree.flatten(arguments)

    def on_host(outputs: list[Array], *arrays: Array) -> None:
        # Copies, because the general path may cache what it is given.
        fill(outputs, jax.tree.unflatten(tree, [array.copy() for array in arrays]))

    return only_if(
        wanted, lambda: callbacks.in_place(on_host, [field], arrays)[0], lambda: jnp.zeros(*field)
    )


def _redone(
    fast: Outcome, wanted: jax.Array, general: Callable[..., Outcome], arguments: Any
) -> list[jax.Array]:
    """`fast`, with the general path's outcome for the `wanted` examples.

    All fields come back in one array, so that a batch with no fallback clears only one.
    """
    batch = wanted.shape
    edges = np.cumsum([0, *(math.prod(field.shape[len(batch) :]) for field in fast)]).tolist()

    def fill(outputs: list[Array], arguments: Any) -> None:
        *given, wanted = arguments
        places = np.flatnonzero(wanted)
        rows = outputs[0].reshape(-1, edges[-1])
        for field, start, stop in zip(general(given, wanted), edges, edges[1:], strict=False):
            rows[places, start:stop] = field.reshape(len(places), stop - start)

    packed_field = (*batch, edges[-1]), np.dtype(fast.x.dtype)
    packed = _fallback(wanted, fill, packed_field, (*arguments, wanted))

    def merged(field: jax.Array, start: int, stop: int) -> jax.Array:
        if start == stop:
            return field
        redone = jax.lax.slice_in_dim(packed, start, stop, axis=-1).reshape(field.shape)
        mask = jax.lax.broadcast_in_dim(wanted, field.shape, tuple(range(len(batch))))
        return jax.lax.select(mask, redone.astype(field.dtype), field)

    return [merged(*parts) for parts in zip(fast, edges, edges[1:], strict=False)]
