"""The two halves of a call: parameters to the arguments of `solve_qp`, and its solution back."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.affine import added, apply, is_nothing, take, times
from jax_dqp._cvxpy.model import Output, Parameter
from jax_dqp._cvxpy.program import Pattern, Program, Squares
from jax_dqp._cvxpy.triangles import triangle
from jax_dqp._cvxpy.values import signed, stored_entries
from jax_dqp._rules.conditions import zero_if_not_finite
from jax_dqp._rules.matrix import join
from jax_dqp._solution import Solution


def arguments_of(
    program: Program, parameters: Sequence[Parameter], dtype: Any, given: Sequence[Any]
) -> tuple[dict[str, Any], list[Any]]:
    """Also the parameters' stored entries."""
    values, faults = [], []
    for parameter, value in zip(parameters, given, strict=True):
        entries = stored_entries(parameter, value, dtype)
        if parameter.signs:
            entries, is_wrong = signed(parameter.signs, entries, value)
            faults.append(is_wrong)
        values.append(entries)
    if program.cost.norm is not None:  # Its weight and its shift reach no argument.
        faults.append(~jnp.isfinite(apply(program.cost.norm, values, dtype)).all())

    parts: dict[str, list[tuple[Array, Any]]] = {name: [] for name in program.arguments}

    def factors_of(squares: Squares) -> list[Any]:
        factors, found = _finite([apply(x, values, dtype) for x in squares.factors])
        faults.extend(found)
        return factors

    def add(squares: Squares, P: Any, q: Any) -> None:
        parts["P"].append((squares.in_P, P.ravel()))
        parts["q"].append((squares.in_q.ravel(), q.ravel()))

    if program.pairs.in_q.size:
        add(program.pairs, *_pairs(*factors_of(program.pairs)))
    for squares in program.products:
        add(squares, *_products(*_shaped(squares, *factors_of(squares))))
    for squares, in_A, in_b in program.triangles:
        w, M, c = _shaped(squares, *factors_of(squares))
        # The triangle has the values, and the product, which is smooth at any rank, the slopes.
        add(squares, *map(_only_slopes, _products(w, M, c)))
        w, M, c = jax.lax.stop_gradient((w, M, c))
        R, d = jax.vmap(triangle)(jnp.sqrt(w) * M, (jnp.sqrt(w) * c)[..., 0])
        parts["A"].append((in_A, R.ravel()))
        parts["b"].append((in_b, -d.ravel()))
    arguments = {
        name: added(apply(x, values, dtype), parts[name]) for name, x in program.arguments.items()
    }
    if faults:
        # An infinite q makes the status INVALID_INPUT. CVXPY's rewriting relied on the signs.
        arguments["q"] = arguments["q"] + jnp.log(1 - jnp.stack(faults).any().astype(dtype))
    for name, pattern in program.patterns.items():
        arguments[name] = _matrix(arguments[name], pattern)
    return arguments, values


def _finite(factors: list[Any]) -> tuple[list[Any], list[jax.Array]]:
    """Takes the faults out of factors. Each would reach the gradients of the others."""
    if sum(isinstance(x, jax.Array) for x in factors) < 2:
        return factors, []
    faults = [~jnp.isfinite(x).all() for x in factors if isinstance(x, jax.Array)]
    cleaned = [zero_if_not_finite(x) if isinstance(x, jax.Array) else x for x in factors]
    return cleaned, faults


def _pairs(w: Any, m0: Any, m1: Any, c: Any) -> tuple[Any, Any]:
    return times(m1, times(m0, w)), c if is_nothing(c) else times(m0, times(w, c))


def _shaped(squares: Squares, w: Any, M: Any, c: Any) -> tuple[Any, Any, Any]:
    count, width = squares.in_q.shape
    return w.reshape(count, -1, 1), M.reshape(count, -1, width), c.reshape(count, -1, 1)


def _products(w: Any, M: Any, c: Any) -> tuple[Any, Any]:
    weighted = times(w, M).swapaxes(1, 2)
    return weighted @ M, np.zeros(weighted.shape[:2], c.dtype) if is_nothing(c) else weighted @ c


def _only_slopes(values: Any) -> Any:
    """Zeros. Those of `as_zero` are constants, whose scatter XLA takes seconds to fold."""
    return values - (jax.lax.stop_gradient(values) if isinstance(values, jax.Array) else values)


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


def outputs_of(
    outputs: Sequence[Output], dtype: Any, solution: Solution, dual_factor: Any = None
) -> tuple[jax.Array, ...]:
    def read(output: Output) -> jax.Array:
        source = join([solution.lam, solution.mu]) if output.is_dual else solution.z
        if output.is_dual and dual_factor is not None:
            source = jnp.where(jnp.isnan(source), source, dual_factor * zero_if_not_finite(source))
        index = output.place.T.ravel()  # CVXPY's order, in which this is mostly a slice.
        if not index.size:
            return jnp.zeros(output.place.shape, dtype)
        flat = take(source, np.maximum(index, 0))
        flat = jnp.where(index < 0, 0, flat) if (index < 0).any() else flat
        return flat.reshape(output.place.shape[::-1]).T.astype(dtype)

    return tuple(map(read, outputs))
