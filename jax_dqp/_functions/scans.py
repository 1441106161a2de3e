"""Takes all the steps of a `scan` at once, unless its carry is a true recurrence in the variables.

The constants of each step are computed first, by a `scan` of their own. What is left of a loop over
a control problem's stages is seldom a recurrence. Its carry is usually of two other kinds:

    a delay    such as the last state. It is a result of the step before, shifted by one.
    a total    such as the cost so far, which no other result reads. It is a sum.

Without the loop, the pattern is found in one pass, and so is each product. That matters most where
a step indexes the whole of the variables, since its derivative then works on all of them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jax_dqp._crossing.jaxprs import replaced, trace
from jax_dqp._crossing.types import Either
from jax_dqp._functions.operations import (
    ScanOperands,
    downstream,
    interpret,
    is_among,
    scan,
    scan_operands,
    split,
    upstream,
)

# A total passes through these as their first operand.
_KEEP_FIRST = {"sub", "convert_element_type", "pvary"}


class Loop(NamedTuple):
    """A `scan` with a simplified body. A carry is named by its place among the results."""

    equation: JaxprEqn
    body: Jaxpr
    closed_over: list[Either]  # The body's first inputs. The scan's operands follow.
    moving: set[Var]  # Of the body's values.
    carries: list[int]  # Those that move.
    totals: list[int]
    order: list[int] | None  # The delays, each after those that it reads. None if the loop stays.

    @property
    def inputs(self) -> ScanOperands:
        return scan_operands(self.equation, self.body.invars[len(self.closed_over) :])

    @property
    def moving_results(self) -> list[bool]:
        return [
            k in self.carries or is_among(x, self.moving) for k, x in enumerate(self.body.outvars)
        ]


def analysed(
    equation: JaxprEqn, flags: list[bool], simplify: Callable[..., list[jax.Array]]
) -> Loop:
    """`simplify(jaxpr, flags, arrays)` runs a jaxpr whose flagged inputs move."""
    given, places = equation.params["jaxpr"], scan_operands(equation, range(len(flags))).carry
    body, closed_over, _ = trace(partial(simplify, given, flags), given.in_avals)
    inputs = body.invars[len(closed_over) :]
    moving = downstream(body, (x for x, moves in zip(inputs, flags, strict=True) if moves))
    raised = [flags[i] or is_among(x, moving) for i, x in zip(places, body.outvars, strict=False)]
    if (new_flags := replaced(flags, places, raised)) != flags:
        return analysed(equation, new_flags, simplify)

    reached = {k: downstream(body, [inputs[i]]) for k, i in enumerate(places) if flags[i]}
    readers = {
        k: {j for j, x in enumerate(body.outvars) if is_among(x, own)} for k, own in reached.items()
    }
    totals = [
        k for k in reached if readers[k] == {k} and _only_adds(body, reached[k], body.outvars[k])
    ]
    waiting, order = [k for k in reached if k not in totals], []
    while ready := [k for k in waiting if not any(k in readers[other] for other in waiting)]:
        order += ready
        waiting = [k for k in waiting if k not in ready]
    # Under `vmap` both branches would run, though one may be there to avoid the other.
    branches = any(x.primitive.name == "cond" for x in split(body, moving).on_variables)
    stays = waiting or branches or not equation.params["length"]
    return Loop(
        equation, body, closed_over, moving, list(reached), totals, None if stays else order
    )


def _only_adds(body: Jaxpr, reached: set[Var], after: Var | Literal) -> bool:
    """Whether `after` is a carry, from which these values are `reached`, plus other terms."""
    makers = {result: equation for equation in body.eqns for result in equation.outvars}
    while isinstance(after, Var) and after in makers:
        name, operands = makers[after].primitive.name, makers[after].invars
        own = [i for i, atom in enumerate(operands) if is_among(atom, reached)]
        if not ((name == "add" and len(own) == 1) or (name in _KEEP_FIRST and own == [0])):
            return False
        after = operands[own[0]]
    return True


class _Steps(NamedTuple):
    """What the moving part of the body reads, besides its carry."""

    shared: dict[Var, Either]
    stacked: dict[Var, jax.Array]  # With a first axis of steps.
    last: list[jax.Array]  # The last value of each constant carry, and the first of any other.


def _constants(loop: Loop, operands: Sequence[jax.Array]) -> _Steps:
    """Computes them in order, as the caller wrote them: not all of JAX is the same under `vmap`."""
    (shared, first, scanned), inputs = scan_operands(loop.equation, operands), loop.inputs
    equations, data, _ = split(loop.body, loop.moving)
    fixed = dict(zip(loop.body.invars, loop.closed_over + shared, strict=False))
    stacked = dict(zip(inputs.scanned, scanned, strict=True))
    constant = [k for k in range(len(first)) if k not in loop.carries]
    carried, sliced = (
        [inputs.carry[k] for k in constant],
        [x for x in stacked if x not in loop.moving],
    )
    changing = downstream(loop.body, carried + sliced)
    steady = [x for x in data if x not in changing]
    wanted = [x for x in data if x in changing and x not in stacked]

    def body(values: list[jax.Array]) -> list[jax.Array]:
        given = fixed | dict(zip(carried + sliced, values, strict=True))
        return interpret(equations, given, [loop.body.outvars[k] for k in constant] + wanted)

    own = ScanOperands([], [first[k] for k in constant], [stacked[x] for x in sliced])
    found = scan(loop.equation, body, own) if constant or wanted else []
    return _Steps(
        shared=fixed
        | dict(zip(steady, interpret(upstream(equations, steady), fixed, steady), strict=True)),
        stacked=stacked | dict(zip(wanted, found[len(constant) :], strict=True)),
        last=replaced(first, constant, found[: len(constant)]),
    )


def _step(
    loop: Loop,
    shared: dict[Var, Either],
    own: list[Var],
    results: Sequence[int],
    values: list[jax.Array],
) -> list[jax.Array]:
    """Some results of one step, from the `values` of its `own` inputs."""
    atoms = [loop.body.outvars[k] for k in results]
    equations = upstream(split(loop.body, loop.moving).on_variables, atoms)
    return interpret(equations, shared | dict(zip(own, values, strict=True)), atoms)


def all_steps_at_once(loop: Loop, *operands: jax.Array) -> list[jax.Array]:
    """The results of a loop that has an `order`."""
    assert loop.order is not None
    (shared, stacked, last), length = _constants(loop, operands), loop.equation.params["length"]

    def at_each_step(results: Sequence[int]) -> list[jax.Array]:
        step = partial(_step, loop, shared, list(stacked), results)
        return jax.vmap(step, axis_size=length)(list(stacked.values()))

    for k in loop.order:
        [after], start = at_each_step([k]), jnp.expand_dims(last[k], 0)
        if loop.equation.params["reverse"]:
            last[k], stacked[loop.inputs.carry[k]] = after[0], jnp.concatenate([after[1:], start])
        else:
            last[k], stacked[loop.inputs.carry[k]] = after[-1], jnp.concatenate([start, after[:-1]])
    for k in loop.totals:
        stacked[loop.inputs.carry[k]] = jnp.zeros_like(last[k], shape=(length, *last[k].shape))
        last[k] += at_each_step([k])[0].sum(axis=0)
    return last + at_each_step(range(len(last), len(loop.body.outvars)))


def step_by_step(loop: Loop, *operands: jax.Array) -> list[jax.Array]:
    """The results of any loop, whose constants become arrays that it scans over."""
    (shared, stacked, last), carries = _constants(loop, operands), loop.carries
    own = [loop.inputs.carry[k] for k in carries] + list(stacked)
    body = partial(_step, loop, shared, own, [*carries, *range(len(last), len(loop.body.outvars))])
    found = scan(
        loop.equation, body, ScanOperands([], [last[k] for k in carries], [*stacked.values()])
    )
    return replaced(last, carries, found[: len(carries)]) + found[len(carries) :]
