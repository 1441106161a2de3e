"""For a large problem, LAPACK does the analysis that DAQP's own loops would do slowly.

Write z = b·offset + u·basis, where the rows of `basis` span the null space of A and are
orthonormal under P. DAQP then gets ½|u|² + f'u, and inequalities only.
"""

from typing import Any, NamedTuple

import daqp
import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from jax_dqp._core.problem import Array

_INDEPENDENT = 1e-5  # Equalities nearer than this to dependence are left to DAQP.


class Eliminated(NamedTuple):
    offset: Array
    basis: Array
    rows: Array  # The bounds and the inequalities, in terms of u.
    identity: Array


def eliminate(P: Array, M: Array, p: int, boxed: bool) -> Eliminated | tuple[()]:
    """The first `p` rows of M are equalities. Gives () if they leave no unique minimum."""
    n = len(P)
    offset, null, curvature = np.zeros((0, n)), None, P
    if p:
        Q, R = scipy.linalg.qr(M[:p].T, check_finite=False)
        if p >= n or not np.abs(R.diagonal()).min() > _INDEPENDENT:
            return ()
        offset, null = scipy.linalg.solve_triangular(R[:p], Q[:, :p].T), Q[:, p:].T
        curvature = null @ P @ null.T
    factor, failed = lapack.dpotrf(curvature, lower=True)
    if failed:
        return ()
    basis = lapack.dtrtri(factor, lower=True)[0]
    basis = basis if null is None else basis @ null
    rows = np.concatenate([basis.T[: n * boxed], M[p:] @ basis.T])
    return Eliminated(offset, basis, np.ascontiguousarray(rows), np.eye(n - p))


def solve(eliminated: Eliminated, problem: tuple[Array, ...], **settings: Any) -> Any:
    """`daqp.solve(*problem, **settings)`."""
    (offset, basis, rows, identity), (P, q, M, upper, lower, sense) = eliminated, problem
    p, bounds = len(offset), len(upper) - len(M)
    kept = np.r_[:bounds, bounds + p : len(upper)]
    start = upper[bounds : bounds + p] @ offset
    shift = np.concatenate([start[:bounds], M[p:] @ start])
    limits = upper[kept] - shift, lower[kept] - shift
    u, value, flag, found = daqp.solve(
        identity, basis @ (q + P @ start), rows, *limits, sense[kept], **settings
    )
    z, y = start + u @ basis, np.zeros(len(upper))
    y[kept] = found["lam"]
    unbalanced = P @ z + q + y[bounds:] @ M
    unbalanced[:bounds] += y[:bounds]
    y[bounds : bounds + p] = -offset @ unbalanced
    return z, value, flag, {"lam": y}
