"""Ill-conditioned rows and slightly indefinite objectives get a right answer, or are passed on."""

import jax
import numpy as np
import pytest

from jax_dqp import Status, solve_qp
from jax_dqp._general import entry
from tests.fast.paths import FAST
from tests.problems import count_calls

pytestmark = pytest.mark.parametrize("solver", FAST)
both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])
N = 160
X = np.linspace(0, 1, N)


def solved_by_the_fast_path(monkeypatch, solver, dtype, problems, cotangent=None):
    """A mask of the examples that it calls SOLVED, the solutions, and the gradients in q."""

    def layer(problem):
        def z_of(q):
            solution = solve_qp(**problem | {"q": q}, solver=solver, throw=False)
            return solution.z, solution

        _, pull, solution = jax.vjp(z_of, problem["q"], has_aux=True)
        return solution, None if cotangent is None else pull(cotangent.astype(dtype))[0]

    stack = jax.tree.map(lambda *arrays: np.array(arrays, dtype), *problems)
    fallbacks = count_calls(monkeypatch, entry, "solve")
    with jax.enable_x64(dtype == "float64"):
        found, gradients = jax.device_get(jax.jit(jax.vmap(layer))(stack))
    return found.ok & ~(fallbacks[0][4] if fallbacks else np.False_), found, gradients


def error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


@both_precisions
@pytest.mark.parametrize("names", ["Ab", "Cd"])
def test_a_projection_onto_polynomials(monkeypatch, solver, dtype, names):
    """Smooth data nearly meet the rows, however far they are from a polynomial."""
    noisy = np.sin(5 * X) + 0.1 * np.random.default_rng(0).standard_normal(N)
    cases = [(k, y.astype(dtype)) for k in range(1, 6) for y in (noisy, np.exp(X), np.exp(3 * X))]
    w, problems, expected = np.sin(3 * X), [], []
    for order, y in cases:
        Q = np.linalg.qr(np.vander(X, order))[0]
        multipliers = y - Q @ (Q.T @ y)
        for _ in range(order):
            multipliers = -np.cumsum(multipliers)[:-1]
        # Each row faces the way that makes it strongly active. Zero rows give all one shape.
        rows = np.diff(np.eye(N), order, axis=0) * np.sign(multipliers)[:, None]
        limits = np.pad(np.zeros(N - order), (0, order), constant_values=names == "Cd")
        rows = np.pad(rows, ((0, order), (0, 0)))
        problems.append({"P": np.eye(N), "q": -y, names[0]: rows, names[1]: limits})
        expected.append((Q @ (Q.T @ y), np.pad(abs(multipliers), (0, order)), -Q @ (Q.T @ w)))
    solved, found, gradients = solved_by_the_fast_path(monkeypatch, solver, dtype, problems, w)
    assert solved[:6].all() and (found.status <= Status.INACCURATE).all()
    for i in np.flatnonzero(solved):
        z, y, gradient = expected[i]
        assert error(found.z[i], z) < 1e-6 and error(gradients[i], gradient) < 1e-6, i
        assert error((found.lam if names == "Ab" else found.mu)[i], y) < 1e-3, i


def test_two_rows_at_a_small_angle_both_hold(monkeypatch, solver):
    """The point that ignores one of them misses it by only the square of that angle."""
    a, b, z = np.random.default_rng(0).standard_normal((3, 8))
    wedges = [np.stack([a, a + angle * b]) for angle in (1e-3, 1e-4, 1e-5, 3e-6, 1e-6)]
    problems = [{"P": np.eye(8), "q": -z - C.sum(axis=0), "C": C, "d": C @ z} for C in wedges]
    solved, found, _ = solved_by_the_fast_path(monkeypatch, solver, "float64", problems)
    assert solved[:3].all()
    np.testing.assert_allclose(found.mu[solved], 1, atol=1e-2)


def test_dependent_limits_may_still_conflict_in_their_last_digits(monkeypatch, solver):
    C = np.vstack([np.eye(3), -np.ones(3)])
    problems = [
        {"P": np.eye(3), "q": -np.arange(3.0), "C": C, "d": np.append(np.full(3, third), -1)}
        for third in (0.3333333333333, 0.33333333333333)
    ]
    solved, found, _ = solved_by_the_fast_path(monkeypatch, solver, "float64", problems)
    assert solved.all() and error(found.z, 1 / 3) < 1e-11


@both_precisions
def test_slight_negative_curvature_gives_only_a_minimiser(monkeypatch, solver, dtype):
    problems = []
    for curvature in (-5e-6, -1e-6, -1e-8):
        for R in np.eye(2), np.array([[0.8, -0.6], [0.6, 0.8]]):
            P = R @ np.diag([1, curvature]) @ R.T
            for limit in (1.0, 1e4, np.inf):
                box = {"lb": np.full(2, -limit), "ub": np.full(2, limit)}
                problems += [{"P": P, "q": R @ [first, 1e-3]} | box for first in (0, 0.1)]
    solved, found, _ = solved_by_the_fast_path(monkeypatch, solver, dtype, problems)
    limits = np.array([problem["ub"][0] for problem in problems])
    assert (-found.z[:, 1] == limits)[solved].all()
    assert solver == "auto" or solved[limits == 1].all()


@pytest.mark.parametrize("side", [5, 10])
def test_an_unbalanced_load_on_a_float32_laplacian(monkeypatch, solver, side):
    step, problems = np.diff(np.eye(side), axis=0), []
    D = np.vstack([np.kron(step, np.eye(side)), np.kron(np.eye(side), step)])
    for seed in range(12):
        rng = np.random.default_rng(seed)
        P, q = D.T * rng.uniform(0.5, 2, len(D)) @ D, rng.standard_normal(side**2)
        problems += [{"P": P, "q": q - q.mean() + excess} for excess in (0, 0.01)]
    solved, found, _ = solved_by_the_fast_path(monkeypatch, solver, "float32", problems)
    assert found.ok[::2].all() and not solved[1::2].any()
    assert solver == "auto" or (found.status[1::2] == Status.UNBOUNDED).all()
