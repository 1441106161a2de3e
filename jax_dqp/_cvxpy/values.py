"""Checks the values of a layer's parameters, and reads their stored entries."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental import sparse

from jax_dqp._arguments import as_array, as_matrix, floating_type
from jax_dqp._core.problem import Matrix
from jax_dqp._cvxpy.model import Parameter


def check_values(parameters: Sequence[Parameter], given: Sequence[Any]) -> tuple[list[Any], Any]:
    """Each as an array or a sparse `Matrix`, and the floating type of the results."""
    if len(given) != len(parameters):
        names = ", ".join(parameter.name for parameter in parameters)
        raise ValueError(
            f"The layer takes {len(parameters)} values, one for each of parameters=[{names}], but "
            f"got {len(given)}. Pass them as separate arguments, in that order."
        )
    values = [_checked(*pair) for pair in zip(parameters, given, strict=True)]
    floats = [x for x in map(floating_type, given, values) if x is not None]
    return values, np.dtype(jnp.result_type(*floats) if floats else jnp.result_type(float))


def _checked(parameter: Parameter, value: Any) -> Any:
    name = f"The value of the parameter `{parameter.name}`"
    is_sparse = isinstance(value, sparse.BCOO | sparse.BCSR) or sp.issparse(value)
    value = value if is_sparse else as_array(name, value)
    if value.shape != parameter.shape:
        raise ValueError(
            f"{name} must have shape {parameter.shape}, but has shape {value.shape}. Reshape it, "
            "or use jax.vmap for a batch."
        )
    if not is_sparse:
        return value
    if parameter.pattern is None or len(parameter.shape) != 2:
        raise TypeError(
            f"{name} is sparse. Make it dense, or declare the matrix with sparsity= or diag=True."
        )
    return as_matrix(name, value, parameter.shape[1])[0]


def check_signs(parameters: Sequence[Parameter], values: Sequence[Any]) -> None:
    """Where the value is known. Otherwise the status reports it."""
    for parameter, value in zip(parameters, values, strict=True):
        if not parameter.signs or not isinstance(value, np.ndarray | jax.Array):
            continue
        if isinstance(value, jax.core.Tracer):
            continue
        value = np.asarray(value)
        value = (value + value.T) / 2 if parameter.symmetric else value
        if wrong_sign(parameter.signs, value[parameter.pattern or ...]):
            raise ValueError(
                f"The parameter `{parameter.name}` is declared "
                f"{'nonneg' if parameter.signs[0] > 0 else 'nonpos'}, but its value is not. Keep a "
                "learned value in range, for example with jax.nn.softplus."
            )


def wrong_sign(signs: tuple[int, ...], value: Any) -> Any:
    return sum((sign * value < 0).any().astype(np.int32) for sign in signs) > 0


def stored_entries(parameter: Parameter, value: Any, dtype: Any) -> jax.Array:
    if isinstance(value, Matrix):
        assert parameter.pattern is not None
        return _on_pattern(value, parameter.pattern, parameter.shape).astype(dtype)
    value = jnp.asarray(value).astype(dtype)
    if parameter.pattern is not None:
        return value[tuple(index.astype(np.int32) for index in parameter.pattern)]
    return ((value + value.T) / 2 if parameter.symmetric else value).ravel()


def _on_pattern(matrix: Matrix, pattern: tuple[Any, ...], shape: tuple[int, ...]) -> jax.Array:
    """Bisects within each entry's row, since a flat position may not fit in 32 bits."""
    rows, columns = pattern
    row, column = (
        jnp.where(index < 0, index + size, index)
        for index, size in zip(matrix.indices.astype(jnp.int32).T, shape, strict=True)
    )
    row = jnp.minimum(row, shape[0])  # Padding goes to an empty row.
    starts = np.searchsorted(rows, np.arange(shape[0] + 2)).astype(np.int32)
    known = jnp.asarray(np.append(columns, -1), jnp.int32)
    low, end = jnp.asarray(starts)[row], jnp.asarray(starts)[row + 1]
    for bit in reversed(range(int(np.diff(starts).max()).bit_length())):
        step = low + 2**bit
        low = jnp.where((step < end) & (known[jnp.minimum(step, end)] <= column), step, low)
    found = (low < end) & (known[low] == column)
    return (
        jnp.zeros(len(rows) + 1, matrix.values.dtype)
        .at[jnp.where(found, low, len(rows))]
        .add(matrix.values)[:-1]
    )
