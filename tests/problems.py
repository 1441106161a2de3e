"""Problems built from a chosen solution, and references that do not use the library."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from jax_dqp import solve_qp

# Named here, not discovered, so that a solver that goes missing fails the tests.
SOLVERS = [
    *("auto", "clarabel", "daqp", "gurobi", "highs", "osqp"),
    *("piqp", "proxqp", "qpalm", "quadprog", "scs"),
]


class QP(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    C: np.ndarray
    d: np.ndarray


class Planted(NamedTuple):
    qp: QP
    z: np.ndarray
    lam: np.ndarray
    mu: np.ndarray

    @property
    def active(self):
        return self.mu > 0


def plant(P, A, C, active, rng):
    """Chooses q, b and d so that the first `active` rows of C are strictly active."""
    z, lam = rng.standard_normal(P.shape[0]), rng.standard_normal(A.shape[0])
    sizes = rng.uniform(0.5, 1.5, C.shape[0])
    mu = np.where(np.arange(len(sizes)) < active, sizes, 0.0)
    q = -(P @ z + A.T @ lam + C.T @ mu)
    return Planted(QP(P, q, A, A @ z, C, C @ z + (sizes - mu)), z, lam, mu)


def planted(seed=0, n=6, p=2, m=5, active=2, rank=None):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((n, n if rank is None else rank))
    P = root @ root.T / n + (0.2 * np.eye(n) if rank is None else 0.0)
    return plant(P, rng.standard_normal((p, n)), rng.standard_normal((m, n)), active, rng)


def planted_sparse(seed=0, n=140):
    """Just too large to count as small, and small enough for Gurobi's free licence."""
    rng = np.random.default_rng(seed)

    def banded(rows, first):
        bands = [rng.uniform(1.5, 2, rows), *rng.uniform(-0.5, 0.5, (2, rows))]
        return sp.diags(bands, first + np.arange(3), shape=(rows, n), format="csr")

    P = sp.diags([-0.4, 1.5, -0.4], [-1, 0, 1], shape=(n, n), format="csr")
    return plant(P, banded(n // 10, 0), banded(n // 2, n // 5), n // 4, rng)


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def bcoo(matrix):
    return BCOO.from_scipy_sparse(sp.coo_matrix(matrix))


def with_values(matrix, values):
    return BCOO((values, matrix.indices), shape=matrix.shape)


def perturbed(value, *batch_shape):
    noise = np.random.default_rng(1).standard_normal((*batch_shape, *np.shape(value)))
    return value * (1 + 0.01 * noise)


def integer_problem(seed, decades):
    """Small integers make ties of every kind; random units hide them. Also returns the optimum."""
    rng, (n, p, m) = np.random.default_rng(seed), (6, 2, 8)
    root = rng.integers(-2, 3, (n, rng.choice([0, 2, 9])))
    A, C = (rng.integers(-2, 3, (rows, n)) * (rng.random((rows, n)) < 0.5) for rows in (p, m))
    C[1], C[2] = -C[0], C[3] + C[4]
    P, z, tight = root @ root.T, rng.integers(-2, 3, n), rng.random(m) < 0.7
    q = -(P @ z + A.T @ rng.integers(-2, 3, p) + C.T @ (tight * rng.integers(0, 3, m)))
    x, a, c = (10 ** rng.uniform(-decades, decades, size) for size in (n, p, m))
    rows = a[:, None] * A * x, a * (A @ z), c[:, None] * C * x, c * (C @ z + ~tight)
    return QP(x[:, None] * P * x, x * q, *rows), {"lb": -2 / x, "ub": 2 / x}, z @ (P @ z / 2 + q)


def weights(size):
    return np.cos(1.0 + np.arange(size))


def kkt_matrix(problem):
    P, _, A, _, C, _ = map(dense, problem.qp)
    rows = np.vstack([A, C[problem.active]])
    return np.block([[(P + P.T) / 2, rows.T], [rows, np.zeros((len(rows), len(rows)))]])


def reference_gradient(problem):
    """Of w·z in q, from the pseudoinverse of the reduced KKT matrix."""
    n = len(problem.z)
    return -np.linalg.pinv(kkt_matrix(problem), rcond=1e-14)[:n, :n] @ weights(n)


def solve_with_gradient(P, q, *constraints, **options):
    """The solution, and the gradient of w·z in q."""

    def loss(q):
        solution = solve_qp(P, q, *constraints, **options)
        return solution.z @ weights(len(q)).astype(q.dtype), solution

    gradient, solution = jax.grad(loss, has_aux=True)(jnp.asarray(q))
    return solution, gradient


def assert_close(actual, expected, tolerance=1e-9):
    for found, wanted in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, tolerance, tolerance, equal_nan=False)


def assert_matches_differences(function, arguments, tolerance=1e-6, step=1e-6):
    """Each argument's gradient of a scalar function, against a central difference."""
    rng, arguments = np.random.default_rng(0), [np.asarray(x, float) for x in arguments]
    evaluate = jax.jit(jax.value_and_grad(function, range(len(arguments))))
    for index, gradient in enumerate(evaluate(*arguments)[1]):
        direction = rng.standard_normal(arguments[index].shape)
        ends = [
            evaluate(*arguments[:index], np.asarray(moved), *arguments[index + 1 :])[0]
            for moved in (arguments[index] + step * direction, arguments[index] - step * direction)
        ]
        expected = (ends[0] - ends[1]) / (2 * step)
        assert abs(expected) > 10 * tolerance, f"argument {index} has no effect to check"
        assert_close(np.vdot(gradient, direction), expected, tolerance)


def every_output(solution):
    """A scalar that depends nonlinearly on each differentiable field."""
    fields = solution.z, solution.lam, solution.mu, solution.mu_box, solution.objective[None]
    outputs = jnp.concatenate(fields)
    return jnp.sin(outputs) @ weights(len(outputs))


def with_all_limits(problem):
    """The same solution, with an active limit of each kind: (qp, d_lower, lb, ub)."""
    P, q, A, b, C, d = problem.qp
    d_lower, lb, ub = C @ problem.z - 1, problem.z - 1, problem.z + 1
    d_lower[-1], lb[-1], ub[-2] = d_lower[-1] + 1, problem.z[-1], problem.z[-2]
    q = q + 0.7 * dense(C)[-1]
    q[-2:] += [-0.6, 0.8]
    return QP(P, q, A, b, C, d), d_lower, lb, ub


def layer_of_everything(sparse, **options):
    """A scalar function of all nine arguments, and where to evaluate it."""
    qp, *limits = with_all_limits(planted_sparse() if sparse else planted(n=9))
    patterns = [bcoo(matrix) for matrix in qp[::2]]
    values = [pattern.data for pattern in patterns] if sparse else qp[::2]

    def layer(P, A, C, q, b, d, d_lower, lb, ub, **more):
        if sparse:
            P, A, C = map(with_values, patterns, (P, A, C))
        given = {"d_lower": d_lower, "lb": lb, "ub": ub, **options, **more}
        return every_output(solve_qp(P, q, A, b, C, d, **given))

    return layer, [*values, *qp[1::2], *limits]


def count_calls(monkeypatch, owner, name):
    """A list that gains the arguments of each call."""
    calls, original = [], getattr(owner, name)

    def counted(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return calls
