"""The adapter for OSQP, a first-order method (ADMM).

OSQP takes one list of two-sided rows. Here they are A, C and the identity, less those with no
limit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.runtime.interrupts import passing_on_interrupts
from jax_dqp._general.prepare.curvature import is_convex
from jax_dqp._general.solvers.form import (
    Form,
    Reply,
    Verdict,
    as_csc_matrix,
    inequality_limits,
    verdict_of,
    vstack,
)

# A negative curvature within this fraction of P's size is a thousandth of OSQP's default
# regularisation σ.
_NEGLIGIBLE_CURVATURE = 1e-9
# The σ for any other P. It is a thousand times the negative eigenvalue that passes for rounding.
_STRONG_SIGMA = 1e-2


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """There is no point in the reply if P is indefinite, or if OSQP says there is no solution."""
    import osqp

    n = len(form.q)
    lower, upper = (np.concatenate([form.b, limits]) for limits in inequality_limits(form))
    limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    rows = vstack([sp.csr_array(form.A), sp.csr_array(form.C), sp.eye_array(n)])[limited]
    settings = {"verbose": False, **settings}
    settings.pop("raise_error", None)
    # OSQP prints an error unless its regularisation outweighs P's negative eigenvalues.
    if not is_convex(form.P, allowance=_NEGLIGIBLE_CURVATURE):
        if not is_convex(form.P):
            return Reply(Verdict.STOPPED, "it needs a semidefinite P")
        settings.setdefault("sigma", _STRONG_SIGMA)

    def prepare() -> Callable[[], Any]:
        # A solver that was interrupted once can go on saying so, so each attempt has its own.
        solver = osqp.OSQP()
        solver.setup(
            as_csc_matrix(form.P),
            form.q,
            as_csc_matrix(rows),
            lower[limited],
            upper[limited],
            **settings,
        )
        if form.guess is not None:
            solver.warm_start(x=form.guess)
        return lambda: solver.solve(raise_error=False)

    result = passing_on_interrupts(prepare, lambda result: result.info.status == "interrupted")
    status = result.info.status
    if "infeasible" in status:
        return Reply(Verdict.NO_SOLUTION, status)
    y = np.zeros(len(lower))
    y[limited] = result.y
    verdict, steps = verdict_of(status == "solved", False), result.info.iter
    out_of_iterations, factorisations = steps >= settings["max_iter"], result.info.rho_updates + 1
    return Reply(verdict, status, result.x, y, out_of_iterations, steps, factorisations)
