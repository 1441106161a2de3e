"""A simplified function, split into its constants and the equations that act on the variables.

The constants are computed once, in the caller's types, and are the program's *data*. All that
touches the variables is then done in float64: a sum of squares has P = 2X'X, and rounding that to
float32 would lose twice as many digits as rounding X does.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jax_dqp._assemble import unfolded
from jax_dqp._crossing.sharding import alike, vary, varying_axes
from jax_dqp._crossing.types import DType, Either
from jax_dqp._functions import operations
from jax_dqp._functions.operations import (
    ENTRYWISE,
    MOVES,
    PRODUCTS,
    SCATTERS,
    SUMS,
    bind,
    call,
    downstream,
    interpret,
    is_inexact,
    type_of,
)
from jax_dqp._rules.matrix import join

# These take operands of any floating type. Any other operation gets those that it was traced with.
_ANY_TYPE = {
    *MOVES,
    *ENTRYWISE,
    *SUMS,
    *PRODUCTS,
    "div",
    "square",
    "integer_pow",
    "triangular_solve",
}


class Program(NamedTuple):
    jaxpr: Jaxpr  # Its inputs are what the function closed over, and then the variables.
    on_constants: list[JaxprEqn]
    data: list[Var]  # The constants that the rest reads.
    on_variables: list[JaxprEqn]

    @property
    def variables(self) -> Var:
        return self.jaxpr.invars[-1]

    @property
    def size(self) -> int:
        """The number of variables."""
        return type_of(self.variables).size

    @property
    def rows(self) -> int:
        """The entries of all the results."""
        return sum(type_of(result).size for result in self.jaxpr.outvars)

    @property
    def width(self) -> int:
        """The entries of the largest moving array, which a product needs for each direction."""
        results = (result for equation in self.on_variables for result in equation.outvars)
        return max(type_of(atom).size for atom in (self.variables, *results))


def program_of(jaxpr: Jaxpr) -> Program:
    return Program(jaxpr, *operations.split(jaxpr, downstream(jaxpr, jaxpr.invars[-1:])))


def data_of(program: Program, closed_over: Sequence[Either]) -> list[Either]:
    given = dict(zip(program.jaxpr.invars, closed_over, strict=False))
    return interpret(program.on_constants, given, program.data)


def evaluate(
    program: Program,
    data: Sequence[Either],
    z: jax.Array,
    substitutes: Mapping[Var, jax.Array] | None = None,
) -> jax.Array:
    """The results as one vector, in z's type. `substitutes` stand for some of the moving values."""
    given = {
        **dict(zip(program.data, map(_unfolded, data), strict=True)),
        program.variables: z,
        **(substitutes or {}),
    }
    results = interpret(program.on_variables, given, program.jaxpr.outvars, _widened)
    return join(alike([z[:0], *(jnp.ravel(result).astype(z.dtype) for result in results)]))


def _unfolded(value: Either) -> Either:
    return unfolded(jnp.asarray(value)) if np.ndim(value) else value


def _wide_type(dtype: DType) -> DType:
    return jax.dtypes.canonicalize_dtype(complex if np.dtype(dtype).kind == "c" else float)


def _wide(value: jax.Array) -> jax.Array:
    kind = jax.typeof(value)
    return (
        jax.lax.convert_element_type(value, _wide_type(kind.dtype)) if is_inexact(kind) else value
    )


def _is_wide(value: jax.Array) -> bool:
    kind = jax.typeof(value)
    return is_inexact(kind) and kind.dtype == _wide_type(kind.dtype)


def _widened(equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
    """The equation's results, in float64 if any operand is. Inside a loop, constants may not be."""
    name, parameters = equation.primitive.name, equation.params
    operands = alike(operands)
    if not any(map(_is_wide, operands)):
        return bind(equation, operands)
    if name == "jit":
        return call(parameters["jaxpr"], operands, _widened)
    if name == "cond":
        branches = [partial(_widened_call, branch) for branch in parameters["branches"]]
        return jax.lax.switch(operands[0], branches, operands[1:])
    if name == "scan":
        shared, carry, scanned = operations.scan_operands(equation, operands)
        wide = operations.ScanOperands(shared, list(map(_wide, carry)), scanned)
        return operations.scan(equation, partial(_widened_call, parameters["jaxpr"]), wide)
    if name == "custom_linear_solve" and len(equation.outvars) == len(
        parameters["jaxprs"].matvec.out_avals
    ):
        return _linear_solve(parameters, operands)
    if name not in _ANY_TYPE or not all(is_inexact(x.aval) for x in equation.outvars):
        narrow = map(_narrowed, equation.invars, operands)
        return list(map(_wide, bind(equation, list(narrow))))
    return _retyped(equation, list(map(_wide, operands)))


def _narrowed(atom: Var | Literal, value: jax.Array) -> jax.Array:
    return (
        jax.lax.convert_element_type(value, type_of(atom).dtype) if is_inexact(atom.aval) else value
    )


def _widened_call(jaxpr: Jaxpr | ClosedJaxpr, operands: Sequence[jax.Array]) -> list[jax.Array]:
    results = list(map(_wide, call(jaxpr, operands, _widened)))
    return vary(results, varying_axes(operands))


def _retyped(equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
    """For an operation whose parameters may name the type that it was traced with."""
    name, parameters = equation.primitive.name, equation.params
    if name in SCATTERS:
        options = {key: parameters[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
        return [SCATTERS[name](*operands, parameters["dimension_numbers"], **options)]
    types = {key: _wide_type(x) for key, x in parameters.items() if isinstance(x, np.dtype)}
    # An accelerator's default precision would leave P with errors large enough to be indefinite.
    precision = {"precision": (jax.lax.Precision.HIGHEST,) * 2} if "precision" in parameters else {}
    return bind(equation, operands, **types, **precision)


def _linear_solve(parameters: Mapping[str, Any], operands: list[jax.Array]) -> list[jax.Array]:
    """`custom_linear_solve` again, from its functions. Each takes its own constants first."""
    rest, functions = operands, dict[str, Callable[..., list[jax.Array]]]()
    for role, count in parameters["const_lengths"]._asdict().items():
        jaxpr, own, rest = getattr(parameters["jaxprs"], role), rest[:count], rest[count:]
        functions[role] = partial(lambda f, own, *xs: _widened_call(f, own + xs[-1]), jaxpr, own)
    matvec, _, solve, transpose_solve = functions.values()
    return jax.lax.custom_linear_solve(matvec, list(map(_wide, rest)), solve, transpose_solve)
