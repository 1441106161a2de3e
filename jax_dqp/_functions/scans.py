"""Takes all the steps of a `scan` at once, unless its carry is a true recurrence in the variables.

A loop over a control problem's stages seldom is one. Its carry is usually of three other kinds:

    a constant       such as a counter. A `scan` of its own gives its value at each step.
    a delay          such as the last state. It is a result of the step before, shifted by one.
    a total          such as the cost so far, which no other result reads. It is a sum.

Without the loop, the pattern is found in one pass, and so is each product. That matters most where
a step indexes the whole of the variables, since its derivative then works on all of them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jax_dqp._crossing.jaxprs import pruned, replaced, run, run_part, trace
from jax_dqp._functions.operations import ScanOperands, call, downstream, scan, scan_operands

# A total passes through these as their first operand.
_KEEP_FIRST = {"sub", "convert_element_type", "pvary"}


class Loop(NamedTuple):
    """A `scan` with a simplified body. A carry is named by its place among the results."""

    equation: JaxprEqn
    body: Jaxpr
    closed_over: list[Any]  # The body's first inputs. The scan's operands follow.
    moving_results: list[bool]
    totals: list[int]
    order: list[int] | None  # The delays, each after those that it reads. None for a recurrence.


def analysed(
    equation: JaxprEqn, moving: list[bool], simplify: Callable[..., list[jax.Array]]
) -> Loop:
    """`simplify(jaxpr, moving, arrays)` runs a jaxpr whose marked inputs move."""
    given = equation.params["jaxpr"]
    shared, carry, _ = scan_operands(equation, range(len(moving)))
    whole = trace(lambda *inputs: call(given, inputs), *given.in_avals)
    reads = [
        {i - len(whole.closed_over) for i in pruned(whole.jaxpr, [result])[1]}
        for result in range(len(equation.outvars))
    ]
    sources = {place for place, moves in enumerate(moving) if moves}
    while reached := {i for i, read in zip(carry, reads, strict=False) if read & sources} - sources:
        sources |= reached
    moving = [place in sources for place in range(len(moving))]
    body, closed_over, _ = trace(lambda *inputs: simplify(given, moving, inputs), *given.in_avals)

    waiting = {k: place for k, place in enumerate(carry) if moving[place]}
    totals = [
        k
        for k, place in waiting.items()
        if sum(place in read for read in reads) == 1
        and _only_adds(body, body.invars[len(closed_over) + len(shared) + k], body.outvars[k])
    ]
    waiting, order = {k: place for k, place in waiting.items() if k not in totals}, []
    while ready := [k for k in waiting if reads[k].isdisjoint(waiting.values())]:
        order += ready
        waiting = {k: place for k, place in waiting.items() if k not in ready}
    results = [moving[place] for place in carry] + [bool(x & sources) for x in reads[len(carry) :]]
    is_recurrence = waiting or not equation.params["length"]
    return Loop(equation, body, closed_over, results, totals, None if is_recurrence else order)


def _only_adds(body: Jaxpr, before: Var, after: Any) -> bool:
    """Whether `after` is `before` plus terms that do not depend on it."""
    reached = downstream(body, [before])
    makers = {result: equation for equation in body.eqns for result in equation.outvars}
    while isinstance(after, Var) and after in makers:
        name, operands = makers[after].primitive.name, makers[after].invars
        own = [i for i, atom in enumerate(operands) if isinstance(atom, Var) and atom in reached]
        if not ((name == "add" and len(own) == 1) or (name in _KEEP_FIRST and own == [0])):
            return False
        after = operands[own[0]]
    return after is before


def all_steps_at_once(loop: Loop, *operands: jax.Array) -> list[jax.Array]:
    """The results of a loop that has an `order`."""
    assert loop.order is not None
    (shared, first, scanned), parameters = (
        scan_operands(loop.equation, operands),
        loop.equation.params,
    )
    last, before = _constant_carries(loop, ScanOperands(shared, first, scanned))

    def at_each_step(results: Sequence[int]) -> list[jax.Array]:
        def step(carry: list[Any], slices: list[jax.Array]) -> list[jax.Array]:
            return run_part(loop.body, results, [*loop.closed_over, *shared, *carry, *slices])

        return jax.vmap(step, axis_size=parameters["length"])(before, scanned)

    for k in loop.order:
        [after], start = at_each_step([k]), jnp.expand_dims(first[k], 0)
        if parameters["reverse"]:
            last[k], before[k] = after[0], jnp.concatenate([after[1:], start])
        else:
            last[k], before[k] = after[-1], jnp.concatenate([start, after[:-1]])
    for k in loop.totals:
        before[k] = jnp.zeros_like(first[k], shape=(parameters["length"], *first[k].shape))
        last[k] = first[k] + at_each_step([k])[0].sum(axis=0)
    return last + at_each_step(range(len(first), len(loop.moving_results)))


def step_by_step(loop: Loop, *operands: jax.Array) -> list[jax.Array]:
    """The results of any loop. Its constant carries become arrays that it scans over."""
    shared, first, scanned = scan_operands(loop.equation, operands)
    last, before = _constant_carries(loop, ScanOperands(shared, first, scanned))
    moving = [k for k in range(len(first)) if loop.moving_results[k]]

    def body(inputs: list[Any]) -> list[jax.Array]:
        *carry, constant, slices = inputs
        whole = replaced(constant, moving, carry)
        results = run(loop.body, [*loop.closed_over, *shared, *whole, *slices])
        return [results[k] for k in moving] + results[len(first) :]

    found = scan(
        loop.equation, body, ScanOperands([], [first[k] for k in moving], [before, scanned])
    )
    return replaced(last, moving, found[: len(moving)]) + found[len(moving) :]


def _constant_carries(loop: Loop, operands: ScanOperands) -> tuple[list[Any], list[Any]]:
    """Each one's last value, and its stacked values before each step. None for a moving carry."""
    shared, first, scanned = operands
    constant, absent = (
        [k for k in range(len(first)) if not loop.moving_results[k]],
        [None] * len(first),
    )
    if not constant:
        return absent, absent.copy()
    # A moving operand would make the results of this scan move, even if it were never read.
    skipped = len(loop.closed_over) + len(shared) + len(first)
    used = pruned(loop.body, constant)[1]
    scanned = [x if skipped + place in used else None for place, x in enumerate(scanned)]

    def body(inputs: list[Any]) -> list[jax.Array]:
        *carry, slices = inputs
        whole = [*loop.closed_over, *shared, *replaced(absent, constant, carry), *slices]
        return run_part(loop.body, constant, whole) + carry

    found = scan(loop.equation, body, ScanOperands([], [first[k] for k in constant], [scanned]))
    last, before = found[: len(constant)], found[len(constant) :]
    return replaced(absent, constant, last), replaced(absent, constant, before)
