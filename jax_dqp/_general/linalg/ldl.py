"""QDLDL's factorisation, with the ordering of a pattern reused for any values."""

import threading
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import qdldl
import scipy.sparse as sp

from jax_dqp._core.problem import Array
from jax_dqp._core.runtime import cache
from jax_dqp._general.operators import Sparsity, add_to_entries, with_values

Slots: TypeAlias = Sequence[Hashable]


class _Triangle:
    """The upper triangle of a symmetric pattern, by columns."""

    def __init__(self, K: Sparsity) -> None:
        # The lower triangle by rows is the upper triangle by columns.
        self.entries = np.flatnonzero(K.indices <= K.rows)
        ends = np.bincount(K.rows[self.entries], minlength=K.shape[0]).cumsum()
        self.diagonal = ends - 1
        ones = np.ones(len(self.entries), dtype=bool)
        self.matrix = sp.csc_matrix((ones, K.indices[self.entries], np.append(0, ends)), K.shape)
        self.serial = cache.serial()
        self.factor_entries: int | None = None
        self.nbytes = 2 * (self.entries.nbytes + self.diagonal.nbytes)  # With `matrix`.


class _Workspace:
    """QDLDL keeps the ordering and the numeric factors in one object."""

    def __init__(self, triangle: _Triangle) -> None:
        self.triangle, self.lock = triangle, threading.Lock()
        self.solver: Any = None
        self.loaded: Array | None = None  # The values whose factors it holds.
        self.nbytes = 0

    def load(self, values: Array) -> bool:
        """False after a zero pivot, which only a first factorisation reports."""
        if self.loaded is values:
            return True
        triangle = self.triangle
        if self.loaded is None:
            try:
                self.solver = qdldl.Solver(with_values(triangle.matrix, values), upper=True)
            except (RuntimeError, ValueError):
                return False
            if triangle.factor_entries is None:
                triangle.factor_entries = self.solver.factors()[0].nnz
            # An index and a value for each entry, two copies of the matrix, and a dozen vectors.
            entries, size = triangle.factor_entries, len(triangle.diagonal)
            self.nbytes = 16 * entries + 48 * len(values) + 96 * size
        elif not (self.loaded == values).all():
            self.solver.update(with_values(triangle.matrix, values), upper=True)
        self.loaded = values
        return True

    def solve(self, values: Array, rhs: Array) -> Array:
        with self.lock:
            return self.solver.solve(rhs) if self.load(values) else np.full_like(rhs, np.nan)


class LDL:
    """Of K + diag(shift), where K stores its whole diagonal; or of each matrix of a stack.

    Each matrix has a slot. Those of one pattern and slot take turns in one workspace, and are
    factorised again only if another has used it since.
    """

    def __init__(self, K: Sparsity, values: Array, shift: Array, slots: Slots) -> None:
        triangle = cache.cached(_Triangle, [K.indptr, K.indices], lambda: _Triangle(K))
        upper = values.take(triangle.entries, axis=0)
        add_to_entries(upper, triangle.diagonal, shift)
        self._values = [column.copy() for column in upper.T] if upper.ndim > 1 else [upper]
        self._workspaces = [
            cache.cached((_Workspace, triangle.serial, slot), [], lambda: _Workspace(triangle))
            for slot in slots
        ]

    @property
    def nbytes(self) -> int:
        """With the workspaces, which it keeps alive even if the cache has let them go."""
        return sum(part.nbytes for part in (*self._values, *self._workspaces))

    def __call__(self, rhs: Array) -> Array:
        """A stack has one column for each matrix."""
        if rhs.shape[1] == 1:  # Spares a large system the copies.
            return self._workspaces[0].solve(self._values[0], rhs[:, 0])[:, None]
        solution = np.zeros(rhs.shape[::-1])
        columns = np.ascontiguousarray(rhs.T)
        for index in np.flatnonzero(columns.any(axis=1)).tolist():
            own = index % len(self._values)
            solution[index] = self._workspaces[own].solve(self._values[own], columns[index])
        return np.ascontiguousarray(solution.T)

    def is_definite(self) -> bool:
        (workspace,), (values,) = self._workspaces, self._values
        with workspace.lock:
            return workspace.load(values) and bool((workspace.solver.factors()[1] > 0).all())
