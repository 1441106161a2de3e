"""Sparse affine maps from the parameters, in JAX.

What depends on no parameter stays a NumPy array, and each map reads only the parameters that it
needs. So under `vmap`, `solve_qp` sees which of its arguments the examples share.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import Coefficients
from jax_dqp._rules.sharding import gathered


class _Terms(NamedTuple):
    parameter: int
    source: Array
    factor: Array
    target: Array


class Affine(NamedTuple):
    constant: Array
    terms: tuple[_Terms, ...]


def affine(values: Coefficients, edges: Array) -> Affine:
    """`edges` are the first column of each parameter, and last that of the constant."""
    stored = values.tocoo()
    owner = np.searchsorted(edges, stored.col, side="right") - 1
    order = np.argsort(owner, kind="stable")
    owners, firsts = np.unique(owner[order], return_index=True)
    constant, terms = np.zeros(values.shape[0]), []
    for parameter, own in zip(owners, np.split(order, firsts[1:]), strict=False):
        source, factor, target = (
            stored.col[own] - edges[parameter],
            stored.data[own],
            stored.row[own],
        )
        if parameter == len(edges) - 1:
            constant[target] = factor
        else:
            terms.append(_Terms(int(parameter), source, factor, target))
    return Affine(constant, tuple(terms))


def apply(function: Affine, values: Sequence[Any], dtype: Any) -> Any:
    with np.errstate(over="ignore"):  # A huge limit becomes an infinite one.
        result = function.constant.astype(dtype)
    parts = [
        (target, times(factor.astype(dtype), take(values[parameter], source)))
        for parameter, source, factor, target in function.terms
    ]
    return added(result, parts)


def times(first: Any, second: Any) -> Any:
    """Of arrays of one shape. Most factors here are one number repeated."""
    if isinstance(first, np.ndarray) and first.size and (first == first.flat[0]).all():
        return second if first.flat[0] == 1 else first.flat[0] * second
    return first * second


def take(vector: Any, index: Array) -> Any:
    if _is_range(index):
        return vector[index[0] : index[-1] + 1]
    return vector.at[index.astype(np.int32)].get(mode="promise_in_bounds")


def added(constant: Any, parts: Sequence[tuple[Array, Any]]) -> Any:
    """`constant` plus the values of each part at its indices."""
    fixed = [part for part in parts if isinstance(part[1], np.ndarray)]
    varying = [part for part in parts if not isinstance(part[1], np.ndarray)]
    size, result = len(constant), constant
    for index, values in fixed:
        result = result + np.bincount(index, values, size).astype(constant.dtype)
    for index, values in varying:
        if _is_range(index):
            values = jnp.pad(values, (index[0], size - 1 - index[-1]))
            result = values if is_nothing(result) else result + values
        else:
            result = gathered(jnp.asarray(result))  # A constant is on no mesh.
            result = result.at[index.astype(np.int32)].add(values, mode="promise_in_bounds")
    return result


def is_nothing(values: Any) -> bool:
    return isinstance(values, np.ndarray) and not values.any()


def _is_range(index: Array) -> bool:
    return len(index) > 0 and bool((np.diff(index) == 1).all())
