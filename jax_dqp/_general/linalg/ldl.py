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
from weakref import WeakValueDictionary

import numpy as np
import qdldl
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator
from jax_dqp._core.runtime import cache, journal
from jax_dqp._general.operators import as_columns, entry_rows, with_values

Slots: TypeAlias = Sequence[Hashable]


class _Triangle:
    """The upper triangle of a symmetric pattern with a full diagonal, as QDLDL takes it: in CSC."""

    def __init__(self, K: Operator) -> None:
        # The lower triangle by rows is the upper triangle by columns. These are its entries in K.
        rows = entry_rows(K)
        self.entries = np.flatnonzero(K.indices <= rows)
        ends = np.bincount(rows[self.entries], minlength=K.shape[0]).cumsum()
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

    def load(self, values: Array, safe: bool) -> bool:
        """Factorises these values of the triangle, unless it has their factors. Hold `lock`.

        Returns False after a zero pivot, which is ruled out if `safe`.
        """
        if self.loaded is values or (self.loaded is not None and (self.loaded == values).all()):
            self.loaded = values
            return True
        triangle, self.loaded = self.triangle, None
        if self.solver is None:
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
            # An update stops silently at a zero pivot, and leaves the rest of the earlier factors.
            if not (safe or self.solver.factors()[1].all()):
                return False
        journal.record("QDLDL", "iterating would not pay, or did not converge", factorisations=1)
        self.loaded = values
        return True


class LDL:
    """The inverse of K + diag(shift), for each matrix of a bundle.

    K must store its whole diagonal, and `slots` has one key for each matrix. Matrices with the same
    pattern and slot take turns in one workspace. Each is factorised when it is first used, and
    again only if another has used the workspace since. `safe` rules out a zero pivot.
    """

    def __init__(self, K: Operator, shift: Array, slots: Slots, safe: bool = False) -> None:
        triangle = cache.cached(_Triangle, [K.indptr, K.indices], lambda: _Triangle(K))
        upper = as_columns(K.data.take(triangle.entries, axis=0))
        upper[triangle.diagonal] += as_columns(shift)
        self._values, self._safe = list(np.ascontiguousarray(upper.T)), safe
        self._triangle, self._slots, self.nbytes = triangle, slots, upper.nbytes
        self._found = WeakValueDictionary[int, _Workspace]()  # The cache alone keeps them alive.

    def _workspace(self, example: int) -> _Workspace:
        if (found := self._found.get(example)) is None:
            tag = _Workspace, self._triangle.serial, self._slots[example]
            found = self._found[example] = cache.cached(tag, [], lambda: _Workspace(self._triangle))
        return found

    def __call__(self, rhs: Array) -> Array:
        """Solves for each column of `rhs`: all with the one matrix, or each with its own."""
        if rhs.shape[1] == 1:  # Spares the copies.
            return self._solve(0, rhs[:, 0])[:, None]
        columns = np.ascontiguousarray(rhs.T)
        solutions = [self._solve(place % len(self._values), x) for place, x in enumerate(columns)]
        return np.ascontiguousarray(np.array(solutions).T)

    def _solve(self, example: int, rhs: Array) -> Array:
        """It gives NaN after a zero pivot. A column of zeros costs no factorisation."""
        if not (rhs[0] or np.count_nonzero(rhs)):
            return rhs
        workspace, values = self._workspace(example), self._values[example]
        with workspace.lock:
            loaded = workspace.load(values, self._safe)
            return workspace.solver.solve(rhs) if loaded else rhs * np.nan

    def positive_pivots(self) -> int:
        """For one matrix: how many of its eigenvalues are positive, or -1 after a zero pivot."""
        workspace, (values,) = self._workspace(0), self._values
        with workspace.lock:
            loaded = workspace.load(values, False)
            return int(np.count_nonzero(workspace.solver.factors()[1] > 0)) if loaded else -1
