"""Checks the array arguments of `solve_qp`, and brings them to one form.

This is the first step of a call. It runs while JAX traces, so it checks shapes and types, and a
value only if that is a Python or NumPy one. The paths check the other values when they solve.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental import sparse

from jax_dqp._core.problem import Layout, Matrix
from jax_dqp._core.rounding import rounding_of
from jax_dqp._core.runtime.settings import DENSE_SETTING, dense_limit
from jax_dqp._crossing.types import DType, Either
from jax_dqp._solution import Solution

_BATCH_HINT = "solve_qp takes one problem; use jax.vmap for a batch."


class Diagonal(NamedTuple):
    """A short form of P. `_assemble.py` makes a dense or a sparse matrix of it."""

    values: Either  # (n,), or a scalar for a multiple of the identity.


class Arguments(NamedTuple):
    """The arrays that state one problem. What the caller left out is None."""

    P: Matrix | Diagonal  # (n, n)
    q: Either  # (n,)
    A: Matrix | None  # (p, n)
    b: Either | None  # (p,). This and the limits below may also be scalars.
    C: Matrix | None  # (m, n)
    d: Either | None  # (m,)
    d_lower: Either | None  # (m,)
    lb: Either | None  # (n,)
    ub: Either | None  # (n,)


class Checked(NamedTuple):
    """The arguments, and what their shapes and types decide."""

    arguments: Arguments
    layout: Layout
    dtype: DType  # Of the result.
    rounding: float  # The relative error that the coarsest type among the constraints allows.
    curvature_rounding: float  # The same for P.


def check_arguments(given: Mapping[str, Any]) -> Checked:
    """Checks a problem. `given` maps each field of `Arguments` to what the caller passed."""
    if given["q"] is None:
        raise TypeError("q is required; pass zeros if the objective has no linear term.")
    _require_together(given)
    q = as_array("q", given["q"])
    if q.ndim != 1 or not q.size:
        raise ValueError(f"q must be a non-empty vector, but has shape {q.shape}. {_BATCH_HINT}")
    n = len(q)
    P = _as_quadratic_term(given["P"], n)
    A, p = as_matrix("A", given["A"], n)
    C, m = as_matrix("C", given["C"], n)
    sizes = {"b": (p, "row of A"), "d": (m, "row of C"), "d_lower": (m, "row of C")}
    sizes |= {"lb": (n, "variable"), "ub": (n, "variable")}
    vectors = {name: _as_vector(name, given[name], *size) for name, size in sizes.items()}
    arguments = Arguments(P=P, q=q, A=A, C=C, **vectors)
    _refuse_huge_dense({"P": P, "A": A, "C": C})

    # The result has the widest floating type. An argument with no such type counts as having that.
    types = {name: floating_type(given[name], value) for name, value in arguments._asdict().items()}
    floats = [dtype for dtype in types.values() if dtype is not None]
    dtype = np.dtype(jnp.result_type(*floats) if floats else jnp.result_type(float))
    constraint_types = [types[name] or dtype for name in ("A", "C", *sizes)]
    layout = Layout(n, p, m, boxed=given["lb"] is not None or given["ub"] is not None)
    rounding = max(map(rounding_of, constraint_types))
    return Checked(arguments, layout, dtype, rounding, rounding_of(types["P"] or dtype))


def _as_quadratic_term(value: Any, n: int) -> Matrix | Diagonal:
    """P. None, a scalar and a vector are diagonals."""
    if callable(value):
        raise TypeError("P must be an array. Only minimize_quadratic takes an objective function.")
    if not _is_sparse(value):
        value = as_array("P", 0.0 if value is None else value)
        if value.shape in ((), (n,)):
            return Diagonal(value)
    if value.shape != (n, n):
        raise ValueError(
            f"P must have shape ({n}, {n}) to match q, or be a dense diagonal of shape ({n},), a "
            f"scalar or None, but has shape {value.shape}. {_BATCH_HINT}"
        )
    matrix, _ = as_matrix("P", value, n)
    assert matrix is not None
    return matrix


def _refuse_huge_dense(matrices: Mapping[str, Matrix | Diagonal | None]) -> None:
    dense = {
        name: x.values
        for name, x in matrices.items()
        if isinstance(x, Matrix) and x.indices is None
    }
    size = 8 * sum(values.size for values in dense.values())
    if size > dense_limit():
        shapes = " and ".join(f"{name} of shape {values.shape}" for name, values in dense.items())
        raise ValueError(
            f"A dense {shapes} would take {size / 1e6:,.0f} MB in float64, several times over. "
            f"The limit is {dense_limit() / 1e6:,.0f} MB, and {DENSE_SETTING} raises it. "
            "Pass a matrix that is mostly zeros as a BCOO, and a diagonal P as a vector."
        )


def _is_sparse(value: object) -> bool:
    return isinstance(value, sparse.JAXSparse) or sp.issparse(value)


def _require_together(given: Mapping[str, Any]) -> None:
    """Raises an error for a matrix without its limits, or limits without their matrix."""
    if (given["A"] is None) != (given["b"] is None):
        raise ValueError("A and b describe Az = b together; pass both or neither.")
    limited = given["d"] is not None or given["d_lower"] is not None
    if (given["C"] is None) == limited:
        raise ValueError("C needs d or d_lower, and they need C: d_lower <= Cz <= d.")


def as_array(name: str, value: Any) -> Either:
    """The value as a real array: a JAX one if it holds any, and otherwise a NumPy one."""
    if _is_sparse(value):
        raise TypeError(f"{name} must be dense; only P, A and C may be sparse.")
    try:
        if not isinstance(value, jax.Array):
            traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    real_kinds = jnp.floating, jnp.integer, jnp.bool_
    if not any(jnp.issubdtype(value.dtype, kind) for kind in real_kinds):
        raise TypeError(f"{name} must be an array of real numbers, but has dtype {value.dtype}.")
    # Without x64, JAX would wrap 64-bit integers around.
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value.astype(float)
    return value


def as_matrix(name: str, value: Any, n: int) -> tuple[Matrix | None, int]:
    """A dense or sparse matrix of n columns as a `Matrix`, and its number of rows."""
    if value is None:
        return None, 0
    if not _is_sparse(value):
        value = as_array(name, value)
        if value.shape == (0,):  # An empty list is a matrix with no rows.
            value = value.reshape(0, n)
    if len(value.shape) != 2 or value.shape[1] != n:
        raise ValueError(
            f"{name} must be a matrix with {n} columns to match q, but has shape {value.shape}. "
            f"{_BATCH_HINT}"
        )
    rows = value.shape[0]
    if sp.issparse(value):
        value = value.tocoo()
        indices = np.stack([value.row, value.col], axis=1).astype(np.int32)
        return Matrix(as_array(name, value.data), indices), rows
    if not isinstance(value, sparse.JAXSparse):
        return Matrix(value), rows
    if isinstance(value, sparse.BCSR):
        value = value.to_bcoo()
    if not isinstance(value, sparse.BCOO):
        raise TypeError(f"{name} is a {type(value).__name__}; convert it to a BCOO or a BCSR.")
    if value.n_batch or value.n_dense:
        value = sparse.bcoo_update_layout(value, n_batch=0, n_dense=0)
    return Matrix(as_array(name, value.data), value.indices), rows


def _as_vector(name: str, value: Any, size: int, per: str) -> Either | None:
    """A scalar, or a vector with one entry for each `per`, of which there are `size`."""
    if value is None:
        return None
    value = as_array(name, value)
    if value.shape not in ((size,), ()):
        raise ValueError(
            f"{name} must be a scalar or have shape ({size},), one entry per {per}, but has shape "
            f"{value.shape}. {_BATCH_HINT}"
        )
    return value


def floating_type(given: Any, value: Any) -> DType | None:
    """The type that an argument asks of the result, from what was `given` and its checked `value`.

    Integers, lists, Python scalars and JAX's weakly typed arrays ask for none.
    """
    value = value.values if isinstance(value, Matrix | Diagonal) else value
    if value is None or getattr(value, "weak_type", False):
        return None
    dtype = value.dtype if isinstance(value, jax.Array) else getattr(given, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        return None
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def check_scalar(name: str, value: Any, zero_allowed: bool) -> Either:
    """Checks `smoothing` or `elastic`. The value of a JAX array is left for the paths to check."""
    value = as_array(name, value)
    if value.shape != ():
        raise ValueError(f"{name} must be a scalar, but has shape {value.shape}.")
    if isinstance(value, np.ndarray) and not (0 < value < np.inf or (zero_allowed and value == 0)):
        least = "at least 0" if zero_allowed else "positive"
        raise ValueError(f"{name} must be finite and {least}, not {value}.")
    return value


def check_elastic(value: Any, layout: Layout) -> Either | dict[str, Either] | None:
    """One scalar for all rows, or a dictionary of the penalties of "A", "C" and "bounds".

    The dictionary leaves out a block that is hard or has no rows. If none is left, this is None.
    """
    form = (
        'elastic={"A": rho, "C": rho, "bounds": rho}, where each rho is a scalar or has one entry '
        "per row or variable"
    )
    if not isinstance(value, Mapping):
        if as_array("elastic", value).shape != ():
            raise ValueError(f"elastic must be a scalar. For a penalty for each row, pass {form}.")
        return check_scalar("elastic", value, zero_allowed=False)
    rows = {"A": layout.p, "C": layout.m, "bounds": layout.n}
    penalties = {}
    for key, given in value.items():
        if key not in rows:
            raise ValueError(f"elastic has the key {key!r}, but its form is {form}.")
        name = f'elastic["{key}"]'
        penalty = _as_vector(
            name, given, rows[key], "variable" if key == "bounds" else f"row of {key}"
        )
        if isinstance(penalty, np.ndarray) and not (penalty > 0).all():
            raise ValueError(f"{name} must be positive, or infinite for a hard row, not {penalty}.")
        if penalty is not None and rows[key] and (layout.boxed or key != "bounds"):
            penalties[key] = penalty
    return penalties or None


def check_warm_start(value: Any, layout: Layout) -> Solution | Either | None:
    """A `Solution` of a problem with the same sizes, a primal guess, or None."""
    if value is None:
        return None
    if isinstance(value, Solution):
        shapes = [jnp.shape(field) for field in (value.z, value.lam, value.mu)]
    else:
        value = as_array("warm_start", value)
        shapes = [value.shape]
    expected = [(size,) for size in (layout.n, layout.p, layout.m)[: len(shapes)]]
    if shapes != expected:
        raise ValueError(
            f"warm_start must be a Solution or a guess of z for a problem of this size: expected "
            f"shapes {expected}, got {shapes}. Under jax.vmap, map over warm_start too."
        )
    return value
