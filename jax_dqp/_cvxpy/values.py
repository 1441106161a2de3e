"""Checks the values that a layer is called with, and reads the entries that the model uses.

This is the first part of a call. `check_values` and `check_signs` run in Python and raise errors.
`stored_entries` and `snap_to_sign` run in JAX, inside `evaluation.build_qp`, and give each
parameter's part of the vector θ that `model.py` describes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental import sparse

from jax_dqp._arguments import as_array, as_matrix, floating_type
from jax_dqp._core.problem import NO_LIMIT, Matrix
from jax_dqp._core.rounding import rounding_of
from jax_dqp._cvxpy.model import Parameter

# How far an entry with a declared sign may lie on the wrong side of zero, and still count as zero.
# A smaller tolerance refuses values such as 0.3 - 0.1 - 0.2, and a larger one hides real mistakes.
# A difference does not show how large its operands were, so these tolerances are absolute.
_SIGN_TOLERANCE_FLOAT64 = 1e-10  # CVXPY's own.
_SIGN_TOLERANCE_FLOAT32 = 1e-4  # About the spacing of float32 near a thousand.
# The tolerance grows to the rounding error of the value's largest entry, but no further than this.
_MAX_SIGN_TOLERANCE = 1e-3


class _SignErrors(NamedTuple):
    """Masks of a parameter's entries."""

    has_wrong_sign: Any
    exceeds_tolerance: Any  # Its sign is wrong by more than rounding explains.


def check_values(parameters: Sequence[Parameter], given: Sequence[Any]) -> tuple[list[Any], Any]:
    """Checks the number and the shapes of the values.

    Returns each as an array or a sparse `Matrix`, and the floating type of the layer's outputs.
    """
    if len(given) != len(parameters):
        names = ", ".join(parameter.name for parameter in parameters)
        raise ValueError(
            f"The layer takes {len(parameters)} values, one for each of parameters=[{names}], but "
            f"got {len(given)}. Pass them as separate arguments, in that order."
        )
    values = list(map(_check_value, parameters, given))
    types = [dtype for dtype in map(floating_type, given, values) if dtype is not None]
    return values, np.dtype(jnp.result_type(*types) if types else jnp.result_type(float))


def _check_value(parameter: Parameter, given: Any) -> Any:
    name = f"The value of the parameter `{parameter.name}`"
    is_sparse = isinstance(given, sparse.BCOO | sparse.BCSR) or sp.issparse(given)
    value = given if is_sparse else as_array(name, given)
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
    matrix, _ = as_matrix(name, value, parameter.shape[1])
    return matrix


def check_signs(parameters: Sequence[Parameter], values: Sequence[Any], dtype: Any) -> None:
    """Raises an error if a concrete, dense value breaks its parameter's declared sign.

    For a traced or sparse value, `snap_to_sign` finds the fault and the status reports it.
    """
    for parameter, value in zip(parameters, values, strict=True):
        if not parameter.signs or not isinstance(value, np.ndarray | jax.Array):
            continue
        if isinstance(value, jax.core.Tracer):
            continue
        array = np.asarray(value).astype(dtype)
        used = (array + array.T) / 2 if parameter.symmetric else array
        entries = used[parameter.pattern or ...]
        if _sign_errors(parameter.signs, entries, value).exceeds_tolerance.any():
            raise ValueError(
                f"The parameter `{parameter.name}` is declared "
                f"{'nonneg' if parameter.signs[0] > 0 else 'nonpos'}, but its value is not. Keep a "
                "learned value in range, for example with jax.nn.softplus."
            )


def snap_to_sign(
    signs: tuple[int, ...], entries: jax.Array, value: Any
) -> tuple[jax.Array, jax.Array]:
    """Sets to zero the entries of `value` that have the wrong sign within the tolerance.

    Returns the entries, and whether any of them is wrong by more than that.
    """
    errors = _sign_errors(signs, entries, value)
    is_rounding = errors.has_wrong_sign & ~errors.exceeds_tolerance
    # A snapped entry keeps its derivative, as one that came out at exactly zero does.
    rounding = jax.lax.stop_gradient(jnp.where(is_rounding, entries, 0))
    return entries - rounding, errors.exceeds_tolerance.any()


def _sign_errors(signs: tuple[int, ...], entries: Any, value: Any) -> _SignErrors:
    """Compares `entries`, in NumPy or JAX, with the declared signs. Both signs together mean zero.

    The tolerance is that of the coarser type: the entries', or that in which `value` was given.
    """
    numpy: Any = jnp if isinstance(entries, jax.Array) else np
    given_type = floating_type(value.values if isinstance(value, Matrix) else value, value)
    coarsest = min(entries.dtype, given_type or entries.dtype, key=lambda dtype: dtype.itemsize)
    least = _SIGN_TOLERANCE_FLOAT64 if coarsest.itemsize == 8 else _SIGN_TOLERANCE_FLOAT32
    largest = numpy.where(abs(entries) < NO_LIMIT, abs(entries), 0).max(initial=0)
    tolerance = numpy.clip(rounding_of(coarsest) * largest, least, _MAX_SIGN_TOLERANCE)
    violation = abs(entries) if len(signs) == 2 else -signs[0] * entries
    return _SignErrors(violation > 0, violation > tolerance)


def stored_entries(parameter: Parameter, value: Any, dtype: Any) -> jax.Array:
    """The parameter's part of θ, of shape (parameter.stored_count,).

    That is the value's entries on the declared pattern, or all the entries of its symmetric part
    or of the value itself, in row-major order.
    """
    if isinstance(value, Matrix):
        assert parameter.pattern is not None
        return _entries_on_pattern(value, parameter.pattern, parameter.shape).astype(dtype)
    array = jnp.asarray(value).astype(dtype)
    if parameter.pattern is not None:
        return array[tuple(index.astype(np.int32) for index in parameter.pattern)]
    return ((array + array.T) / 2 if parameter.symmetric else array).ravel()


def _entries_on_pattern(
    matrix: Matrix, pattern: tuple[Any, ...], shape: tuple[int, ...]
) -> jax.Array:
    """The values of a sparse matrix at the positions of `pattern`, without making it dense.

    The matrix's indices may be traced, unsorted, repeated, negative or padding. Each is looked up
    by a binary search within its row of the pattern, since a flat position may not fit in 32 bits.
    Repeats are added, and entries off the pattern are dropped.
    """
    pattern_rows, pattern_columns = pattern
    row, column = (
        jnp.where(index < 0, index + size, index)
        for index, size in zip(matrix.indices.astype(jnp.int32).T, shape, strict=True)
    )
    row = jnp.minimum(row, shape[0])  # Padding goes to an extra row, which is empty.
    row_starts = np.searchsorted(pattern_rows, np.arange(shape[0] + 2)).astype(np.int32)
    columns = jnp.asarray(np.append(pattern_columns, -1), jnp.int32)
    # `slot` advances, by steps that halve, to the row's last position that is not past `column`.
    slot, end = jnp.asarray(row_starts)[row], jnp.asarray(row_starts)[row + 1]
    longest_row = int(np.diff(row_starts).max())
    for bit in reversed(range(longest_row.bit_length())):
        ahead = slot + 2**bit
        slot = jnp.where((ahead < end) & (columns[jnp.minimum(ahead, end)] <= column), ahead, slot)
    is_found = (slot < end) & (columns[slot] == column)
    discarded = len(pattern_rows)  # An extra slot collects the entries that are off the pattern.
    sums = jnp.zeros(discarded + 1, matrix.values.dtype)
    return sums.at[jnp.where(is_found, slot, discarded)].add(matrix.values)[:-1]
