"""PIQP, an interior-point method. Two-sided rows make it up to twice as fast as in qpsolvers."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Operator, to_dense
from jax_dqp._general.solvers.form import Form, Reply, configure, csc, verdict_of

# Longer steps, and folding short rows into P, are faster but put the digits below this at risk.
_LOOSE = 1e-8


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    import piqp

    backend = settings.pop("backend", "sparse" if sp.issparse(form.P) else "dense")
    solver = {"sparse": piqp.SparseSolver, "dense": piqp.DenseSolver}[backend]()
    convert = csc if backend == "sparse" else lambda matrix: np.asfortranarray(to_dense(matrix))
    P, A, C = (convert(matrix) for matrix in (form.P, form.A, form.C))
    if settings["eps_abs"] >= _LOOSE:
        solver.settings.tau = 0.999
        if backend == "sparse" and _has_only_short_rows(C):
            solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_ineq_cond
    if hasattr(solver.settings, "eps_primal_inf"):  # New in 0.7.
        # At the default of 1e-4, large multipliers pass for a proof of infeasibility.
        solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = 1e-8
    configure(solver.settings, settings)
    solver.setup(P, form.q, A, form.b, C, form.lower, form.upper, form.lb, form.ub)
    status, result = solver.solve().name, solver.result
    y = np.concatenate([result.y, result.z_u - result.z_l, result.z_bu - result.z_bl])
    verdict = verdict_of(status == "PIQP_SOLVED", "INFEASIBLE" in status)
    return Reply(verdict, status, np.array(result.x), y, "MAX_ITER" in status)


def _has_only_short_rows(matrix: Operator) -> bool:
    return matrix.nnz > 0 and np.bincount(matrix.indices).max() <= 2
