"""The adapter for DAQP, a dual active-set method for dense problems.

DAQP takes one list of two-sided constraints: the bounds first, and then the rows.
"""

from typing import Any

import numpy as np

from jax_dqp._core.problem import to_dense
from jax_dqp._general.solvers.form import Form, Reply, verdict_of, vstack

DAQP_EQUALITY = 5  # Its `sense` for a constraint that is active and must stay so.
DAQP_INFINITY = 1e30  # What it takes for "no limit".
# Its exit flags for a failure. A positive flag is a success.
_INFEASIBLE, _UNBOUNDED, _ITERATION_LIMIT, _TIME_LIMIT = -1, -3, -4, -7
_LIMITS = {_ITERATION_LIMIT: "iteration limit", _TIME_LIMIT: "time limit"}


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """Makes the matrices dense. There is no point in the reply after a failure."""
    import daqp

    n, p = len(form.q), len(form.b)
    lower = np.concatenate([form.lb, form.b, form.lower]).clip(min=-DAQP_INFINITY)
    upper = np.concatenate([form.ub, form.b, form.upper]).clip(max=DAQP_INFINITY)
    sense = np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc)
    P, rows = (np.array(to_dense(x), order="C") for x in (form.P, vstack([form.A, form.C])))
    if form.guess is not None:
        settings = {"primal_start": form.guess, **settings}
    z, _, flag, info = daqp.solve(P, form.q.copy(), rows, upper, lower, sense, **settings)
    verdict = verdict_of(flag > 0, flag in (_INFEASIBLE, _UNBOUNDED))
    detail = _LIMITS.get(flag, f"exit flag {flag}")
    if flag <= 0:
        return Reply(verdict, detail, out_of_iterations=flag == _ITERATION_LIMIT)
    y = info["lam"]
    return Reply(verdict, detail, z, np.concatenate([y[n : n + p], y[n + p :], y[:n]]))
