"""For a large problem, LAPACK does on the host the analysis that DAQP's own loops would do slowly.

Write z = A⁺b + Zu, where the columns of Z span the null space of A and have Z'PZ = I. DAQP then
gets ½‖u‖² + f'u and inequalities only, which leaves it nothing to factorise.
"""

from typing import Any, NamedTuple

import daqp
import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from jax_dqp._core.problem import Array

# Equalities whose QR factor has a smaller diagonal entry are left to DAQP. A⁺ would magnify the
# rounding in b beyond the check's tolerance.
_LEAST_DIAGONAL = 1e-5


class Eliminated(NamedTuple):
    pseudoinverse: Array  # A⁺ transposed, as (p, n).
    basis: Array  # Z transposed, as (n - p, n).
    rows: Array  # The bounds and the inequalities, in terms of u.
    identity: Array  # Z'PZ.


def eliminate(P: Array, M: Array, p: int, boxed: bool) -> Eliminated | tuple[()]:
    """The first `p` rows of M are A. Gives () if they leave no unique minimum, or are dependent."""
    n = len(P)
    pseudoinverse, null_space, reduced_P = np.zeros((0, n)), None, P
    if p:
        Q, R = scipy.linalg.qr(M[:p].T, check_finite=False)
        if p >= n or not np.abs(R.diagonal()).min() > _LEAST_DIAGONAL:
            return ()
        pseudoinverse, null_space = scipy.linalg.solve_triangular(R[:p], Q[:, :p].T), Q[:, p:].T
        reduced_P = null_space @ P @ null_space.T
    factor, failed = lapack.dpotrf(reduced_P, lower=True)
    if failed:
        return ()
    inverse_factor = lapack.dtrtri(factor, lower=True)[0]
    basis = inverse_factor if null_space is None else inverse_factor @ null_space
    rows = np.concatenate([basis.T[: n * boxed], M[p:] @ basis.T])
    return Eliminated(pseudoinverse, basis, np.ascontiguousarray(rows), np.eye(n - p))


def solve(eliminated: Eliminated, problem: tuple[Array, ...], settings: dict[str, Any]) -> Any:
    """As `daqp.solve(*problem, **settings)`. The limits are of the bounds, A and C, in turn."""
    P, q, M, upper, lower, flags = problem
    pseudoinverse, basis, rows, identity = eliminated
    p, bounds = len(pseudoinverse), len(upper) - len(M)
    of_A, others = slice(bounds, bounds + p), np.r_[:bounds, bounds + p : len(upper)]
    particular = upper[of_A] @ pseudoinverse
    values = np.concatenate([particular[:bounds], M[p:] @ particular])
    f, limits = basis @ (q + P @ particular), (upper[others] - values, lower[others] - values)
    u, objective, exit_flag, info = daqp.solve(
        identity, f, rows, *limits, flags[others], **settings
    )

    z, y = particular + u @ basis, np.zeros(len(upper))
    y[others] = info["lam"]
    # The equalities' multipliers balance what is left of stationarity.
    residual = P @ z + q + y[bounds:] @ M
    residual[:bounds] += y[:bounds]
    y[of_A] = -pseudoinverse @ residual
    return z, objective, exit_flag, {"lam": y}
