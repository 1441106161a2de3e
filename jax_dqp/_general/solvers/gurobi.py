"""Gurobi, in an environment of its own: the shared one prints and is not thread-safe."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.runtime.interrupts import passing_on_interrupts
from jax_dqp._general.prepare.convexity import is_convex
from jax_dqp._general.solvers.form import Form, Reply, Verdict, one_sided, verdict_of, vstack

_NEGLIGIBLE_CURVATURE = 1e-12  # Gurobi takes a P this near to semidefinite for convex.
_SHIFT = 1e-4  # Of P's norm: more than rounding can take away. Refinement undoes it.


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    # It takes SIGINT while it starts an environment, too.
    return passing_on_interrupts(
        lambda: partial(_solve, form, dict(settings)), lambda reply: reply.detail == "INTERRUPTED"
    )


def _solve(form: Form, settings: dict[str, Any]) -> Reply:
    import gurobipy

    codes = gurobipy.GRB.Status
    rows = one_sided(sp.csr_matrix(form.C), form.lower, form.upper)
    matrix = vstack([sp.csr_matrix(form.A), rows.G])
    senses = np.array(["="] * len(form.b) + ["<"] * len(rows.h), dtype="U1")
    # By default, a P that rounding made indefinite starts a global search that may never end.
    settings = {"OutputFlag": int(settings.pop("verbose", False)), "NonConvex": 0, **settings}
    P = sp.csr_matrix(form.P)
    if not is_convex(P, allowance=_NEGLIGIBLE_CURVATURE):
        P = P + _SHIFT * abs(P).sum(axis=1).max() * sp.identity(P.shape[0])
    with gurobipy.Env(params=settings) as environment, gurobipy.Model(env=environment) as model:
        z = model.addMVar(len(form.q), lb=form.lb, ub=form.ub)
        model.addMConstr(matrix, z, senses, np.concatenate([form.b, rows.h]))
        model.setMObjective(P / 2, form.q, 0.0)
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
            point, duals, p = np.array(z.X), -np.array(model.getAttr("Pi")), len(form.b)
        except (gurobipy.GurobiError, AttributeError):  # It stopped before its first iterate.
            return Reply(verdict, status, out_of_iterations=out_of_iterations)
    box = -(P @ point + form.q + matrix.T @ duals)
    y = np.concatenate([duals[:p], rows.multipliers(duals[p:]), box])
    return Reply(verdict, status, point, y, out_of_iterations)
