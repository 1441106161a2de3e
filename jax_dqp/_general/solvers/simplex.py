"""The dual simplex method of HiGHS, as SciPy ships it. It takes linear programs only."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._general.solvers.form import Form, Reply, one_sided, verdict_of

FEW_PIVOTS = 10_000  # Beyond this many, an interior-point method is likely to be quicker.


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    from scipy.optimize import linprog

    rows = one_sided(sp.csr_matrix(form.C), form.lower, form.upper)
    bounds = np.column_stack([form.lb, form.ub])
    result = linprog(
        form.q, rows.G, rows.h, sp.csr_matrix(form.A), form.b, bounds, "highs-ds", options=settings
    )
    # SciPy gives a model that HiGHS rejects the same code as an infeasible one.
    no_solution = "infeasible" in result.message or "unbounded" in result.message
    verdict = verdict_of(result.status == 0, no_solution)
    if result.status:
        return Reply(verdict, result.message)
    box = result.lower.marginals + result.upper.marginals
    y = np.concatenate([result.eqlin.marginals, rows.multipliers(result.ineqlin.marginals), box])
    return Reply(verdict, "optimal", result.x, -y)
