"""Chooses between the fast path and the general one, and falls back from the first to the second.

The derivative rules ask two things of a path: `solve`, and `apply_inverse` of the reduced KKT
matrix. Here each gets its whole batch, once on a mesh, and goes to the path that `why_general`
picks. With DAQP, the examples that the fast path cannot certify go on to the general path in a
callback, which is made only if there are any.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Field, Linearisation, Outcome, outcome_fields
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import MAX_DENSE_VARIABLES, Array, Guess, Problem, Shape, is_small
from jax_dqp._crossing import callbacks, failures
from jax_dqp._crossing.batching import on_whole_batch
from jax_dqp._crossing.lowering import deferred
from jax_dqp._crossing.sharding import manual_axes, mesh_around, once_on_mesh
from jax_dqp._crossing.types import PyTree
from jax_dqp._fast import backward, forward
from jax_dqp._fast.daqp.propose import DAQP
from jax_dqp._fast.device.propose import DEVICE
from jax_dqp._fast.linalg.ops import only_if
from jax_dqp._fast.proposer import Proposer
from jax_dqp._general import entry

_ToSolve: TypeAlias = tuple[Problem, Guess | None]
_ToInvert: TypeAlias = tuple[Linearisation, jax.Array]


def why_general(plan: Plan, batch: Shape) -> str | None:
    """Why a call takes the general path, or None if it is tried on the fast one."""
    options, layout = plan.options, plan.options.layout
    if options.on_device:
        return None
    reasons = {
        "the batch is empty": 0 in batch,
        "another solver than DAQP is named": options.solver not in ("auto", "daqp"),
        "a linear_solver is named": options.linear_solver != "auto",
        "refine is off": not options.refine,
        "solver_options are given": options.solver_options,
        "it is sparse, and not small": not (options.all_dense or is_small(layout)),
        f"it has more than {MAX_DENSE_VARIABLES:,} variables": layout.n > MAX_DENSE_VARIABLES,
        "the back end lacks float64": jax.default_backend() not in ("cpu", "gpu"),
        # The fast path must be compiled, which takes far longer than one solve.
        "jit is disabled": jax.config.values["jax_disable_jit"],
        "it is one problem, outside jit": plan.eager and not batch,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def proposer_for(plan: Plan) -> Proposer:
    return DEVICE if plan.options.on_device else DAQP


def solve(problem: Problem, guess: Guess | None, plan: Plan) -> Outcome:
    """Solves one problem, or under `vmap` the whole batch at once. It has no derivative."""

    def on_batch(arguments: _ToSolve, batch: Shape) -> Outcome:
        mesh, callers_axes = mesh_around(arguments), manual_axes()
        # If one device raised alone, the others would wait for it for ever.
        if plan.on_failure == "raise" and (mesh is not None or callers_axes):
            described = partial(_solve, plan=plan._replace(on_failure="describe"))
            raised = partial(failures.raise_on_every_device, callers_axes)
            return once_on_mesh(mesh, described, arguments, batch, raised)
        return once_on_mesh(mesh, partial(_solve, plan=plan), arguments, batch)

    return on_whole_batch(on_batch, (problem, guess))


def apply_inverse(at: Linearisation, rhs: jax.Array, plan: Plan) -> jax.Array:
    """K⁻¹ rhs, in the least-squares sense."""

    def on_batch(arguments: _ToInvert, batch: Shape) -> jax.Array:
        inverse = partial(_apply_inverse, plan=plan)
        return once_on_mesh(mesh_around(arguments), inverse, arguments, batch)

    return on_whole_batch(on_batch, (at, rhs))


@partial(jax.jit, static_argnums=(1, 2))
def _solve(arguments: _ToSolve, batch: Shape, plan: Plan) -> Outcome:
    if why_general(plan, batch):
        general = partial(_solve_generally, batch, plan)
        return Outcome(*_on_host(general, list(outcome_fields(plan)), arguments, batch))
    fields = [(batch + shape, dtype) for shape, dtype in outcome_fields(plan)]
    if 0 in batch:
        return Outcome(*(jnp.zeros(*field) for field in fields))
    outcome = Outcome(*deferred(_solve_fast, batch, plan, fields, arguments))
    return failures.reported(outcome, arguments[0], plan) if plan.options.on_device else outcome


def _solve_generally(
    batch: Shape, plan: Plan, arguments: _ToSolve, wanted: Array | None = None
) -> Outcome:
    problem, guess = arguments
    return entry.solve(problem, guess, batch, plan, wanted)


def _solve_fast(arguments: _ToSolve, batch: Shape, plan: Plan) -> Outcome:
    problem, guess = arguments
    found = forward.solve(proposer_for(plan), problem, guess, batch, plan)
    return after_fallback(found, arguments, batch, plan)


def after_fallback(
    found: forward.FastOutcome, arguments: _ToSolve, batch: Shape, plan: Plan
) -> Outcome:
    """The fast path's outcome, with the general path's for each example that it left."""
    outcome = found.outcome
    if not plan.options.on_device:
        wanted = found.fallback != forward.Fallback.NONE.value
        outcome = _redone(outcome, wanted, partial(_solve_generally, batch, plan), arguments)
    return outcome._replace(x=jnp.concatenate(outcome.x, axis=-1))


@partial(jax.jit, static_argnums=(1, 2))
def _apply_inverse(arguments: _ToInvert, batch: Shape, plan: Plan) -> jax.Array:
    shape, dtype = arguments[1].shape[len(batch) :], plan.options.dtype
    if why_general(plan, batch):
        general = partial(_invert_generally, batch, plan)
        return _on_host(general, [(shape, dtype)], arguments, batch)[0]
    if 0 in batch:
        return jnp.zeros(batch + shape, dtype)
    return deferred(_invert_fast, batch, plan, [(batch + shape, dtype)], arguments)[0]


def _invert_generally(
    batch: Shape, plan: Plan, arguments: tuple[Linearisation, Array]
) -> list[Array]:
    at, rhs = arguments
    return [entry.apply_inverse(at, rhs, batch, plan)]


def _invert_fast(arguments: _ToInvert, batch: Shape, plan: Plan) -> list[jax.Array]:
    (at, rhs), proposer = arguments, proposer_for(plan)
    fast, refined = backward.apply_inverse(proposer, at, rhs, batch, plan)
    if proposer.takes_singular(plan):
        return [fast]
    wanted = at.usable & ~refined

    def fill(outputs: list[Array], arguments: PyTree) -> None:
        outputs[0][...] = _invert_generally(batch, plan, arguments)[0]

    remaining = at._replace(usable=wanted), rhs
    redone = _fallback(wanted, fill, (fast.shape, fast.dtype), remaining)
    return [jnp.where(wanted[..., None], redone, fast)]


def _on_host(
    function: Callable[[Any], Any], fields: list[Field], arguments: PyTree, batch: Shape
) -> list[jax.Array]:
    """The general path's callback. `fields` describe the results of one example."""
    arrays, tree = jax.tree.flatten(arguments)
    fields = [(batch + shape, dtype) for shape, dtype in fields]
    return callbacks.by_value(lambda xs: function(jax.tree.unflatten(tree, xs)), fields, arrays)


def _fallback(
    wanted: jax.Array, fill: Callable[..., None], field: Field, arguments: PyTree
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
    fast: Outcome, wanted: jax.Array, general: Callable[..., Outcome], arguments: PyTree
) -> Outcome:
    """`fast`, with the general path's outcome for the `wanted` examples.

    All fields come back in one array, so that a batch with no fallback clears only one.
    """
    batch, (parts, tree) = wanted.shape, jax.tree.flatten(fast)
    sizes = [math.prod(field.shape[len(batch) :]) for field in parts]
    edges = np.cumsum([0, *sizes]).tolist()  # Where each field starts in the packed array.

    def fill(outputs: list[Array], arguments: PyTree) -> None:
        *given, wanted = arguments
        places = np.flatnonzero(wanted)
        found = [x.reshape(len(places), x.size // len(places)) for x in general(given, wanted)]
        outputs[0].reshape(-1, edges[-1])[places] = np.concatenate(found, axis=1)

    packed_field = (*batch, edges[-1]), np.dtype(parts[0].dtype)
    packed = _fallback(wanted, fill, packed_field, (*arguments, wanted))

    def merged(field: jax.Array, start: int, stop: int) -> jax.Array:
        if start == stop:
            return field
        redone = jax.lax.slice_in_dim(packed, start, stop, axis=-1).reshape(field.shape)
        mask = jax.lax.broadcast_in_dim(wanted, field.shape, tuple(range(len(batch))))
        return jax.lax.select(mask, redone.astype(field.dtype), field)

    return jax.tree.unflatten(tree, map(merged, parts, edges, edges[1:]))
