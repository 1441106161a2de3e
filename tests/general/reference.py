"""Seeded problems as arguments by name, and a judge of solutions that does not use the library."""

from functools import partial

import jax
import numpy as np
import pytest

from jax_dqp import Status, solve_qp
from tests.problems import dense, planted, weights

# Default options may take the fast path; a named linear solver never does.
both_paths = pytest.mark.parametrize("linear_solver", ["auto", "lapack"])


@partial(jax.jit, static_argnames=("linear_solver", "solver"))
def solve(given, linear_solver="auto", solver="auto"):
    """The solution, and the gradient of w·z in q."""

    def loss(q):
        options = {"linear_solver": linear_solver, "solver": solver, "throw": False}
        solution = solve_qp(**{**given, "q": q}, **options)
        return solution.z @ weights(len(q)).astype(q.dtype), solution

    return jax.grad(loss, has_aux=True)(given["q"])[::-1]


def status_of(solution):
    return Status(int(solution.status))


def with_unique_solution(seed):
    """A QP, a singular QP or an LP, in turn, with every kind of limit present but infinite."""
    rank, active = [(None, 2), (3, 3), (0, 4)][seed % 3]
    problem = planted(seed, m=7, active=active, rank=rank)
    absent = {"d_lower": np.full(7, -np.inf), "lb": np.full(6, -np.inf), "ub": np.full(6, np.inf)}
    return {**problem.qp._asdict(), **absent}, problem.z


def made_infeasible(given, by):
    """The last row of C contradicts the first two."""
    C, d = given["C"].copy(), given["d"].copy()
    C[-1], d[-1] = -C[0] - C[1], -d[0] - d[1] - by
    return {**given, "C": C, "d": d}


def in_type(given, dtype):
    return {name: np.asarray(value).astype(dtype) for name, value in given.items()}


def kkt_error(given, solution):
    """The worst KKT condition in the caller's units, each over 1 plus its own scale."""
    given = {name: dense(value).astype(float) for name, value in given.items()}
    P, q, n = (given["P"] + given["P"].T) / 2, given["q"], len(given["q"])
    z, *multipliers = (
        np.asarray(x, float) for x in (solution.z, solution.lam, solution.mu, solution.mu_box)
    )
    y = np.concatenate(multipliers)
    A, C = (given.get(name, np.zeros((0, n))) for name in "AC")
    rows = np.vstack([A, C, np.eye(n)])

    def limits(names, absent):
        sizes = len(A), len(C), n
        parts = zip(names, sizes, strict=True)
        return np.concatenate([np.broadcast_to(given.get(x, absent), size) for x, size in parts])

    lower, upper = limits(("b", "d_lower", "lb"), -np.inf), limits(("b", "d", "ub"), np.inf)
    value, scale = rows @ z, 1 + np.abs(rows) @ np.abs(z)
    dual_scale = 1 + np.abs(P) @ np.abs(z) + np.abs(q) + np.abs(rows.T) @ np.abs(y)
    slack = np.where(y > 0, upper - value, np.where(y < 0, value - lower, 0.0))
    multiplier = np.abs(y) * (np.abs(rows) / dual_scale).max(axis=1)
    errors = [
        np.maximum(value - upper, lower - value) / scale,
        np.abs(P @ z + q + rows.T @ y) / dual_scale,
        np.minimum(multiplier, slack / scale),
    ]
    return np.concatenate(errors).max()
