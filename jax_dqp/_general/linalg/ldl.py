"""The sparse LDL' factorisation of QDLDL, with a pattern's ordering reused for any values.

It is the default for a sparse reduced system, and also tests a sparse P for definiteness. It does
not pivot, which is safe for a definite matrix and for the regularised K of `saddle.py`.

Finding the ordering costs more than the numbers do. QDLDL keeps both in one object, which is cached
here as a *workspace*. There is one for each pattern and *slot*, a key that the caller chooses. Each
example of a batch has its own slot, so that its factors are still there for the backward pass.
"""

import threading
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import qdldl
import scipy.sparse as sp

from jax_dqp._core.problem import Array
from jax_dqp._core.runtime import cache, journal
from jax_dqp._general.operators import Sparsity, add_to_entries, with_values

Slots: TypeAlias = Sequence[Hashable]


class _Triangle:
    """The upper triangle of a symmetric pattern with a full diagonal, as QDLDL takes it: in CSC."""

    def __init__(self, K: Sparsity) -> None:
        # The lower triangle by rows is the upper triangle by columns. These are its entries in K.
        self.entries = np.flatnonzero(K.indices <= K.rows)
        ends = np.bincount(K.rows[self.entries], minlength=K.shape[0]).cumsum()
        self.diagonal = ends - 1  # Each column ends with its diagonal entry.
        ones = np.ones(len(self.entries), dtype=bool)
        self.matrix = sp.csc_matrix((ones, K.indices[self.entries], np.append(0, ends)), K.shape)
        self.serial = cache.serial()
        self.factor_entries: int | None = None  # Of L, once some workspace has factorised it.
        self.nbytes = 2 * (self.entries.nbytes + self.diagonal.nbytes)  # With `matrix`.


class _Workspace:
    """One QDLDL object: an ordering, and the factors of the values that it was last given."""

    def __init__(self, triangle: _Triangle) -> None:
        self.triangle, self.lock = triangle, threading.Lock()
        self.solver: Any = None
        self.loaded: Array | None = None  # The values whose factors it holds.
        self.nbytes = 0

    def load(self, values: Array) -> bool:
        """Factorises these values of the triangle, unless it has their factors. Hold `lock`.

        Returns False after a zero pivot, which QDLDL reports only in a first factorisation.
        """
        if self.loaded is values or (self.loaded is not None and (self.loaded == values).all()):
            self.loaded = values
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
        else:
            self.solver.update(with_values(triangle.matrix, values), upper=True)
        journal.record("QDLDL", "iterating would not pay, or did not converge", factorisations=1)
        self.loaded = values
        return True

    def solve(self, values: Array, rhs: Array) -> Array:
        """Solves with the matrix that has these values, for one vector. NaN after a zero pivot."""
        with self.lock:
            return self.solver.solve(rhs) if self.load(values) else np.full_like(rhs, np.nan)


class LDL:
    """The inverse of K + diag(shift), for one matrix or for each of a bundle.

    K must store its whole diagonal, and `slots` has one key for each matrix. Matrices with the same
    pattern and slot take turns in one workspace. Each is factorised when it is first used, and
    again only if another has used the workspace since.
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
        """Counts the workspaces too, which it keeps alive even if the cache has let them go."""
        return sum(part.nbytes for part in (*self._values, *self._workspaces))

    def __call__(self, rhs: Array) -> Array:
        """Solves for each column of `rhs`: all with the one matrix, or in a bundle with its own."""
        if rhs.shape[1] == 1:  # Spares a large system the copies.
            return self._workspaces[0].solve(self._values[0], rhs[:, 0])[:, None]
        solution = np.zeros(rhs.shape[::-1])
        columns = np.ascontiguousarray(rhs.T)
        for index in np.flatnonzero(columns.any(axis=1)).tolist():
            own = index % len(self._values)
            solution[index] = self._workspaces[own].solve(self._values[own], columns[index])
        return np.ascontiguousarray(solution.T)

    def is_definite(self) -> bool:
        """For one matrix: whether every entry of D is positive."""
        (workspace,), (values,) = self._workspaces, self._values
        with workspace.lock:
            return workspace.load(values) and bool((workspace.solver.factors()[1] > 0).all())
