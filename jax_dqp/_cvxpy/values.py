"""Checks the values of a layer's parameters, and reads their stored entries."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental import sparse

from jax_dqp._arguments import as_array, as_matrix, floating_type
from jax_dqp._core.problem import NO_LIMIT, Matrix
from jax_dqp._core.rounding import rounding_of
from jax_dqp._cvxpy.model import Parameter

# How far past zero rounding may carry a value that has a declared sign. What is left of a
# difference does not show the size of its terms, so these are absolute.
_PAST_ZERO_FLOAT64 = 1e-10  # CVXPY's own allowance.
_PAST_ZERO_FLOAT32 = 1e-4  # The spacing of float32 near a thousand.
_PAST_ZERO_MOST = 1e-3  # Larger entries of the same value widen it, but no further than this.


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


def check_signs(parameters: Sequence[Parameter], values: Sequence[Any], dtype: Any) -> None:
    """Where the value is known. Otherwise the status reports it."""
    for parameter, value in zip(parameters, values, strict=True):
        if not parameter.signs or not isinstance(value, np.ndarray | jax.Array):
            continue
        if isinstance(value, jax.core.Tracer):
            continue
        entries = np.asarray(value).astype(dtype)
        entries = (entries + entries.T) / 2 if parameter.symmetric else entries
        if _past_zero(parameter.signs, entries[parameter.pattern or ...], value)[1].any():
            raise ValueError(
                f"The parameter `{parameter.name}` is declared "
                f"{'nonneg' if parameter.signs[0] > 0 else 'nonpos'}, but its value is not. Keep a "
                "learned value in range, for example with jax.nn.softplus."
            )


def signed(signs: tuple[int, ...], entries: jax.Array, given: Any) -> tuple[jax.Array, jax.Array]:
    """With zero for what rounding carried past it, and whether any entry is further out."""
    is_past, is_wrong = _past_zero(signs, entries, given)
    # Such an entry keeps its derivative, as one that came out at exactly zero does.
    rounding = jax.lax.stop_gradient(jnp.where(is_past & ~is_wrong, entries, 0))
    return entries - rounding, is_wrong.any()


def _past_zero(signs: tuple[int, ...], entries: Any, given: Any) -> tuple[Any, Any]:
    """Which entries have the wrong sign, and which by more than rounding."""
    numpy: Any = jnp if isinstance(entries, jax.Array) else np
    types = [entries.dtype, _type_of(given) or entries.dtype]
    coarsest = min(types, key=lambda dtype: dtype.itemsize)
    least = _PAST_ZERO_FLOAT64 if coarsest.itemsize == 8 else _PAST_ZERO_FLOAT32
    largest = numpy.where(abs(entries) < NO_LIMIT, abs(entries), 0).max(initial=0)
    allowed = numpy.clip(rounding_of(coarsest) * largest, least, _PAST_ZERO_MOST)
    past = abs(entries) if len(signs) == 2 else -signs[0] * entries
    return past > 0, past > allowed


def _type_of(value: Any) -> np.dtype[Any] | None:
    return floating_type(value.values if isinstance(value, Matrix) else value, value)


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
