"""The adapter for Gurobi.

Each solve has an environment of its own, since the shared one prints and is not thread-safe.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.runtime.interrupts import passing_on_interrupts
from jax_dqp._general.prepare.curvature import is_convex
from jax_dqp._general.solvers.form import Form, Reply, Verdict, one_sided, verdict_of, vstack

# Gurobi takes P for convex if its negative curvature is within this fraction of its size. With a
# larger value it would refuse some P, and with a smaller one P would be shifted for no reason.
_NEGLIGIBLE_CURVATURE = 1e-12
# Any other P gets this fraction of its norm on the diagonal, which the polish undoes. Less might
# not outweigh the rounding, and more would change the active set.
_SHIFT = 1e-4


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """Gurobi catches Ctrl-C even while it starts an environment, so the whole call is watched."""
    return passing_on_interrupts(
        lambda: partial(_solve, form, dict(settings)), lambda reply: reply.detail == "INTERRUPTED"
    )


def _solve(form: Form, settings: dict[str, Any]) -> Reply:
    """Builds the model with one-sided rows, as a `csr_matrix`, and reads the multipliers back."""
    import gurobipy

    codes = gurobipy.GRB.Status
    rows = one_sided(sp.csr_array(form.C), form.lower, form.upper)
    matrix = sp.csr_matrix(vstack([sp.csr_array(form.A), rows.G]))
    senses = np.array(["="] * len(form.b) + ["<"] * len(rows.h), dtype="U1")
    # By default, a P that rounding made indefinite starts a global search that may never end.
    settings = {"OutputFlag": int(settings.pop("verbose", False)), "NonConvex": 0, **settings}
    P = sp.csr_array(form.P)
    if not is_convex(P, allowance=_NEGLIGIBLE_CURVATURE):
        P = P + _SHIFT * abs(P).sum(axis=1).max() * sp.eye_array(P.shape[0])
    with gurobipy.Env(params=settings) as environment, gurobipy.Model(env=environment) as model:
        z = model.addMVar(len(form.q), lb=form.lb, ub=form.ub)
        model.addMConstr(matrix, z, senses, np.concatenate([form.b, rows.h]))
        model.setMObjective(sp.csr_matrix(P / 2), form.q, 0.0)
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno != gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise
            # Gurobi's own text for this is empty at times.
            raise RuntimeError(
                "the problem is too large for Gurobi's size-limited license"
            ) from None
        status = next(name for name in dir(codes) if getattr(codes, name) == model.Status)
        verdict = verdict_of(
            status == "OPTIMAL", status in ("INFEASIBLE", "UNBOUNDED", "INF_OR_UNBD")
        )
        out_of_iterations = status in ("ITERATION_LIMIT", "WORK_LIMIT")
        if verdict is Verdict.NO_SOLUTION:
            return Reply(verdict, status)
        try:
            point, duals = np.array(z.X), -np.array(model.getAttr("Pi"))
        except (gurobipy.GurobiError, AttributeError):  # It stopped before its first iterate.
            return Reply(verdict, status, out_of_iterations=out_of_iterations)
    p = len(form.b)
    of_bounds = -(P @ point + form.q + matrix.T @ duals)  # What stationarity still lacks.
    y = np.concatenate([duals[:p], rows.multipliers(duals[p:]), of_bounds])
    return Reply(verdict, status, point, y, out_of_iterations)
