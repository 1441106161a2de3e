"""Finds the constants whose values a pattern may depend on, and computes them while JAX traces.

Indices and masks are *known* unless they come from a tracer. A floating array is known only if it
comes from NumPy's arrays, which JAX cannot learn. So a weight that is zero now keeps its entry.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var

from jax_dqp._core.problem import Array
from jax_dqp._crossing.jaxprs import pruned, replaced, run_part, trace
from jax_dqp._crossing.types import Either
from jax_dqp._functions.operations import interpret, is_inexact, is_mutable, upstream
from jax_dqp._functions.program import Program


@contextmanager
def at_once() -> Iterator[None]:
    """JAX then computes with concrete arrays, even while it traces."""
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        yield


def known_data(program: Program, closed_over: Sequence[Either]) -> list[Array | None]:
    """The value of each of the program's data, or None where that is not known."""
    inputs = program.jaxpr.invars[:-1]

    def constants(*values: Any) -> list[Any]:
        equations = upstream(program.on_constants, program.data)
        return interpret(equations, dict(zip(inputs, values, strict=True)), program.data)

    def concrete(atom: Var, value: Any) -> Any:
        return None if isinstance(value, jax.core.Tracer) or is_mutable(atom) else value

    def unlearned(value: Any) -> Any:
        return None if isinstance(value, jax.Array) and is_inexact(value) else value

    jaxpr, own, _ = trace(constants, *closed_over)
    given = own + list(map(concrete, inputs, closed_over))
    floating = [i for i, atom in enumerate(program.data) if is_inexact(atom.aval)]
    others = [i for i in range(len(program.data)) if i not in floating]
    found = known_results(jaxpr, given, others) | known_results(
        jaxpr, list(map(unlearned, given)), floating
    )
    return replaced([None] * len(program.data), list(found), list(found.values()))


def known_results(jaxpr: Jaxpr, inputs: Sequence[Any], wanted: Sequence[int]) -> dict[int, Array]:
    """Those of the wanted results, by their places, that need no input which is None."""
    known = [i for i in wanted if all(inputs[k] is not None for k in pruned(jaxpr, [i])[1])]
    with at_once():
        return dict(zip(known, map(np.asarray, run_part(jaxpr, known, inputs)), strict=True))
