"""The factorisations of K + diag(shift) that `linear_solver` can name, behind one signature.

K is the reduced KKT matrix, and the shift is the regularisation ±δ of `saddle.py`, which checks and
refines every solve. `levels_for` says which factorisations it tries, in which order and with what
δ.
"""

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
from jax_dqp._general.operators import BundledMatrix, Sparsity, csr_from_entries, is_dense

# Applies the inverse to the columns of a matrix. After a breakdown it returns garbage, so callers
# check residuals. Each states its size for the cache in `nbytes`.
Inverse: TypeAlias = Callable[[Array], Array]
# Takes K, the shift with shape (size, 1), and the slots of `ldl.py`. A sparse K is a CSR array with
# sorted indices and its whole diagonal stored. Only QDLDL takes a bundle.
Factorisation: TypeAlias = Callable[[Operator, Array, Slots], Inverse]

# "lstsq" makes a sparse K dense up to this many rows. Beyond that, a pseudoinverse takes seconds,
# and SuperLU reaches the least-squares solution by refinement.
_DENSE_LSTSQ_SIZE = 1000
# For SuperLU, a row is dense if it has more than this many entries, and this many times the median.
# Larger values risk factors that fill up. Smaller ones restrict the pivoting for no gain.
_DENSE_ROW, _DENSE_LEAD = 1000, 20
# A dense row is multiplied by this, and the diagonal is the pivot unless it is below this fraction
# of its column. Larger values let a dense row be chosen early, and smaller ones allow tiny pivots.
_DENSE_ROW_WEIGHT, _PIVOT_THRESHOLD = 2.0**-20, 1e-3
_PARDISO_LOCK = threading.RLock()


class Level(NamedTuple):
    """One way to factorise K."""

    factorise: Factorisation
    delta: float  # The size of the shift, beside entries of about 1.


class Factoriser(NamedTuple):
    """How to factorise, and where: each example's slot keeps its factors for the backward pass."""

    name: str  # The `linear_solver` option.
    slots: Slots  # One for each example.

    def of(self, examples: Array) -> "Factoriser":
        """The factoriser for these examples of a bundle."""
        return self._replace(slots=[self.slots[example] for example in examples])


class _Lapack:
    """Dense LU with partial pivoting."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        matrix = to_dense(K) + np.diag(shift.ravel())
        self._lu, self._pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        self.nbytes = self._lu.nbytes

    def __call__(self, rhs: Array) -> Array:
        # SciPy's wrapper renumbers the pivots in place, so threads must not share them.
        return lapack.dgetrs(self._lu, self._pivots.copy(), rhs)[0]


class _Pseudoinverse:
    """The dense pseudoinverse of K itself, in which eigenvalues below the shift count as zero."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        self._inverse = scipy.linalg.pinvh(to_dense(K), atol=largest(shift), rtol=0.0)
        self.nbytes = self._inverse.nbytes

    def __call__(self, rhs: Array) -> Array:
        return self._inverse @ rhs


class _SuperLU:
    """Sparse LU with pivoting. It is slower than LDL', but stable with a smaller shift."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        matrix = _shifted(K, shift).tocsc()
        counts = np.diff(matrix.indptr)
        dense = counts > max(_DENSE_ROW, _DENSE_LEAD * np.median(counts))
        self._order = None
        if dense.any():
            # A dense row that becomes a pivot early fills the factors. QDLDL's ordering puts such
            # rows last, and shrinking them keeps the pivoting from bringing them forward.
            ones = sp.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
            dominant = sp.csc_matrix(ones + sp.diags_array(counts + 1.0))
            _, _, order = qdldl.Solver(dominant).factors()
            self._order, self._restore = order, np.argsort(order)
            self._row_weights = np.where(dense, _DENSE_ROW_WEIGHT, 1.0)[order]
            self._factors = scipy.sparse.linalg.splu(
                (sp.diags_array(self._row_weights) @ matrix[order][:, order]).tocsc(),
                permc_spec="NATURAL",
                diag_pivot_thresh=_PIVOT_THRESHOLD,
                options={"SymmetricMode": True},
            )
        else:
            self._factors = scipy.sparse.linalg.splu(matrix)
        self.nbytes = _superlu_bytes(self._factors)

    def __call__(self, rhs: Array) -> Array:
        if self._order is None:
            return self._factors.solve(rhs)
        return self._factors.solve(self._row_weights[:, None] * rhs[self._order])[self._restore]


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
    """Intel MKL's sparse LU, through the one instance that pypardiso makes.

    Several instances crash Python on Windows. The shared one holds one matrix's factors, and
    factorises again when it is given another.
    """

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        self._matrix = sp.csr_matrix(_shifted(K, shift))  # pypardiso takes no sparse array.
        self.nbytes = self._matrix.data.nbytes + self._matrix.indices.nbytes

    def __call__(self, rhs: Array) -> Array:
        from pypardiso import ps, spsolve

        factors = cache.cached(_PardisoFactors, [], _PardisoFactors)
        with _PARDISO_LOCK:
            solution = spsolve(self._matrix, np.asfortranarray(rhs)).reshape(rhs.shape)
            # These two are its permanent memory and that of the factors, in kilobytes.
            factors.nbytes = 1024 * int(ps.get_iparm(16) + ps.get_iparm(17))
        return solution


class _Supernodal:
    """SuperLU with a symmetric ordering and no pivoting: QDLDL's factors, by dense blocks."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        self._factors = scipy.sparse.linalg.splu(
            _shifted(K, shift).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        self.nbytes = _superlu_bytes(self._factors)

    def __call__(self, rhs: Array) -> Array:
        return self._factors.solve(rhs)


def _shifted(K: Operator, shift: Array) -> Operator:
    """K + diag(shift), as a CSR array."""
    return sp.csr_array(K) + sp.diags_array(shift.ravel())


def _superlu_bytes(factors: Any) -> int:
    """A value and an index for each entry, and a dozen vectors."""
    return 12 * factors.nnz + 96 * factors.shape[0]


def _qdldl(K: Operator, shift: Array, slots: Slots) -> Inverse:
    """Sparse LDL' without pivoting. A dense K is made sparse, with its whole diagonal stored."""
    if isinstance(K, BundledMatrix):
        return LDL(K.sparsity, K.data, shift, slots)
    if is_dense(K):
        rows, columns = np.nonzero((K != 0) | np.eye(len(K), dtype=bool))
        K = csr_from_entries(K[rows, columns], rows, columns, K.shape)
    return LDL(Sparsity(K.shape, K.indptr, K.indices), K.data, shift.ravel(), slots)


FACTORISATIONS: dict[str, Factorisation] = {
    "lapack": _Lapack,
    "lstsq": _Pseudoinverse,
    "pardiso": _Pardiso,
    "qdldl": _qdldl,
    "superlu": _SuperLU,
}


def levels_for(name: str, K: Operator, fill: Fill | None) -> list[Level]:
    """The levels to try in turn for this `linear_solver`. `fill` is None if K is dense."""
    if name == "lstsq" and (fill is None or K.shape[0] <= _DENSE_LSTSQ_SIZE):
        return [Level(_Pseudoinverse, LEAST_REGULARISATION)]
    if name == "qdldl" or (name == "auto" and fill is not None):
        thick = name == "auto" and fill is not None and fill.column_length >= THICK
        first = _Supernodal if thick and not isinstance(K, BundledMatrix) else _qdldl
        # Neither of those pivots, so the smaller shift needs a factorisation that does.
        return [Level(first, REGULARISATION), Level(_SuperLU, LEAST_REGULARISATION)]
    factorise = FACTORISATIONS[{"auto": "lapack", "lstsq": "superlu"}.get(name, name)]
    return [Level(factorise, REGULARISATION), Level(factorise, LEAST_REGULARISATION)]
