"""Clarabel, an interior-point method with a supernodal factorisation."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._general.solvers.form import (
    Form,
    Reply,
    Verdict,
    configure,
    csc,
    inequality_limits,
    one_sided,
    verdict_of,
    vstack,
)


def solve(form: Form, settings: dict[str, Any]) -> Reply:
    import clarabel

    p = len(form.b)
    rows = one_sided(sp.csr_matrix(form.C), *inequality_limits(form))
    options = clarabel.DefaultSettings()
    configure(options, {"verbose": False, **settings})
    result = clarabel.DefaultSolver(
        csc(sp.triu(csc(form.P))),
        form.q,
        csc(vstack([sp.csr_matrix(form.A), rows.G])),
        np.concatenate([form.b, rows.h]),
        [clarabel.ZeroConeT(p), clarabel.NonnegativeConeT(len(rows.h))],
        options,
    ).solve()
    status, y = str(result.status), np.array(result.z)
    if "Infeasible" in status:
        return Reply(Verdict.NO_SOLUTION, status)
    y = np.concatenate([y[:p], rows.multipliers(y[p:])])
    out_of_iterations = result.iterations >= options.max_iter
    return Reply(
        verdict_of(status == "Solved", False), status, np.array(result.x), y, out_of_iterations
    )
