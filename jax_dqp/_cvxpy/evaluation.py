"""The two halves of a call: parameters to the arguments of `solve_qp`, and its solution back."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jax_dqp._cvxpy.affine import added, apply, is_nothing, take, times
from jax_dqp._cvxpy.model import Output, Parameter
from jax_dqp._cvxpy.program import Pattern, Program, Squares
from jax_dqp._cvxpy.values import stored_entries, wrong_sign
from jax_dqp._rules.conditions import zero_if_not_finite
from jax_dqp._rules.matrix import join
from jax_dqp._solution import Solution


def arguments_of(
    program: Program, parameters: Sequence[Parameter], dtype: Any, values: Sequence[Any]
) -> tuple[dict[str, Any], Any]:
    """Also the objective's constant term."""
    values = [stored_entries(*pair, dtype) for pair in zip(parameters, values, strict=True)]
    faults = [
        wrong_sign(x.signs, value) for x, value in zip(parameters, values, strict=True) if x.signs
    ]

    arguments = {name: apply(x, values, dtype) for name, x in program.arguments.items()}
    offset = apply(program.offset, values, dtype)[0]
    in_P, in_q = [], []
    for squares in (program.pairs, *program.blocks):
        expand: Any = _pairs if squares is program.pairs else _blocks
        if squares.in_q.size:
            factors, found = _finite([apply(x, values, dtype) for x in squares.factors])
            P, q, constant = expand(squares, *factors)
            faults += found
            in_P.append((squares.in_P, P.ravel()))
            in_q.append((squares.in_q.ravel(), q.ravel()))
            offset = offset + constant
    arguments["P"], arguments["q"] = added(arguments["P"], in_P), added(arguments["q"], in_q)
    if faults:
        # An infinite q makes the status INVALID_INPUT. CVXPY's rewriting relied on the signs.
        arguments["q"] = arguments["q"] + jnp.log(1 - jnp.stack(faults).any().astype(dtype))
    for name, pattern in program.patterns.items():
        arguments[name] = _matrix(arguments[name], pattern)
    return arguments, offset


def _finite(factors: list[Any]) -> tuple[list[Any], list[jax.Array]]:
    """Takes the faults out of factors. Each would reach the gradients of the others."""
    if sum(isinstance(x, jax.Array) for x in factors) < 2:
        return factors, []
    faults = [~jnp.isfinite(x).all() for x in factors if isinstance(x, jax.Array)]
    cleaned = [zero_if_not_finite(x) if isinstance(x, jax.Array) else x for x in factors]
    return cleaned, faults


def _pairs(_: Squares, w: Any, m0: Any, m1: Any, c0: Any, c1: Any) -> tuple[Any, Any, Any]:
    P = times(m1, times(m0, w))
    if is_nothing(c1):
        return P, c1, 0
    pull = times(w, c1)
    return P, times(m0, pull), (c0 * pull).sum() / 2


def _blocks(squares: Squares, w: Any, M: Any, c: Any) -> tuple[Any, Any, Any]:
    count, width = squares.in_q.shape
    w, c, M = w.reshape(count, -1, 1), c.reshape(count, -1, 1), M.reshape(count, -1, width)
    weighted = times(w, M).swapaxes(1, 2)
    if is_nothing(c):
        return weighted @ M, np.zeros(count * width, c.dtype), 0
    return weighted @ M, weighted @ c, (w * c * c).sum() / 2


def _matrix(values: Any, pattern: Pattern) -> Any:
    if pattern.positions is None:
        return values.reshape(pattern.shape)
    indices = np.stack(np.divmod(pattern.positions, pattern.shape[1]), axis=1).astype(np.int32)
    return BCOO(
        (values, jnp.asarray(indices)),
        shape=pattern.shape,
        indices_sorted=True,
        unique_indices=True,
    )


def outputs_of(outputs: Sequence[Output], dtype: Any, solution: Solution) -> tuple[jax.Array, ...]:
    def read(output: Output) -> jax.Array:
        source = join([solution.lam, solution.mu]) if output.is_dual else solution.z
        index = output.place.T.ravel()  # CVXPY's order, in which this is mostly a slice.
        if not index.size:
            return jnp.zeros(output.place.shape, dtype)
        flat = take(source, np.maximum(index, 0))
        flat = jnp.where(index < 0, 0, flat) if (index < 0).any() else flat
        return flat.reshape(output.place.shape[::-1]).T.astype(dtype)

    return tuple(map(read, outputs))
