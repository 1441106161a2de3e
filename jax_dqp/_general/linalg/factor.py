"""The factorisations of K + diag(shift) that `linear_solver` can name, behind one signature.

K is the reduced KKT matrix, and the shift is the regularisation ±δ of `saddle.py`, which checks and
refines every solve. `levels_for` says which factorisations it tries, with what δ and in what order.
"""

import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.linalg import lapack

from jax_dqp._core.problem import Array, Operator, largest, to_dense
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._core.runtime import cache, journal
from jax_dqp._general.linalg.fill import THICK, Fill, TooLarge, fill_of, many_products
from jax_dqp._general.linalg.krylov import Krylov
from jax_dqp._general.linalg.ldl import LDL, Slots
from jax_dqp._general.operators import (
    csr_from_entries,
    is_dense,
    plus_diagonal,
    scaled,
)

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
# As an early pivot, such a row would fill a million entries or more.
_DENSE_ROW, _DENSE_LEAD = 1000, 20
# A dense row is multiplied by this, and the diagonal is the pivot unless it is below this fraction
# of its column. A dense row is then chosen only where the diagonal is below 1e-9, the first δ.
_DENSE_ROW_WEIGHT, _PIVOT_THRESHOLD = 2.0**-20, 1e-3
_PIVOTING_REASON = "it is named, or the reduced system is ill-conditioned"
_PARDISO_LOCK = threading.RLock()

# The regularisations δ, beside entries of about 1. Factors without pivoting have a rounding error
# of ε/δ, so the first keeps seven digits. The second is 10⁴ roundings, and needs pivoting.
_CHEAP_DELTA, _STABLE_DELTA = 1e-9, 1e-12
# The rows' δ at finer levels, which resolve singular values from about 1e-7 and 1e-9 on. Below
# that, a dependent row's rounding over δ would swamp the solution.
_FINE_DELTAS = 1e-16, 1e-20
# For Newton's steps: δ₁ is a few roundings, and δ₂ is that of σ = 1e-12.
_STEP_DELTAS = 1e-15, 1e-24
# This δ changes no entry that is not zero. It only keeps the pattern from being singular.
_NO_DELTA = 1e-60
# The weight of P's rows in the choice of pivots, at the levels for ill-conditioned rows. A pivot
# from P forms GP⁻¹G', which squares the rows' condition, so P gives one only where G has none. It
# is about √ε, as in the scaled augmented system of Björck (1967).
_WEIGHT_OF_P = 2.0**-26
# Pivoting makes the factors of a mesh about this many times larger.
_PIVOTING_GROWTH = 3

ITERATIVE = "iterative"
# A value and its gradient take about six iterative solves, so each may cost a sixth of the
# factorisation. Fewer steps than the second seldom converge.
_SOLVE_SHARE, _LEAST_STEPS = 1 / 6, 30


class Level(NamedTuple):
    """One way to factorise K."""

    factorise: Factorisation
    primal_delta: float  # δ₁, which is added to the diagonal of P.
    dual_delta: float  # δ₂, which is subtracted from that of the rows.

    @property
    def regularises(self) -> bool:
        """If not, it serves only a regular K, but resolves all that float64 can."""
        return self.dual_delta > _NO_DELTA


class Levels(NamedTuple):
    """All the ways to factorise one K. Only the first may do without pivoting."""

    first: Level
    stable: Level  # For when the first is inaccurate, or no level resolves K.
    others: tuple[Level, ...]  # To try in turn, if the first does not resolve K.
    for_steps: tuple[Level, ...]  # To try in turn for Newton's steps, which decide no rank.


class Factoriser(NamedTuple):
    """How to factorise, and where: each example's slot keeps its factors for the backward pass."""

    name: str  # The `linear_solver` option.
    slots: Slots  # One for each example.


class _Lapack:
    """Dense LU with partial pivoting."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        journal.record("LAPACK's LU", "the reduced system is dense", factorisations=1)
        matrix = plus_diagonal(to_dense(K), shift.ravel())
        self._lu, self._pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        self.nbytes = self._lu.nbytes

    def __call__(self, rhs: Array) -> Array:
        # SciPy's wrapper renumbers the pivots in place, so threads must not share them.
        return lapack.dgetrs(self._lu, self._pivots.copy(), rhs)[0]


class _Pseudoinverse:
    """The dense pseudoinverse of K itself, in which eigenvalues below the shift count as zero."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        journal.record("a pseudoinverse", "it is named", factorisations=1)
        self._inverse = scipy.linalg.pinvh(to_dense(K), atol=largest(shift), rtol=0.0)
        self.nbytes = self._inverse.nbytes

    def __call__(self, rhs: Array) -> Array:
        return self._inverse @ rhs


class _SuperLU:
    """Sparse LU with pivoting. It is slower than LDL', but stable with a smaller shift."""

    def __init__(self, K: Operator, shift: Array, _: Slots) -> None:
        journal.record("SuperLU with pivoting", _PIVOTING_REASON, factorisations=1)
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
        journal.record("Pardiso", "it is named", factorisations=1)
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
        journal.record("SuperLU", "iterating would not pay, or did not converge", factorisations=1)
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
    return plus_diagonal(sp.csr_array(K), shift.ravel())


def _superlu_bytes(factors: Any) -> int:
    """A value and an index for each entry, and a dozen vectors."""
    return 12 * factors.nnz + 96 * factors.shape[0]


def _qdldl(K: Operator, shift: Array, slots: Slots, safe: bool = False) -> Inverse:
    """Sparse LDL' without pivoting. A dense K is made sparse, with its whole diagonal stored."""
    if is_dense(K):
        rows, columns = np.nonzero((K != 0) | np.eye(len(K), dtype=bool))
        K = csr_from_entries(K[rows, columns], rows, columns, K.shape)
    return LDL(K, shift, slots, safe)


FACTORISATIONS: dict[str, Factorisation] = {
    "lapack": _Lapack,
    "lstsq": _Pseudoinverse,
    "pardiso": _Pardiso,
    "qdldl": _qdldl,
    "superlu": _SuperLU,
}


def levels_for(
    name: str, size: int, primal: int, fill: Fill | None, rounding: Array | float, dominant: bool
) -> Levels:
    """For this `linear_solver`, and data of this `rounding`. `fill` is None if K is dense.

    `dominant` says whether P is strictly diagonally dominant, which keeps every pivot from zero.
    """
    pivoted: Factorisation = _Lapack if fill is None and name != "superlu" else _SuperLU
    name = "auto" if name == ITERATIVE else name
    if name == "auto" and fill is not None:
        thick = fill.column_length >= THICK
        first = Level(_Supernodal if thick else _qdldl, _CHEAP_DELTA, _CHEAP_DELTA)
    elif name == "lstsq" and (fill is None or size <= _DENSE_LSTSQ_SIZE):
        first = Level(_Pseudoinverse, _STABLE_DELTA, _STABLE_DELTA)
    else:
        factorise = pivoted if name in ("auto", "lstsq") else FACTORISATIONS[name]
        first = Level(factorise, _CHEAP_DELTA, _CHEAP_DELTA)
        pivoted = _Lapack if name == "lapack" else pivoted

    growth = 1 if first.factorise in (_Supernodal, _qdldl) else _PIVOTING_GROWTH
    if first.factorise is _qdldl:
        first = first._replace(factorise=partial(_qdldl, safe=dominant))
    if fill is not None and not fill.fits(growth):
        first = first._replace(factorise=partial(_if_it_fits, first.factorise, growth))
    if fill is not None and not fill.fits(_PIVOTING_GROWTH):
        pivoted = partial(_if_it_fits, pivoted, _PIVOTING_GROWTH)
    stable, fine, finest = (
        Level(pivoted, _STABLE_DELTA, x) for x in (_STABLE_DELTA, *_FINE_DELTAS)
    )
    steps = first, Level(pivoted, *_STEP_DELTAS), Level(pivoted, _NO_DELTA, _NO_DELTA)
    # More rows than variables are surely dependent.
    exact = (Level(pivoted, _NO_DELTA, _NO_DELTA),) * (size <= 2 * primal)
    # In a coarser type, rows that only rounding keeps apart must be found before they are resolved.
    coarse = np.count_nonzero(rounding > FLOAT64_ROUNDING)
    others = (stable, fine, *exact, finest) if coarse else (*exact, stable, fine, finest)
    return Levels(first, stable, others, steps)


def _if_it_fits(
    factorise: Factorisation, growth: float, K: Operator, shift: Array, slots: Slots
) -> Inverse:
    """The whole KKT matrix is too large, but this part of it may not be."""
    if not (fill := fill_of(K)).fits(growth):
        raise TooLarge(fill, growth)
    return factorise(K, shift, slots)


def iterative_steps(name: str, size: int, fill: Fill | None) -> int:
    """The steps that an iterative solve may take before K is factorised. 0 if none is tried."""
    if name == ITERATIVE:
        return max(many_products(size), 0 if fill is None else fill.budget(_SOLVE_SHARE))
    steps = fill.budget(_SOLVE_SHARE) if name == "auto" and fill is not None else 0
    return steps if steps >= _LEAST_STEPS else 0


def suits_bundle(fill: Fill) -> bool:
    """Whether QDLDL is the right first factorisation, since a bundle has no other."""
    return fill.suits_qdldl and not iterative_steps("auto", fill.size, fill)


def iterating_first(
    levels: Levels, K: Operator, primal: int, steps: int, preconditioned: bool
) -> tuple[Levels, Krylov]:
    """The levels with iterations in place of the first factorisation."""
    level = Level(lambda *_: inverse, _CHEAP_DELTA, _CHEAP_DELTA)
    inverse = Krylov(K, _shift(K, primal, level), primal, steps, preconditioned)
    return levels._replace(first=level, for_steps=(level, *levels.for_steps)), inverse


def _shift(K: Operator, primal: int, level: Level) -> Array:
    shift = np.empty((K.shape[0], 1))
    shift[:primal], shift[primal:] = level.primal_delta, -level.dual_delta
    return shift


def factorised(K: Operator, primal: int, level: Level, slots: Slots) -> Inverse:
    """The function that applies K_δ⁻¹. It gives NaN if the factorisation broke down."""
    shift = _shift(K, primal, level)
    try:
        if level.dual_delta >= _STABLE_DELTA:
            return level.factorise(K, shift, slots)
        scaling = np.repeat([_WEIGHT_OF_P**0.5, _WEIGHT_OF_P**-0.5], (primal, len(shift) - primal))
        inverse = level.factorise(scaled(K, scaling, scaling), scaling[:, None] ** 2 * shift, slots)
        return _Scaled(inverse, scaling[:, None])
    except RuntimeError:  # A zero pivot.
        return lambda b: np.full_like(b, np.nan)


class _Scaled:
    """The inverse of K, from that of diag(scaling) · K · diag(scaling)."""

    def __init__(self, inverse: Inverse, scaling: Array) -> None:
        self._inverse, self._scaling = inverse, scaling
        self.nbytes = getattr(inverse, "nbytes", 0)

    def __call__(self, rhs: Array) -> Array:
        return self._scaling * self._inverse(self._scaling * rhs)
