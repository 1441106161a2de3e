"""The proximal-point method, which solves a QP with a singular P as a sequence of definite ones.

Step k minimises the objective plus ½wₖ‖z - zₖ₋₁‖², from z₀ = 0. Its solution meets the KKT
conditions of the QP itself but for a dual residual of wₖ(zₖ - zₖ₋₁). This serves the solvers that
refuse a singular P, and is the last resort of a first-order solver that stalls on a linear program.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import largest
from jax_dqp._general.solvers.form import Form, Reply, Verdict

# The weights wₖ, beside a P whose entries are about 1. Large ones make the first problems easy, and
# small ones end the sequence quickly. Below the floor, a solver would find P singular again.
_WEIGHTS = np.maximum(0.3 ** np.arange(1, 31), 1e-6)


def by_proximal_steps(solve: Callable[[Form], Reply], form: Form, tol: float) -> Reply:
    """Takes steps until that residual is within `tol`. If it never is, the reply is STOPPED."""
    n = len(form.q)
    identity = sp.eye_array(n, format="csr") if sp.issparse(form.P) else np.eye(n)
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
