"""The adapter for every solver that has none of its own, through the package qpsolvers.

`solve_wrapped` makes the call. Only SCS is called directly. `solve_proxqp` and `solve_definite` are
built on it, for solvers that would otherwise fail on problems that are in order.

qpsolvers has its own names: Gx ≤ h are all the inequalities, and a solution has the point `x`, the
multipliers `y` of the equalities, and `z` of the inequalities.
"""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, largest, to_dense
from jax_dqp._core.runtime.interrupts import passing_on_interrupts
from jax_dqp._general.solvers.form import (
    Form,
    Reply,
    Verdict,
    as_csc_matrix,
    inequality_limits,
    one_sided,
)
from jax_dqp._general.solvers.proximal import by_proximal_steps

_LOCK = threading.Lock()  # Not all of these solvers are thread-safe.
# The solvers that catch Ctrl-C: where they report their status, and its value then.
_INTERRUPTED = {"scs": ("status_val", -5), "ecos": ("exitFlag", -4)}
_STATUS_TEXTS = ("status", "infostring")  # Where a solver may report its status in words.
# For these, qpsolvers refuses a problem without inequalities, or warns of it.
_NEEDS_AN_INEQUALITY = ("jaxopt_osqp", "mosek", "qpswift", "qtqp", "scs")
# For these, it warns of a guess.
_IGNORES_A_GUESS = ("copt", "ecos", "jaxopt_osqp", "qpax", "qpoases", "qpswift", "qtqp")
# ProxQP's proximal weight in a second try. Its far smaller default calls one feasible linear
# program in five infeasible, and a larger one converges more slowly.
_STRONG_PROXIMAL_WEIGHT = 1e-2
# The range of the random amounts by which limits are relaxed, relative to 1 + |limit|. Smaller ones
# would be lost in rounding, and larger ones would show in the result.
_RELAXATIONS = 1e-11, 2e-11
# P counts as definite if its eigenvalues are above this fraction of max(1, its largest entry).
# With less, a solver's Cholesky factorisation breaks down. With more, needless proximal steps are
# taken.
_DEFINITE = 1e-9
# The dual residual at which proximal steps end. More could hide the active set from the polish, and
# less would take further solves.
_PROXIMAL_TOLERANCE = 1e-10


def solve_wrapped(name: str, form: Form, settings: dict[str, Any]) -> Reply:
    """One call to the solver. The reply has multipliers only if the solver gave all of them."""
    import qpsolvers

    # A solver that takes both forms gets the one that the problem has.
    dense = name not in qpsolvers.sparse_solvers or (
        name in qpsolvers.dense_solvers and not sp.issparse(form.P)
    )
    convert = (lambda matrix: np.array(to_dense(matrix))) if dense else as_csc_matrix
    # Bounds go in as rows: several solvers fail on an infinite one.
    rows = one_sided(form.C if dense else sp.csr_array(form.C), *inequality_limits(form))
    G, h = (convert(rows.G), rows.h) if rows.h.size else (None, None)
    if G is None and name in _NEEDS_AN_INEQUALITY:
        G, h = convert(sp.csr_array((1, len(form.q)))), np.ones(1)
    A, b = (convert(form.A), form.b.copy()) if form.b.size else (None, None)
    problem = qpsolvers.Problem(convert(form.P), form.q.copy(), G, h, A, b)
    guess = None if name in _IGNORES_A_GUESS else form.guess

    def solve() -> Any:
        if name == "scs":
            return _call_scs(problem, guess, settings)
        return qpsolvers.solve_problem(problem, name, initvals=guess, **settings)

    with _LOCK:
        if name in _INTERRUPTED:
            field, code = _INTERRUPTED[name]
            # It takes a function that sets the solver up and returns the solve. Ours has no setup.
            solution = passing_on_interrupts(
                lambda: solve, lambda found: found.extras.get(field) == code
            )
        else:
            solution = solve()
    extras = solution.extras if isinstance(solution.extras, dict) else {}
    detail = next((str(extras[key]) for key in _STATUS_TEXTS if key in extras), "no detail given")
    verdict = Verdict.SOLVED if solution.found else Verdict.STOPPED
    if solution.x is None or np.shape(solution.x) != form.q.shape:
        return Reply(verdict, detail)
    z = np.array(solution.x, dtype=float)
    lam = solution.y if form.b.size else np.zeros(0)
    mu = solution.z if rows.h.size else np.zeros(0)
    if lam is None or mu is None or (np.size(lam), np.size(mu)) != (form.b.size, rows.h.size):
        return Reply(verdict, detail, z)
    y = np.concatenate([np.ravel(lam), rows.multipliers(np.ravel(mu))])
    return Reply(verdict, detail, z, y)


def _call_scs(problem: Any, guess: Array | None, settings: dict[str, Any]) -> Any:
    """Solves a `qpsolvers.Problem` by SCS's own interface, and gives a `qpsolvers.Solution`.

    qpsolvers would warn whenever SCS stops early, and no filter can silence only one thread.
    """
    import qpsolvers
    import scs

    rows, limits, p = problem.G, problem.h, 0
    if problem.A is not None:
        rows, limits, p = sp.vstack([problem.A, rows]), np.append(problem.b, limits), len(problem.b)
    data = {"P": problem.P, "c": problem.q, "A": as_csc_matrix(rows), "b": limits}
    solver = scs.SCS(data, {"z": p, "l": len(problem.h)}, **{"verbose": False, **settings})
    result = solver.solve(x=guess)
    info, (y, z) = result["info"], np.split(result["y"], [p])
    found = info["status_val"] == scs.SOLVED
    return qpsolvers.Solution(problem, extras=info, found=found, x=result["x"], y=y, z=z)


def solve_proxqp(form: Form, settings: dict[str, Any]) -> Reply:
    """ProxQP, with a second try at a stronger proximal weight unless the user has chosen one."""
    reply = solve_wrapped("proxqp", form, settings)
    if reply.verdict is Verdict.SOLVED or "rho" in settings:
        return reply
    return solve_wrapped("proxqp", form, {**settings, "rho": _STRONG_PROXIMAL_WEIGHT})


def solve_definite(name: str, form: Form, settings: dict[str, Any]) -> Reply:
    """For active-set solvers that need a definite P and give up on degenerate vertices."""
    # Distinct, tiny relaxations keep more than n constraints from meeting in one point.
    jitter = np.random.default_rng(0).uniform(*_RELAXATIONS, len(form.lower) + len(form.q))
    lower, upper = inequality_limits(form)  # Those of the rows, and then the bounds.
    lower, upper = lower - jitter * (1 + np.abs(lower)), upper + jitter * (1 + np.abs(upper))
    m, P = len(form.lower), to_dense(form.P)
    form = form._replace(lower=lower[:m], upper=upper[:m], lb=lower[m:], ub=upper[m:])
    if np.linalg.eigvalsh(P)[0] > _DEFINITE * max(largest(P), 1.0):
        return solve_wrapped(name, form, settings)
    return by_proximal_steps(
        lambda step: solve_wrapped(name, step, settings), form, _PROXIMAL_TOLERANCE
    )
