"""The adapter for the dual simplex method of HiGHS, as SciPy ships it.

It serves "auto" on linear programs, and the linear programs of `diagnosis.py` and `settle.py`.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import largest
from jax_dqp._general.solvers.form import Form, Reply, one_sided, verdict_of

# The most pivots in a first try. Beyond them, an interior-point method is likely to be quicker.
FEW_PIVOTS = 10_000
# HiGHS takes no dual tolerance below 1e-10, which can leave a vertex just short of our check. A
# cost that is this many times larger gains the digit.
_COST_FACTOR = 16
# Above this, a cost's rounding nears that tolerance, and HiGHS may end with no status at all.
_LARGEST_COST = 1e5
# The method takes about three pivots for each row or column. Ten times that means that it cycles.
_PIVOTS_PER_SIZE = 30


def most_pivots(size: int) -> int:
    """The limit for a last try, on a program with this many rows and columns together."""
    return max(FEW_PIVOTS, _PIVOTS_PER_SIZE * size)


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """Ignores P. SciPy's marginals are the negatives of our multipliers."""
    from scipy.optimize import linprog

    rows = one_sided(sp.csr_array(form.C), form.lower, form.upper)
    factor = _COST_FACTOR if _COST_FACTOR * largest(form.q) <= _LARGEST_COST else 1
    cost, bounds = factor * form.q, np.column_stack([form.lb, form.ub])
    result = linprog(
        cost, rows.G, rows.h, sp.csr_array(form.A), form.b, bounds, "highs-ds", options=settings
    )
    # SciPy gives a model that HiGHS rejects the same code as an infeasible one.
    no_solution = "infeasible" in result.message or "unbounded" in result.message
    verdict = verdict_of(result.status == 0, no_solution)
    if result.status:
        return Reply(verdict, result.message)
    of_bounds = result.lower.marginals + result.upper.marginals
    y = np.concatenate(
        [result.eqlin.marginals, rows.multipliers(result.ineqlin.marginals), of_bounds]
    )
    return Reply(verdict, "optimal", result.x, -y / factor, iterations=result.nit)
