"""Evaluates a model's coefficients in JAX, for given values of the parameters.

A vector of coefficients is Kθ, for a sparse K and the parameters' entries θ (see `model.py`).
`affine_map` splits K by parameter when the model is laid out, and `evaluate` forms Kθ at each call.

What depends on no parameter stays a NumPy array, and each map reads only the parameters that it
needs. So under `vmap`, `solve_qp` sees which of its arguments the examples share. The array
operations below avoid gathers, scatters and large constants where they can, since XLA is slower
to compile and to run those than slices and scalars.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._crossing.sharding import gathered
from jax_dqp._cvxpy.model import Coefficients


class _LinearPart(NamedTuple):
    """One parameter's share of Kθ: `result[target] += factor * entries[parameter][source]`."""

    parameter: int
    source: Array
    factor: Array
    target: Array


class AffineMap(NamedTuple):
    """Kθ, as a constant vector plus one linear part for each parameter that it depends on."""

    constant: Array
    linear_parts: tuple[_LinearPart, ...]


class Addend(NamedTuple):
    """`values[k]` is to be added at `indices[k]` of a vector. An index may be repeated."""

    indices: Array
    values: Any  # A NumPy array if it depends on no parameter, and otherwise a JAX array.


def affine_map(coefficients: Coefficients, starts: Array) -> AffineMap:
    """Splits K by parameter. `starts` is where each parameter begins in θ, then where the 1 is."""
    K = coefficients.tocoo()
    owner = np.searchsorted(starts, K.col, side="right") - 1  # The parameter of each entry of K.
    order = np.argsort(owner, kind="stable")
    owners, firsts = np.unique(owner[order], return_index=True)
    constant, parts = np.zeros(K.shape[0]), []
    for parameter, own in zip(owners, np.split(order, firsts[1:]), strict=False):
        if parameter == len(starts) - 1:
            constant[K.row[own]] = K.data[own]
        else:
            source = K.col[own] - starts[parameter]
            parts.append(_LinearPart(int(parameter), source, K.data[own], K.row[own]))
    return AffineMap(constant, tuple(parts))


def evaluate(function: AffineMap, entries: Sequence[Any], dtype: Any) -> Any:
    """The vector Kθ. `entries` has one flat array for each parameter: its stored entries."""
    with np.errstate(over="ignore"):  # A limit too large for float32 becomes an infinite one.
        constant = function.constant.astype(dtype)
    addends = [
        Addend(target, multiply(factor.astype(dtype), take(entries[parameter], source)))
        for parameter, source, factor, target in function.linear_parts
    ]
    return add_at(constant, addends)


def multiply(factor: Any, values: Any) -> Any:
    """`factor * values`, where `factor` broadcasts to the shape of `values`.

    Most constant factors are one number repeated, and then only that number enters the program.
    """
    if isinstance(factor, np.ndarray) and factor.size and (factor == factor.flat[0]).all():
        return values if factor.flat[0] == 1 else factor.flat[0] * values
    return factor * values


def take(vector: Any, indices: Array) -> Any:
    """`vector[indices]` for indices within bounds, by a slice if they are consecutive."""
    if _is_consecutive(indices):
        return vector[indices[0] : indices[-1] + 1]
    return vector.at[indices.astype(np.int32)].get(mode="promise_in_bounds")


def add_at(vector: Any, addends: Sequence[Addend]) -> Any:
    """`vector` plus every addend. The result is a NumPy array if all of them are."""
    constant = [addend for addend in addends if isinstance(addend.values, np.ndarray)]
    varying = [addend for addend in addends if not isinstance(addend.values, np.ndarray)]
    size, total = len(vector), vector
    for indices, values in constant:
        total = total + np.bincount(indices, values, size).astype(vector.dtype)
    for indices, values in varying:
        if _is_consecutive(indices):
            padded = jnp.pad(values, (indices[0], size - 1 - indices[-1]))
            total = padded if is_constant_zero(total) else total + padded
        else:
            # A constant belongs to no device mesh, and the scatter needs it on that of the values.
            on_mesh = gathered(jnp.asarray(total))
            total = on_mesh.at[indices.astype(np.int32)].add(values, mode="promise_in_bounds")
    return total


def is_constant_zero(values: Any) -> bool:
    """Whether the array is known, while tracing, to hold only zeros."""
    return isinstance(values, np.ndarray) and not values.any()


def _is_consecutive(indices: Array) -> bool:
    return len(indices) > 0 and bool((np.diff(indices) == 1).all())
