"""Solvers that we call through qpsolvers."""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import largest, to_dense
from jax_dqp._core.runtime.own_warnings import own_warnings
from jax_dqp._core.runtime.signals import passing_on_interrupts
from jax_dqp._general.solvers.form import Form, Reply, Verdict, csc, inequality_limits, one_sided
from jax_dqp._general.solvers.proximal import by_proximal_steps

_LOCK = threading.Lock()  # Not all of these solvers are thread-safe.
# The solvers that catch Ctrl-C, and how qpsolvers then describes their status.
_INTERRUPTED = {"scs": "SCS returned -5", "ecos": "ECOS returned exit flag -4"}
_NEEDS_AN_INEQUALITY = ("qpswift", "qtqp")


def solve_wrapped(name: str, form: Form, settings: dict[str, Any]) -> Reply:
    import qpsolvers

    dense = name not in qpsolvers.sparse_solvers or (
        name in qpsolvers.dense_solvers and not sp.issparse(form.P)
    )
    convert = (lambda matrix: np.array(to_dense(matrix))) if dense else csc
    # Bounds go in as rows: several solvers fail on an infinite one.
    rows = one_sided(form.C if dense else sp.csr_matrix(form.C), *inequality_limits(form))
    G, h = (convert(rows.G), rows.h) if rows.h.size else (None, None)
    if G is None and name in _NEEDS_AN_INEQUALITY:
        G, h = convert(sp.csr_matrix((1, len(form.q)))), np.ones(1)
    A, b = (convert(form.A), form.b.copy()) if form.b.size else (None, None)
    problem = qpsolvers.Problem(convert(form.P), form.q.copy(), G, h, A, b)

    def solve() -> tuple[Any, str]:
        with own_warnings() as texts:  # How qpsolvers reports a failure.
            solution = qpsolvers.solve_problem(problem, name, initvals=form.guess, **settings)
        return solution, texts[-1] if texts else "no detail given"

    with _LOCK:
        solution, detail = (
            passing_on_interrupts(solve, lambda result: _INTERRUPTED[name] in result[1])
            if name in _INTERRUPTED
            else solve()
        )
    verdict = Verdict.SOLVED if solution.found else Verdict.STOPPED
    if solution.x is None or np.shape(solution.x) != form.q.shape:
        return Reply(verdict, detail)
    z = np.array(solution.x, dtype=float)
    lam, mu = solution.y if form.b.size else form.b, solution.z if rows.h.size else rows.h
    if lam is None or mu is None or (np.size(lam), np.size(mu)) != (form.b.size, rows.h.size):
        return Reply(verdict, detail, z)
    return Reply(
        verdict, detail, z, np.concatenate([np.ravel(lam), rows.multipliers(np.ravel(mu))])
    )


def solve_proxqp(form: Form, settings: dict[str, Any]) -> Reply:
    reply = solve_wrapped("proxqp", form, settings)
    if reply.verdict is Verdict.SOLVED or "rho" in settings:
        return reply
    # With its default proximal weight it calls one feasible linear program in five infeasible.
    return solve_wrapped("proxqp", form, {**settings, "rho": 1e-2})


def solve_definite(name: str, form: Form, settings: dict[str, Any]) -> Reply:
    """For active-set solvers that need a definite P and give up on degenerate vertices."""
    # Distinct, tiny relaxations keep more than n constraints from meeting in one point.
    jitter = np.random.default_rng(0).uniform(1e-11, 2e-11, len(form.lower) + len(form.q))
    lower, upper = inequality_limits(form)
    lower, upper = lower - jitter * (1 + np.abs(lower)), upper + jitter * (1 + np.abs(upper))
    m, P = len(form.lower), to_dense(form.P)
    form = form._replace(lower=lower[:m], upper=upper[:m], lb=lower[m:], ub=upper[m:])
    if np.linalg.eigvalsh(P)[0] > 1e-9 * max(largest(P), 1.0):
        return solve_wrapped(name, form, settings)
    return by_proximal_steps(lambda step: solve_wrapped(name, step, settings), form, 1e-10)
