"""Factorisations of a symmetric matrix plus a diagonal shift, behind one signature."""

import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.linalg import lapack

from jax_dqp._core.problem import Array, Operator, largest, to_dense
from jax_dqp._core.runtime import cache
from jax_dqp._core.tolerances import LEAST_REGULARISATION, REGULARISATION
from jax_dqp._general.linalg.fill import THICK, Fill
from jax_dqp._general.linalg.ldl import LDL, Slots
from jax_dqp._general.operators import Sparsity, Stacked, is_dense

# Applies the inverse to the columns of a matrix. After a breakdown it returns garbage, so callers
# check residuals. Each states its size for the cache in `nbytes`.
Inverse: TypeAlias = Callable[[Array], Array]
# Of K, a column of shifts, and slots. A sparse K is canonical CSR with its whole diagonal stored.
Factorisation: TypeAlias = Callable[[Operator, Array, Slots], Inverse]

_DENSE_LSTSQ_SIZE = 1000  # Beyond this, a pseudoinverse takes seconds.
# A row with this many entries, and this many times the median, could fill the factors.
_DENSE_ROW, _DENSE_LEAD = 1000, 20
_PARDISO_LOCK = threading.RLock()


class Factoriser(NamedTuple):
    """How to factorise, and where: each example's slot keeps its factors for the backward pass."""

    name: str
    slots: Slots

    def of(self, examples: Array) -> "Factoriser":
        """For the part of a stack."""
        return self._replace(slots=[self.slots[example] for example in examples])


class _Lapack:
    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        matrix = to_dense(K) + np.diag(shift.ravel())
        self._lu, self._pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        self.nbytes = self._lu.nbytes

    def __call__(self, rhs: Array) -> Array:
        # SciPy's wrapper renumbers the pivots in place, so threads must not share them.
        return lapack.dgetrs(self._lu, self._pivots.copy(), rhs)[0]


class _Pseudoinverse:
    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        self._inverse = scipy.linalg.pinvh(to_dense(K), atol=largest(shift), rtol=0.0)
        self.nbytes = self._inverse.nbytes

    def __call__(self, rhs: Array) -> Array:
        return self._inverse @ rhs


class _SuperLU:
    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        matrix = (sp.csr_matrix(K) + sp.diags(shift.ravel())).tocsc()
        counts = np.diff(matrix.indptr)
        dense = counts > max(_DENSE_ROW, _DENSE_LEAD * np.median(counts))
        self._order = None
        if dense.any():
            # A dense row that becomes a pivot early fills the factors. QDLDL's ordering puts such
            # rows last, and shrinking them keeps the pivoting from bringing them forward.
            ones = sp.csc_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
            order = qdldl.Solver(ones + sp.diags(counts + 1.0, format="csc")).factors()[2]
            self._order, self._restore = order, np.argsort(order)
            self._scale = np.where(dense, 2.0**-20, 1.0)[order]
            self._factors = scipy.sparse.linalg.splu(
                (sp.diags(self._scale) @ matrix[order][:, order]).tocsc(),
                permc_spec="NATURAL",
                diag_pivot_thresh=1e-3,
                options={"SymmetricMode": True},
            )
        else:
            self._factors = scipy.sparse.linalg.splu(matrix)
        self.nbytes = _superlu_bytes(self._factors)

    def __call__(self, rhs: Array) -> Array:
        if self._order is None:
            return self._factors.solve(rhs)
        return self._factors.solve(self._scale[:, None] * rhs[self._order])[self._restore]


class _PardisoFactors:
    """Stands in the cache for the factors that Pardiso holds, and frees them when evicted."""

    def __init__(self) -> None:
        self.nbytes = 0
        weakref.finalize(self, _free_pardiso).atexit = False


def _free_pardiso() -> None:
    from pypardiso import ps

    with _PARDISO_LOCK:
        ps.free_memory(everything=True)


class _Pardiso:
    """Several instances crash Python on Windows, so all share the one that pypardiso makes.

    It holds one matrix's factors, and factorises again when it is given another.
    """

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        self._matrix = (sp.csr_matrix(K) + sp.diags(shift.ravel())).tocsr()
        self.nbytes = self._matrix.data.nbytes + self._matrix.indices.nbytes

    def __call__(self, rhs: Array) -> Array:
        from pypardiso import ps, spsolve

        factors = cache.cached(_PardisoFactors, [], _PardisoFactors)
        with _PARDISO_LOCK:
            solution = spsolve(self._matrix, np.asfortranarray(rhs)).reshape(rhs.shape)
            factors.nbytes = 1024 * int(ps.get_iparm(16) + ps.get_iparm(17))
        return solution


class _Supernodal:
    """SuperLU with a symmetric ordering and no pivoting: QDLDL's factors, by dense blocks."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        self._factors = scipy.sparse.linalg.splu(
            (K + sp.diags(shift.ravel())).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        self.nbytes = _superlu_bytes(self._factors)

    def __call__(self, rhs: Array) -> Array:
        return self._factors.solve(rhs)


def _superlu_bytes(factors: Any) -> int:
    return 12 * factors.nnz + 96 * factors.shape[0]


def _qdldl(K: Operator, shift: Array, slots: Slots) -> Inverse:
    if isinstance(K, Stacked):
        return LDL(K.sparsity, K.data, shift, slots)
    if is_dense(K):
        stored = np.nonzero((K != 0) | np.eye(len(K), dtype=bool))
        K = sp.csr_matrix((K[stored], stored), shape=K.shape)
    return LDL(Sparsity(K.shape, K.indptr, K.indices), K.data, shift.ravel(), slots)


FACTORISATIONS: dict[str, Factorisation] = {
    "lapack": _Lapack,
    "lstsq": _Pseudoinverse,
    "pardiso": _Pardiso,
    "qdldl": _qdldl,
    "superlu": _SuperLU,
}


def levels_for(name: str, K: Operator, fill: Fill | None) -> list[tuple[Factorisation, float]]:
    """The factorisations to try in turn, each with its shift. A dense K has no `fill`."""
    if name == "lstsq" and (fill is None or K.shape[0] <= _DENSE_LSTSQ_SIZE):
        return [(_Pseudoinverse, LEAST_REGULARISATION)]
    if name == "qdldl" or (name == "auto" and fill is not None):
        thick = name == "auto" and fill is not None and fill.column_length >= THICK
        # Neither pivots, so they need a fallback.
        blocked = thick and not isinstance(K, Stacked)
        return [
            (_Supernodal if blocked else _qdldl, REGULARISATION),
            (_SuperLU, LEAST_REGULARISATION),
        ]
    factorisation = FACTORISATIONS[{"auto": "lapack", "lstsq": "superlu"}.get(name, name)]
    return [(factorisation, REGULARISATION), (factorisation, LEAST_REGULARISATION)]
