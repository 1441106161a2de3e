"""A call of `solve_qp` as plain NumPy data, which the diagnostics can vary and repeat.

`check_solution`, `check_gradients` and `profile_solvers` each begin with `concrete`. It checks the
user's arguments as `solve_qp` does, and separates the arrays that have a gradient from the rest.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from jax_dqp._arguments import Arguments, Diagonal, check_arguments, check_elastic
from jax_dqp._core.problem import HARD, Array, Layout, Matrix, to_operator
from jax_dqp._crossing.types import DType
from jax_dqp._solution import Solution
from jax_dqp._solve import solve_qp
from jax_dqp._status import QPError, Status

# If `elastic` is a dictionary, its items have these names among the arrays and in the reports.
_PENALTY_NAMES = {key: f'elastic["{key}"]' for key in ("A", "C", "bounds")}


class ConcreteCall(NamedTuple):
    """A call, split so that `arrays` can be differentiated, moved or sent to another process."""

    # By the name of the argument, and with `smoothing` and `elastic` if they are given. They are
    # held in float64. For a sparse matrix, these are its stored values. A scalar or a vector P
    # keeps its shape, and a P of None is left out.
    arrays: dict[str, Array]
    indices: dict[str, Array]  # For each sparse matrix, its rows and columns: (entries, 2).
    layout: Layout
    dtype: DType  # The floating type of the user's call.
    options: dict[str, Any]  # The other keyword arguments.

    @property
    def has_diagonal_P(self) -> bool:
        """Whether P was given as None, a scalar or a vector."""
        return "P" not in self.indices and np.ndim(self.arrays.get("P", 0.0)) < 2

    def solve(self, arrays: dict[str, Any], **overrides: Any) -> Solution:
        """Calls `solve_qp` with `arrays` in place of `self.arrays`, and these options changed."""
        matrices = {
            name: BCOO((arrays[name], jnp.asarray(indices)), shape=self.shape(name))
            for name, indices in self.indices.items()
        }
        given = {"P": None, **self.options, **overrides, **arrays, **matrices}
        penalties = {key: given.pop(name) for key, name in _PENALTY_NAMES.items() if name in given}
        return solve_qp(**({**given, "elastic": penalties} if penalties else given))

    def penalties(self) -> Array:
        """The penalty ρ of each constraint, of shape (p + m + n,). It is infinite if hard."""
        (n, p, m, _), of_rows = self.layout, self.arrays.get("elastic", np.inf)
        blocks = zip(_PENALTY_NAMES.values(), (p, m, n), (of_rows, of_rows, np.inf), strict=True)
        parts = [np.broadcast_to(self.arrays.get(name, default), k) for name, k, default in blocks]
        rho = np.concatenate(parts)
        return np.where(rho < HARD, rho, np.inf)

    def shape(self, matrix: str) -> tuple[int, int]:
        """The shape of "P", "A" or "C", by its name."""
        rows = {"P": self.layout.n, "A": self.layout.p, "C": self.layout.m}
        return rows[matrix], self.layout.n

    def operator(self, matrix: str) -> Any:
        """The matrix of this name as a NumPy or SciPy array. An absent A or C has no rows."""
        if matrix == "P" and self.has_diagonal_P:
            return sp.diags_array(np.full(self.layout.n, self.arrays.get("P", 0.0)), format="csr")
        values = self.arrays.get(matrix, np.zeros((0, self.layout.n)))
        return to_operator(Matrix(values, self.indices.get(matrix)), self.shape(matrix))

    def arrays_in_dtype(self) -> dict[str, jax.Array]:
        """The arrays as JAX arrays of the user's floating type."""
        return {name: jnp.asarray(array, self.dtype) for name, array in self.arrays.items()}

    def solve_and_explain(self) -> tuple[Solution, str]:
        """The solution, and the message of the `QPError` that the call raises, or "" if none.

        A failed problem is solved twice, since only `throw=True` gives the message.
        """
        solution = self.solve(self.arrays_in_dtype(), throw=False)
        if solution.status != Status.SOLVED:
            try:
                self.solve(self.arrays_in_dtype(), throw=True)
            except QPError as error:
                return solution, str(error)
        return solution, ""


def require_concrete(arguments: Any) -> None:
    """Raises an error if any leaf of this pytree is traced."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
        raise TypeError(
            "The diagnostics need concrete arrays: call them outside jit, vmap and grad."
        )


def concrete(positional: tuple[Any, ...], keywords: dict[str, Any]) -> ConcreteCall:
    """Checks and splits the arguments of `solve_qp(*positional, **keywords)`."""
    require_concrete((positional, keywords))
    options = {name: value for name, value in keywords.items() if name not in Arguments._fields}
    given = {name: keywords.get(name) for name in Arguments._fields}
    given.update(zip(Arguments._fields, positional, strict=False))
    arguments, layout, dtype, *_ = check_arguments(given)
    arrays, indices = {}, {}
    for name, value in arguments._asdict().items():
        if isinstance(value, Matrix):
            if value.indices is not None:
                indices[name] = np.asarray(value.indices, np.int32)
            value = value.values
        elif isinstance(value, Diagonal):
            value = None if given[name] is None else value.values
        if value is not None:  # It is rounded to the call's type first, as `solve_qp` rounds it.
            arrays[name] = np.asarray(value).astype(dtype).astype(float)
    if isinstance(options.get("elastic"), Mapping):
        penalties = check_elastic(options.pop("elastic"), layout)
        for key, penalty in penalties.items() if isinstance(penalties, dict) else ():
            arrays[_PENALTY_NAMES[key]] = np.asarray(penalty, float)
    for name in ("smoothing", "elastic"):
        if np.any(options.get(name)):
            arrays[name] = np.asarray(options.pop(name), float)
    return ConcreteCall(arrays, indices, layout, dtype, options)
