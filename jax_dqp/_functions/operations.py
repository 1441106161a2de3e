"""The kinds of JAX's operations, by the names of their primitives, and how to read an equation."""

from collections.abc import Callable, Container, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jax_dqp._crossing.sharding import alike, vary, varying_axes

# Each entry of the result is a copy of one entry of a floating operand.
MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "select_n"),
    *("concatenate", "split", "stack", "unstack"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather"),
}
# Linear in one operand, entry by entry.
ENTRYWISE = {"neg", "real", "imag", "conj", "convert_element_type", "copy", "pvary", "reshard"}
# Linear in all floating operands together.
ADDITIONS = {"add", "add_any", "sub", "complex"}
SCATTERS: dict[str, Callable[..., jax.Array]] = {
    "scatter": jax.lax.scatter,
    "scatter-add": jax.lax.scatter_add,
    "scatter-sub": jax.lax.scatter_sub,
}
SUMS = {*ADDITIONS, *SCATTERS, "reduce_sum", "reduce_window_sum", "cumsum", "fft"}
# Linear in each of two operands.
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def type_of(atom: Var | Literal) -> jax.core.ShapedArray:
    """The shape and type of an equation's operand or result."""
    return cast(jax.core.ShapedArray, atom.aval)


def is_inexact(value: Any) -> bool:
    """Whether an array, or the type of one, is floating or complex."""
    return jnp.issubdtype(value.dtype, jnp.inexact)


def is_mutable(atom: Var | Literal) -> bool:
    """Whether this is a `jax.Ref`, which an equation can change without having a result."""
    return not isinstance(atom.aval, jax.core.ShapedArray)


def is_among(atom: Var | Literal, values: Container[Var]) -> bool:
    return isinstance(atom, Var) and atom in values


def as_traced(atoms: Sequence[Var | Literal], arrays: Sequence[Any]) -> list[Any]:
    """Inside `shard_map`: the arrays, varying at least as these values did in their trace."""
    pairs = zip(atoms, arrays, strict=True)
    return [
        x if is_mutable(atom) else vary(x, type_of(atom).manual_axis_type.varying)
        for atom, x in pairs
    ]


def bind(equation: JaxprEqn, operands: Sequence[Any], **changed: Any) -> list[jax.Array]:
    """The equation's results for these operands, and with these parameters changed.

    Inside `shard_map`, a value is marked as varying only where it meets one that is. A constant
    that is marked sooner could not be computed while JAX traces.
    """
    primitive = equation.primitive
    if primitive.name == "pvary":
        return list(operands)
    has_functions = primitive.name not in SCATTERS and any(jaxprs_in_params(equation.params))
    if has_functions or any(map(is_mutable, equation.invars)):
        operands = as_traced(equation.invars, operands)
    else:
        operands = alike(list(operands))
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changed))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    equations: Iterable[JaxprEqn],
    given: dict[Var, Any],
    results: Sequence[Var | Literal],
    rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]] = bind,
    of_literal: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Runs the equations by `rule`, except those whose results are `given`.

    Each value is dropped after its last use, since it may be large.
    """
    equations = [x for x in equations if not (x.outvars and x.outvars[0] in given)]
    last_use = {atom: x for x in equations for atom in x.invars if isinstance(atom, Var)}
    kept, values = {atom for atom in results if isinstance(atom, Var)}, dict(given)

    def read(atom: Var | Literal) -> Any:
        return of_literal(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in equations:
        found = rule(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, found, strict=True))
        for atom in equation.invars:
            if isinstance(atom, Var) and last_use[atom] is equation and atom not in kept:
                values.pop(atom, None)
    return [read(atom) for atom in results]


def call(
    closed: Jaxpr | ClosedJaxpr,
    arguments: Sequence[Any],
    rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]] = bind,
    of_literal: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """`interpret` for a whole jaxpr, which may be closed over constants of its own."""
    jaxpr = getattr(closed, "jaxpr", closed)
    given = dict(zip(jaxpr.invars, arguments, strict=True))
    given.update(zip(jaxpr.constvars, map(of_literal, getattr(closed, "consts", ())), strict=True))
    return interpret(jaxpr.eqns, given, jaxpr.outvars, rule, of_literal)


def downstream(jaxpr: Jaxpr, sources: Iterable[Var]) -> set[Var]:
    """The sources, and the results of every equation that has one of these as an operand."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if any(is_among(atom, reached) for atom in equation.invars):
            reached.update(equation.outvars)
    return reached


def upstream(equations: Sequence[JaxprEqn], results: Iterable[Var | Literal]) -> list[JaxprEqn]:
    """The equations that the results need. Unlike JAX's own pruning, this drops a `debug.print`."""
    needed, kept = {atom for atom in results if isinstance(atom, Var)}, []
    for equation in reversed(equations):
        if needed.intersection(equation.outvars) or any(map(is_mutable, equation.invars)):
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(equation)
    return kept[::-1]


class Split(NamedTuple):
    on_constants: list[JaxprEqn]
    data: list[Var]  # The constants that the rest reads, or that are results.
    on_variables: list[JaxprEqn]


def split(jaxpr: Jaxpr, moving: Container[Var]) -> Split:
    """`moving` has all that is `downstream` of the variables."""
    moves = [any(is_among(atom, moving) for atom in x.invars) for x in jaxpr.eqns]
    on_variables = upstream(list(compress(jaxpr.eqns, moves)), jaxpr.outvars)
    read = [*(atom for equation in on_variables for atom in equation.invars), *jaxpr.outvars]
    data = dict.fromkeys(atom for atom in read if isinstance(atom, Var) and atom not in moving)
    on_constants = [x for x, does in zip(jaxpr.eqns, moves, strict=True) if not does]
    return Split(on_constants, list(data), on_variables)


class ScanOperands(NamedTuple):
    """A list over the operands of a `scan`, by their roles."""

    shared: list[Any]  # The same at every step.
    carry: list[Any]
    scanned: list[Any]


def scan_operands(equation: JaxprEqn, operands: Sequence[Any]) -> ScanOperands:
    """Only the scanned operands and the stacked results have an axis that the body lacks."""
    body = equation.params["jaxpr"]

    def count_whole(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(outside, inside, strict=True))

    stop = count_whole(equation.invars, body.in_avals)
    start = stop - count_whole(equation.outvars, body.out_avals)
    return ScanOperands(list(operands[:start]), list(operands[start:stop]), list(operands[stop:]))


def scan(equation: JaxprEqn, body: Callable[[list[Any]], list[Any]], of: ScanOperands) -> list[Any]:
    """A `scan` like the equation's, with another body over the same kinds of operand."""

    def step(carry: list[jax.Array], slices: list[jax.Array]) -> tuple[list[Any], list[Any]]:
        results = body([*of.shared, *carry, *slices])
        return [vary(x, varying_axes(y)) for x, y in zip(results, carry, strict=False)], results[
            len(carry) :
        ]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = jax.lax.scan(step, of.carry, of.scanned, **options)
    return [*last, *stacked]
