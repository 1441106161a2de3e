"""Translates a layer's `elastic` option into that of `solve_qp`, at each call.

The user gives penalties ρ for the constraints that they wrote. The QP also has rows that CVXPY
added, such as those that define `abs`, and softening those would change the problem's meaning. So
`solve_qp` gets one penalty for each row of A and C, which is infinite for a row that stays hard.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_dqp._arguments import as_array
from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import Constraint
from jax_dqp._cvxpy.program import Rows

_ALLOWED_FORMS = (
    'a scalar, {"A": rho, "C": rho} for the equalities and the inequalities, or '
    "{constraint: rho} for some of problem.constraints"
)


class _Key(NamedTuple):
    """Stands for a CVXPY constraint as a key of `elastic`: its id, and its text for errors."""

    id: int
    text: str

    def __str__(self) -> str:
        return self.text


class _Penalty(NamedTuple):
    rows: Array  # Of A or of C.
    rho: Any  # A scalar, or an array of the shape of `rows`.


def without_cvxpy_objects(elastic: Any) -> Any:
    """`elastic` as a layer may keep it, with a `_Key` for each constraint.

    A constraint would keep the problem alive, and would get a new id if the layer were deep-copied.
    """
    if not isinstance(elastic, Mapping):
        return elastic
    return {
        _Key(key.id, str(key)) if hasattr(key, "id") else key: rho for key, rho in elastic.items()
    }


def row_penalties(
    elastic: Any, constraints: Mapping[int, Constraint], rows: Rows
) -> dict[str, Any] | None:
    """The `elastic` argument of `solve_qp`: a vector under "A", "C" or both, or else None.

    `constraints` are the user's, and `rows` says which of the model's rows are in A and in C.
    """
    if not isinstance(elastic, Mapping):
        scalar = as_array("elastic", elastic)
        if scalar.shape:
            raise ValueError(f"elastic must be {_ALLOWED_FORMS}, but has shape {scalar.shape}.")
        elastic = {"A": scalar, "C": scalar}
    by_matrix: dict[str, list[_Penalty]] = {}
    # A constraint's own penalty comes last, and so wins over one given for all of "A" or "C".
    for key in sorted(elastic, key=lambda key: not isinstance(key, str)):
        name, model_rows = _rows_of(key, constraints)
        rho = as_array("elastic", elastic[key])
        if rho.shape not in ((), model_rows.shape):
            raise ValueError(
                f"elastic[{key}] must be a scalar or have shape {model_rows.shape}, one entry for "
                f"each row that you wrote, but has shape {rho.shape}."
            )
        if isinstance(rho, np.ndarray) and not (rho > 0).all():
            raise ValueError(f"elastic must be positive, not {rho}.")
        if model_rows.size:
            qp_rows = np.searchsorted(getattr(rows, name), model_rows)
            by_matrix.setdefault(name, []).append(_Penalty(qp_rows, rho))
    vectors = {name: _vector(len(getattr(rows, name)), own) for name, own in by_matrix.items()}
    return vectors or None


def _rows_of(key: Any, constraints: Mapping[int, Constraint]) -> tuple[str, Array]:
    """The matrix, "A" or "C", and the model's rows that a key of `elastic` refers to.

    The key "A" means all the user's equalities in order, each column by column, and "C" likewise.
    """
    if isinstance(key, str) and key in ("A", "C"):
        rows = [x.rows.T.ravel() for x in constraints.values() if x.is_equality == (key == "A")]
        return key, np.concatenate([np.zeros(0, int), *rows])
    constraint = constraints.get(getattr(key, "id", -1))
    if constraint is None:
        raise ValueError(f"elastic has the key `{key}`, but must be {_ALLOWED_FORMS}.")
    return "A" if constraint.is_equality else "C", constraint.rows


def _vector(size: int, penalties: list[_Penalty]) -> Any:
    """The penalty of each of `size` rows: the last that names the row, or infinity if none does.

    It is one gather from all the given values followed by an infinity. Constant penalties stay in
    NumPy, so that `solve_qp` can see while tracing which rows are hard.
    """
    given = [penalty.rho for penalty in penalties]
    numpy: Any = np if all(isinstance(rho, np.ndarray) for rho in given) else jnp
    infinity_at = sum(rho.size for rho in given)
    source, start = np.full(size, infinity_at), 0
    for rows, rho in penalties:
        source[rows] = start + np.arange(rho.size).reshape(rho.shape)
        start += rho.size
    dtype = numpy.result_type(float, *given)
    infinity = [numpy.full(1, np.inf, dtype)] if (source == infinity_at).any() else []
    values = [numpy.asarray(rho, dtype).ravel() for rho in given]
    return numpy.concatenate(values + infinity)[source]
