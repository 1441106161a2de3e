"""A layer's `elastic`, as a penalty for each row. The rows that CVXPY added stay hard."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jax_dqp._arguments import as_array
from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import Constraint

_FORMS = (
    'a scalar, {"A": rho, "C": rho} for the equalities and the inequalities, or '
    "{constraint: rho} for some of problem.constraints"
)


class _Key(NamedTuple):
    """Stands for a constraint."""

    id: int
    text: str

    def __str__(self) -> str:
        return self.text


def detached(elastic: Any) -> Any:
    """Without CVXPY's objects, which hold the problem, and get new ids in a deep copy."""
    if not isinstance(elastic, Mapping):
        return elastic
    return {
        _Key(key.id, str(key)) if hasattr(key, "id") else key: rho for key, rho in elastic.items()
    }


def penalties(elastic: Any, written: Mapping[int, Constraint], rows: Mapping[str, Array]) -> Any:
    """The `elastic` of `solve_qp`. `rows` are the model's rows in `A` and in `C`."""
    if not isinstance(elastic, Mapping):
        elastic = as_array("elastic", elastic)
        if elastic.shape:
            raise ValueError(f"elastic must be {_FORMS}, but has shape {elastic.shape}.")
        elastic = {"A": elastic, "C": elastic}
    parts: dict[str, list[tuple[Array, Any]]] = {}
    # A constraint's own penalty comes last, and so wins over that of its kind.
    for key in sorted(elastic, key=lambda key: not isinstance(key, str)):
        name, chosen = _rows_of(key, written)
        rho = as_array("elastic", elastic[key])
        if rho.shape not in ((), chosen.shape):
            raise ValueError(
                f"elastic[{key}] must be a scalar or have shape {chosen.shape}, one entry for each "
                f"row that you wrote, but has shape {rho.shape}."
            )
        if isinstance(rho, np.ndarray) and not (rho > 0).all():
            raise ValueError(f"elastic must be positive, not {rho}.")
        if chosen.size:
            parts.setdefault(name, []).append((np.searchsorted(rows[name], chosen), rho))
    return {name: _spread(len(rows[name]), own) for name, own in parts.items()} or None


def _rows_of(key: Any, written: Mapping[int, Constraint]) -> tuple[str, Array]:
    if isinstance(key, str) and key in ("A", "C"):
        rows = [x.rows.T.ravel() for x in written.values() if x.is_equality == (key == "A")]
        return key, np.concatenate([np.zeros(0, int), *rows])
    constraint = written.get(getattr(key, "id", -1))
    if constraint is None:
        raise ValueError(f"elastic has the key `{key}`, but must be {_FORMS}.")
    return "A" if constraint.is_equality else "C", constraint.rows


def _spread(size: int, parts: list[tuple[Array, Any]]) -> Any:
    """Constants stay in NumPy, where `solve_qp` can see which rows are hard."""
    numpy: Any = np if all(isinstance(rho, np.ndarray) for _, rho in parts) else jnp
    source, first = np.full(size, sum(rho.size for _, rho in parts)), 0
    for index, rho in parts:
        source[index] = first + np.arange(rho.size).reshape(rho.shape)
        first += rho.size
    dtype = numpy.result_type(float, *(rho for _, rho in parts))
    hard = [numpy.full(1, np.inf, dtype)] if (source == first).any() else []
    return numpy.concatenate([*(numpy.asarray(x, dtype).ravel() for _, x in parts), *hard])[source]
