"""Gives each entry that an objective gathers from the variables a variable of its own.

In `sum(w * (x[i] - x[j]) ** 2)`, a vertex with d neighbours needs more than d colours. But as a
function of the *copies* `x[i]` and `x[j]`, the Hessian has a 2 × 2 block for each edge, and two
colours serve any graph. The entries of copies are then added into those of their originals, which
is how finite elements are assembled.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jax_dqp._core.problem import Array
from jax_dqp._crossing.types import Either
from jax_dqp._functions.known import at_once
from jax_dqp._functions.operations import MOVES, bind, is_inexact, type_of
from jax_dqp._functions.program import Program, evaluate


class Copies(NamedTuple):
    gathered: tuple[Var, ...]  # The arrays whose entries follow the variables as new ones.
    originals: Array  # For each variable, old or new: the one that it stands for, or -1 for none.


def no_copies(program: Program) -> Copies:
    return Copies((), np.arange(program.size))


def copies_in(program: Program, known: Sequence[Array | None]) -> Copies:
    """Finds the gathers of rearranged variables, by rearranging their numbers alike."""
    constants = dict(zip(program.data, known, strict=True))
    numbers = {program.variables: np.arange(1, program.size + 1, dtype=np.int32)}
    gathered = []

    def read(atom: Var | Literal) -> Any:
        if is_inexact(atom.aval):
            return numbers.get(atom) if isinstance(atom, Var) else None
        return atom.val if isinstance(atom, Literal) else constants.get(atom)

    for equation in program.on_variables:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        result = equation.outvars[0]
        if any(x is None for x in operands):
            continue
        if name == "pvary" or (
            name == "convert_element_type" and type_of(result).dtype.kind == "f"
        ):
            (numbers if is_inexact(result.aval) else constants)[result] = operands[0]
        elif name in MOVES:
            fill = {"fill_value": 0} if name == "gather" else {}
            with at_once():
                moved = list(map(np.asarray, bind(equation, operands, **fill)))
            numbers.update(zip(equation.outvars, moved, strict=True))
            gathered += [result] * (name == "gather")
    originals = np.concatenate([numbers[x].ravel() for x in (program.variables, *gathered)]) - 1
    return Copies(tuple(gathered), originals)


def evaluate_with(
    program: Program, copies: Copies, data: Sequence[Either], z: jax.Array
) -> jax.Array:
    """`evaluate`, at a z that has an entry for each of `copies.originals`."""
    arrays = (program.variables, *copies.gathered)
    own, *parts = jax.lax.split(z, [type_of(x).size for x in arrays])
    substitutes = {
        x: part.reshape(type_of(x).shape) for x, part in zip(copies.gathered, parts, strict=True)
    }
    return evaluate(program, data, own, substitutes)
