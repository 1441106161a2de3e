"""The arguments of `solve_qp` as plain NumPy and SciPy data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jax_dqp._arguments import Arguments, check_arguments, check_elastic
from jax_dqp._core.problem import HARD, Array, Layout, Matrix, to_operator
from jax_dqp._solution import Solution
from jax_dqp._solve import solve_qp
from jax_dqp._status import QPError, Status

PENALTIES = {key: f'elastic["{key}"]' for key in "AC"}  # Their names among the arrays.


class Concrete(NamedTuple):
    """A call, split so that `arrays` can be differentiated, moved or sent to another process."""

    arrays: dict[str, Array]  # float64. For a sparse matrix, its stored values.
    indices: dict[str, Array]
    layout: Layout
    dtype: np.dtype[Any]
    options: dict[str, Any]

    def solve(self, arrays: dict[str, Any], **overrides: Any) -> Solution:
        matrices = {
            name: BCOO((arrays[name], jnp.asarray(indices)), shape=self.shape(name))
            for name, indices in self.indices.items()
        }
        given = {**self.options, **overrides, **arrays, **matrices}
        penalties = {key: given.pop(name) for key, name in PENALTIES.items() if name in given}
        return solve_qp(**({**given, "elastic": penalties} if penalties else given))

    def penalties(self) -> Array:
        """The price of violating each row of A and C. No price is enough for a hard row."""
        both = self.arrays.get("elastic", np.inf)
        parts = zip(PENALTIES.values(), self.layout[1:3], strict=True)
        given = np.concatenate([np.broadcast_to(self.arrays.get(x, both), k) for x, k in parts])
        return np.where(given < HARD, given, np.inf)

    def shape(self, matrix: str) -> tuple[int, int]:
        return self.layout["PAC".index(matrix)], self.layout.n

    def operator(self, matrix: str) -> Any:
        values = self.arrays.get(matrix, np.zeros((0, self.layout.n)))
        return to_operator(Matrix(values, self.indices.get(matrix)), self.shape(matrix))

    def typed_arrays(self) -> dict[str, jax.Array]:
        """In the caller's floating type."""
        return {name: jnp.asarray(array, self.dtype) for name, array in self.arrays.items()}

    def attempt(self) -> tuple[Solution, str]:
        """The solution, and the error's message if it is not a good one."""
        solution = self.solve(self.typed_arrays(), throw=False)
        if solution.status != Status.SOLVED:
            try:
                self.solve(self.typed_arrays(), throw=True)
            except QPError as error:
                return solution, str(error)
        return solution, ""


def require_concrete(arguments: Any) -> None:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
        raise TypeError(
            "The diagnostics need concrete arrays: call them outside jit, vmap and grad."
        )


def concrete(positional: tuple[Any, ...], keywords: dict[str, Any]) -> Concrete:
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
        if value is not None:
            arrays[name] = np.asarray(value).astype(dtype).astype(float)
    if isinstance(options.get("elastic"), Mapping):
        for key, penalty in (check_elastic(options.pop("elastic"), layout) or {}).items():
            arrays[PENALTIES[key]] = np.asarray(penalty, float)
    for name in ("smoothing", "elastic"):
        if np.any(options.get(name)):
            arrays[name] = np.asarray(options.pop(name), float)
    return Concrete(arrays, indices, layout, dtype, options)
