"""OSQP, a first-order method."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.runtime.signals import passing_on_interrupts
from jax_dqp._general.prepare.convexity import is_convex
from jax_dqp._general.solvers.form import (
    Form,
    Reply,
    Verdict,
    csc,
    inequality_limits,
    stack,
    verdict_of,
)


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    import osqp

    n = len(form.q)
    lower, upper = (np.concatenate([form.b, limits]) for limits in inequality_limits(form))
    limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    rows = stack([sp.csr_matrix(form.A), sp.csr_matrix(form.C), sp.identity(n)])[limited]
    settings = {"verbose": False, **settings}
    settings.pop("raise_error", None)
    # OSQP prints an error unless its regularisation outweighs P's negative eigenvalues.
    if not is_convex(form.P, allowance=1e-9):
        if not is_convex(form.P):
            return Reply(Verdict.STOPPED, "it needs a semidefinite P")
        settings.setdefault("sigma", 1e-2)
    solver = osqp.OSQP()
    solver.setup(csc(form.P), form.q, csc(rows), lower[limited], upper[limited], **settings)
    if form.guess is not None:
        solver.warm_start(x=form.guess)
    result = passing_on_interrupts(
        lambda: solver.solve(raise_error=False), lambda result: result.info.status == "interrupted"
    )
    status = result.info.status
    if "infeasible" in status:
        return Reply(Verdict.NO_SOLUTION, status)
    y = np.zeros(len(lower))
    y[limited] = result.y
    spent = result.info.iter >= settings["max_iter"]
    return Reply(verdict_of(status == "solved", False), status, result.x, y, spent)
