"""The adapter for PIQP, a proximal interior-point method with a sparse and a dense backend.

It takes two-sided rows as they are, which makes it up to twice as fast as through qpsolvers.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Operator, to_dense
from jax_dqp._general.solvers.form import Form, Reply, as_csc_matrix, configure, verdict_of

# At this absolute tolerance or a looser one, PIQP takes longer steps and folds short rows into P.
# That is quicker, but puts any further digits at risk.
_LOOSE = 1e-8
# Such a step goes this fraction of the way to the boundary. At 1, a slack would reach zero.
_LONG_STEP = 0.999
# How nearly a proof of infeasibility must hold. At the default of 1e-4, large multipliers pass for
# one. `diagnosis.py` checks the verdict in any case.
_CERTIFICATE_TOLERANCE = 1e-8


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """The backend follows the storage of the matrices, unless the setting "backend" names one."""
    import piqp

    backend = settings.pop("backend", "sparse" if sp.issparse(form.P) else "dense")
    solver = {"sparse": piqp.SparseSolver, "dense": piqp.DenseSolver}[backend]()
    convert = (
        as_csc_matrix if backend == "sparse" else lambda matrix: np.asfortranarray(to_dense(matrix))
    )
    P, A, C = (convert(matrix) for matrix in (form.P, form.A, form.C))
    if settings["eps_abs"] >= _LOOSE:
        solver.settings.tau = _LONG_STEP
        if backend == "sparse" and _has_only_short_rows(C):
            solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_ineq_cond
    if hasattr(solver.settings, "eps_primal_inf"):  # New in 0.7.
        solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = _CERTIFICATE_TOLERANCE
    configure(solver.settings, settings)
    solver.setup(P, form.q, A, form.b, C, form.lower, form.upper, form.lb, form.ub)
    status, result = solver.solve().name, solver.result
    y = np.concatenate([result.y, result.z_u - result.z_l, result.z_bu - result.z_bl])
    verdict = verdict_of(status == "PIQP_SOLVED", "INFEASIBLE" in status)
    steps = result.info.iter
    return Reply(verdict, status, np.array(result.x), y, "MAX_ITER" in status, steps, steps + 1)


def _has_only_short_rows(matrix: Operator) -> bool:
    """Whether no row of a CSC matrix has over two entries, so that C'C adds little to P."""
    return matrix.nnz > 0 and np.bincount(matrix.indices).max() <= 2
