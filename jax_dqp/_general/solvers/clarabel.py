"""The adapter for Clarabel, an interior-point method that factorises by dense blocks.

Clarabel's constraints are Gz + s = h with s in a cone: zero for the equalities, and nonnegative for
one row for each finite limit, those of the bounds included.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._general.solvers.form import (
    Form,
    Reply,
    Verdict,
    as_csc_matrix,
    configure,
    inequality_limits,
    one_sided,
    verdict_of,
    vstack,
)


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    """There is no point in the reply if Clarabel finds the problem infeasible or unbounded."""
    import clarabel

    p = len(form.b)
    rows = one_sided(sp.csr_array(form.C), *inequality_limits(form))
    options = clarabel.DefaultSettings()
    configure(options, {"verbose": False, **settings})
    result = clarabel.DefaultSolver(
        as_csc_matrix(sp.triu(sp.csc_array(form.P))),
        form.q,
        as_csc_matrix(vstack([sp.csr_array(form.A), rows.G])),
        np.concatenate([form.b, rows.h]),
        [clarabel.ZeroConeT(p), clarabel.NonnegativeConeT(len(rows.h))],
        options,
    ).solve()
    status, duals = str(result.status), np.array(result.z)
    if "Infeasible" in status:
        return Reply(Verdict.NO_SOLUTION, status)
    y = np.concatenate([duals[:p], rows.multipliers(duals[p:])])
    verdict, z, steps = verdict_of(status == "Solved", False), np.array(result.x), result.iterations
    return Reply(verdict, status, z, y, steps >= options.max_iter, steps, steps + 1)
