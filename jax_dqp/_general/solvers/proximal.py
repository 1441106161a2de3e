"""A problem with a singular P as a sequence of strictly convex ones.

Some solvers refuse a singular P, and first-order ones can stall on a linear program.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import largest
from jax_dqp._general.solvers.form import Form, Reply, Verdict

# Strong damping makes the first problems easy; weak damping ends the sequence quickly.
_WEIGHTS = np.maximum(0.3 ** np.arange(1, 31), 1e-6)


def by_proximal_steps(solve: Callable[[Form], Reply], form: Form, tol: float) -> Reply:
    n = len(form.q)
    identity = sp.identity(n, format="csr") if sp.issparse(form.P) else np.eye(n)
    z, last = np.zeros(n), None
    for weight in _WEIGHTS:
        reply = solve(form._replace(P=form.P + weight * identity, q=form.q - weight * z))
        if reply.z is None or reply.verdict is not Verdict.SOLVED:
            return last or reply
        if weight * largest(reply.z - z) <= tol:
            return reply
        z, last = reply.z, reply._replace(verdict=Verdict.STOPPED, detail="P is singular")
    assert last is not None
    return last
