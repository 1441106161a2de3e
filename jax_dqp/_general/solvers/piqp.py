"""The adapter for PIQP, a proximal interior-point method with a sparse and a dense backend.

It takes two-sided rows as they are, which makes it up to twice as fast as through qpsolvers.

Setting it up can take twice as long as solving. So a `Form` that names its pattern finds a solver
in the cache, which is only given the new values. PIQP's own equilibration would then carry over
from call to call. It is turned off, since ours has been applied, and the result has the same bits
as a new solver's.
"""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Operator, to_dense
from jax_dqp._core.runtime import cache
from jax_dqp._general.operators import numbered, with_values
from jax_dqp._general.solvers.form import Form, Reply, as_csc_matrix, configure, verdict_of
from jax_dqp._general.solvers.stages import stage_order

# At this absolute tolerance or a looser one, PIQP takes longer steps, and folds rows into P where
# they are short or in stages. That is quicker, but puts any further digits at risk.
_LOOSE = 1e-8
# Such a step goes this fraction of the way to the boundary. At 1, a slack would reach zero.
_LONG_STEP = 0.999
# How nearly a proof of infeasibility must hold. At the default of 1e-4, large multipliers pass for
# one. `diagnosis.py` checks the verdict in any case.
_CERTIFICATE_TOLERANCE = 1e-8


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """The backend follows the storage of the matrices, unless the setting "backend" names one."""
    if form.pattern is not None:
        finite = np.isfinite(np.concatenate([form.lower, form.upper, form.lb, form.ub]))
        tag = _Reused, form.pattern, *settings.items()
        return cache.cached(tag, [finite], lambda: _Reused(form, settings)).solve(form)
    sparse = settings.pop("backend", "sparse" if sp.issparse(form.P) else "dense") == "sparse"
    convert = as_csc_matrix if sparse else lambda matrix: np.asfortranarray(to_dense(matrix))
    form = form._replace(P=convert(form.P), A=convert(form.A), C=convert(form.C))
    solver = _configured(form.C, settings)
    solver.setup(*form[:9])
    return _reply(solver, slice(None))


class _Reused:
    """A sparse solver for one pattern, with the variables in the order of its stages if any."""

    def __init__(self, form: Form, settings: dict[str, Any]) -> None:
        P, A, C = map(numbered, (form.P, form.A, form.C))
        order = stage_order(P, sp.vstack([A, C])) if settings["eps_abs"] >= _LOOSE else None
        self._solver = _configured(C, {**settings, "preconditioner_iter": 0}, order is not None)
        self._order = np.arange(len(form.q)) if order is None else order
        self._restore = np.argsort(self._order)
        self._matrices = [as_csc_matrix(x[:, self._order]) for x in (P[self._order], A, C)]
        self._lock, self._is_set_up = threading.Lock(), False
        self.nbytes = form.pattern.nbytes if form.pattern else 0

    def solve(self, form: Form) -> Reply:
        P, A, C = (
            with_values(own, given.data.take(own.data - 1))
            for own, given in zip(self._matrices, (form.P, form.A, form.C), strict=True)
        )
        q, lb, ub = (x.take(self._order) for x in (form.q, form.lb, form.ub))
        with self._lock:
            load = self._solver.update if self._is_set_up else self._solver.setup
            load(P, q, A, form.b, C, form.lower, form.upper, lb, ub)
            self._is_set_up = True
            return _reply(self._solver, self._restore)


def _configured(C: Operator, settings: dict[str, Any], in_stages: bool = False) -> Any:
    import piqp

    solver = piqp.SparseSolver() if sp.issparse(C) else piqp.DenseSolver()
    if settings["eps_abs"] >= _LOOSE:
        solver.settings.tau = _LONG_STEP
        if in_stages:
            solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        elif sp.issparse(C) and C.nnz > 0 and np.bincount(C.indices).max() <= 2:
            solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_ineq_cond
    solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = _CERTIFICATE_TOLERANCE
    configure(solver.settings, settings)
    return solver


def _reply(solver: Any, restore: Any) -> Reply:
    """Solves. `restore` indexes the solver's variables, to put them back in the form's order."""
    status, result = solver.solve().name, solver.result
    y = np.concatenate([result.y, result.z_u - result.z_l, (result.z_bu - result.z_bl)[restore]])
    verdict, steps = verdict_of(status == "PIQP_SOLVED", "INFEASIBLE" in status), result.info.iter
    z = np.array(result.x)[restore]
    return Reply(verdict, status, z, y, "MAX_ITER" in status, steps, steps + 1)
