"""Applies the inverse of a matrix, and tests whether it is definite, with products alone.

`Krylov` stands in for the first factorisation of `saddle.py`. It has the same regularisation and
about as many digits, so the same refinement and the same tests of rank serve both. It is SciPy's
conjugate gradients if K has only the rows of P, and its MINRES otherwise.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, lsmr, minres

from jax_dqp._core.problem import Array, Operator, largest, peak
from jax_dqp._core.runtime import journal
from jax_dqp._core.tolerances import EVEN, LINEAR_CONVERGED
from jax_dqp._general.linalg.products import product_with
from jax_dqp._general.operators import is_dense, plus_diagonal

# A solve lowers the residual by this factor, unless less is asked for. Its regularisation leaves an
# error of at least 1e-9, so further steps would gain nothing.
_REDUCTION = 1e-8
# The least that is worth asking for, since a restart forgets what the steps have learned.
_LEAST_REDUCTION = 1e-2
# MINRES does not give its residual, so that is computed once in this many steps.
_CHECKED = 10
# A result is the expected one within this fraction, which leaves less of a probe than `NULL_PART`.
_NEAR = 1e-6
# The residual, beside entries of about 1, at which a random right-hand side counts as met. Its part
# along a given eigenvector is that small once in 10,000 times.
_UNSEEN = 1e-4
# These give two digits on rows with a condition number of about 50.
_FITTING_STEPS = 150


class _Stop(Exception):
    """Ends one of SciPy's iterations from within, which its callbacks cannot do otherwise."""


class Krylov:
    """The inverse of K + diag(shift), whose first `primal` rows are those of P.

    It gives NaN for a column that has not converged within `steps`. Without a preconditioner, its
    result has no part along K's null space unless the right-hand side has.
    """

    def __init__(
        self, K: Operator, shift: Array, primal: int, steps: int, preconditioned: bool
    ) -> None:
        self._K = plus_diagonal(K, shift.ravel())
        self._saddle_point, self.steps = primal < K.shape[0], steps
        self._preconditioner = _jacobi(self._K, primal) if preconditioned else None
        self.nbytes = self._K.nbytes if is_dense(K) else 12 * self._K.nnz

    def __call__(
        self, rhs: Array, reduction: float = _REDUCTION, expected: Array | None = None
    ) -> Array:
        """It lowers the residual by `reduction`, but stops once it is near an `expected` result."""
        reduction = min(max(reduction, _REDUCTION), _LEAST_REDUCTION)
        x, sizes = np.zeros(rhs.shape), peak(rhs)  # SciPy's tests of breakdown are absolute.
        x[:, ~np.isfinite(sizes)] = np.nan
        with product_with(self._K) as product:
            K = LinearOperator(self._K.shape, product, dtype=float)
            for column in np.flatnonzero((sizes > 0) & (sizes < np.inf)):
                size = sizes[column]
                own = None if expected is None else expected[:, column] / size
                x[:, column] = size * self._solve(K, rhs[:, column] / size, reduction, own)
        return x

    def _solve(self, K: Operator, b: Array, reduction: float, expected: Array | None) -> Array:
        goal, steps, x = reduction * np.linalg.norm(b), 0, 0 * b

        def is_expected() -> bool:
            return expected is not None and largest(x - expected) <= _NEAR * largest(expected)

        def has_converged(slack: float) -> bool:
            residual = np.linalg.norm(b - K @ x)
            return bool(residual <= slack * (goal + LINEAR_CONVERGED * np.linalg.norm(x)) < np.inf)

        def after_step(iterate: Array) -> None:
            nonlocal steps, x
            steps, x = steps + 1, iterate
            if steps % _CHECKED == 0 and (
                is_expected() or (self._saddle_point and has_converged(1))
            ):
                raise _Stop

        method = partial(minres, rtol=0.0) if self._saddle_point else partial(cg, rtol=reduction)
        with suppress(_Stop):
            method(K, b, maxiter=self.steps, M=self._preconditioner, callback=after_step)
        name = "MINRES" if self._saddle_point else "conjugate gradients"
        journal.record(name, "the reduced system may be cheaper to iterate on", iterations=steps)
        # The residual that the steps keep drifts a little from the true one.
        return x if is_expected() or has_converged(2) else x * np.nan


def _jacobi(K: Operator, primal: int) -> LinearOperator:
    """The inverse of P's diagonal D, and of the diagonal of the Schur complement GD⁻¹G' + S."""
    diagonal = np.abs(K.diagonal())
    if primal < len(diagonal):
        # A variable with little curvature is held by its rows, whose entries are about 1.
        diagonal[:primal] = np.maximum(diagonal[:primal], 1 / EVEN)
        diagonal[primal:] += K[primal:, :primal] ** 2 @ (1 / diagonal[:primal])
    return LinearOperator(K.shape, partial(np.multiply, 1 / diagonal), dtype=float)


def has_easy_rows(A: Operator) -> bool:
    """Whether a few steps fit a random right-hand side. On a stencil's rows, they do not."""
    if not A.shape[0]:
        return True
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    steps = lsmr(A, b, atol=_REDUCTION, btol=_LEAST_REDUCTION, maxiter=_FITTING_STEPS)[2]
    journal.record("LSMR on A", "it tests whether the equalities suit iterations", iterations=steps)
    return bool(steps < _FITTING_STEPS)


def is_definite(P: Operator, steps: int) -> bool | None:
    """For a matrix with a positive diagonal. None if this many steps do not tell.

    While conjugate gradients meet only positive curvature, they cannot shrink the residual along an
    eigenvalue that is not positive. So meeting a random right-hand side shows that there is none.
    """
    scaling, products = P.diagonal() ** -0.5, 0

    def product(direction: Array) -> Array:
        nonlocal products
        image, products = scaling * times_P(scaling * direction), products + 1
        if not direction @ image > 0:
            raise _Stop
        return image

    operator = LinearOperator(P.shape, product, dtype=float)
    b, verdict = np.random.default_rng(0).standard_normal(P.shape[0]), False
    with product_with(P) as times_P, suppress(_Stop):
        _, unfinished = cg(operator, b, rtol=0.0, atol=_UNSEEN, maxiter=steps)
        verdict = not unfinished or None  # type: ignore[assignment]
    journal.record("conjugate gradients on P", "they test its convexity", iterations=products)
    return verdict
