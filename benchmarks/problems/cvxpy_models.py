"""Models written twice: in CVXPY, and by hand for `solve_qp`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from jax_dqp import solve_qp

# With Moreau, cvxpylayers 1.2 drops `w >= 0`, and its time would be that of another problem.
LEAST_WEIGHT = 1e-4


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    output: cp.Variable
    by_hand: Callable[..., jax.Array]  # From one example's values to its output.
    draw: Callable[[np.random.Generator], list[np.ndarray]]  # A batch of each parameter.


def _best_weights(P: jax.Array, mean: jax.Array) -> jax.Array:
    return solve_qp(P, -mean, np.ones((1, len(mean))), 1.0, lb=LEAST_WEIGHT, ub=0.1).z


def portfolio(n: int = 100, batch: int = 64, factored: bool = True) -> Model:
    """The risk has ten factors. The parameter is their loadings, or the whole covariance."""
    w, mean = cp.Variable(n), cp.Parameter(n)
    risk = cp.Parameter((10, n)) if factored else cp.Parameter((n, n), PSD=True)
    variance = (
        cp.sum_squares(risk @ w) + 0.2 * cp.sum_squares(w) if factored else cp.quad_form(w, risk)
    )
    constraints = [cp.sum(w) == 1, w >= LEAST_WEIGHT, w <= 0.1]
    problem = cp.Problem(cp.Maximize(mean @ w - variance / 2), constraints)

    def covariance(loadings: Any) -> Any:
        return loadings.swapaxes(-1, -2) @ loadings + 0.2 * np.eye(n)

    def by_hand(risk: jax.Array, mean: jax.Array) -> jax.Array:
        return _best_weights(covariance(risk) if factored else risk, mean)

    def draw(rng: np.random.Generator) -> list[np.ndarray]:
        loadings = rng.normal(size=(batch, 10, n))
        return [loadings if factored else covariance(loadings), rng.normal(size=(batch, n))]

    return Model(problem, [risk, mean], w, by_hand, draw)


def mpc(steps: int = 20, batch: int = 32, states: int = 12, inputs: int = 4) -> Model:
    """Each example has its own dynamics, start, and weights on the states."""
    X, U = cp.Variable((steps, states)), cp.Variable((steps, inputs))
    A, B = cp.Parameter((states, states)), cp.Parameter((states, inputs))
    drift, weights = cp.Parameter(states), cp.Parameter(states, nonneg=True)  # drift is A x₀.
    dynamics = [X[0] == drift + B @ U[0], X[1:] == X[:-1] @ A.T + U[1:] @ B.T]
    cost = cp.sum(cp.square(X) @ weights) + 0.1 * cp.sum_squares(U)
    problem = cp.Problem(cp.Minimize(cost), [*dynamics, cp.abs(U) <= 0.5])

    rows, n = steps * states, steps * (states + inputs)
    blocks = [
        (sp.eye_array(rows), 0),
        (sp.kron(sp.eye_array(steps, k=-1), np.ones(A.shape), "csr"), 0),
        (sp.kron(sp.eye_array(steps), np.ones(B.shape), "csr"), rows),
    ]
    indices = np.concatenate([np.stack(x.nonzero(), axis=1) + np.array([0, k]) for x, k in blocks])
    diagonal = np.stack([np.arange(n)] * 2, axis=1)
    limit = np.repeat([np.inf, 0.5], [rows, n - rows])

    def by_hand(A: jax.Array, B: jax.Array, drift: jax.Array, weights: jax.Array) -> jax.Array:
        curvature = jnp.concatenate([jnp.tile(2 * weights, steps), jnp.full(n - rows, 0.2)])
        stored = [jnp.ones(rows), jnp.tile(-A.ravel(), steps - 1), jnp.tile(-B.ravel(), steps)]
        z = solve_qp(
            BCOO((curvature, diagonal), shape=(n, n)),
            np.zeros(n),
            BCOO((jnp.concatenate(stored), indices), shape=(rows, n)),
            jnp.pad(drift, (0, rows - states)),
            lb=-limit,
            ub=limit,
        ).z
        return z[rows:].reshape(U.shape)

    def draw(rng: np.random.Generator) -> list[np.ndarray]:
        return [
            0.9 * np.eye(states) + 0.05 * rng.normal(size=(batch, *A.shape)),
            0.3 * rng.normal(size=(batch, *B.shape)),
            rng.normal(size=(batch, states)),
            rng.uniform(0.5, 2, (batch, states)),
        ]

    return Model(problem, [A, B, drift, weights], U, by_hand, draw)


def denoising(n: int = 100, batch: int = 32) -> Model:
    """Total variation, with a weight for each difference."""
    x, signal, weights = cp.Variable(n), cp.Parameter(n), cp.Parameter(n - 1, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) / 2 + weights @ cp.abs(cp.diff(x))))
    D, epigraph = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n), -sp.eye_array(n - 1)
    C = sp.block_array([[D, epigraph], [-D, epigraph]])
    P = sp.block_diag([sp.eye_array(n), sp.csr_array((n - 1, n - 1))])

    def by_hand(signal: jax.Array, weights: jax.Array) -> jax.Array:
        return solve_qp(P, jnp.concatenate([-signal, weights]), C=C, d=0.0).z[:n]

    def draw(rng: np.random.Generator) -> list[np.ndarray]:
        return [rng.normal(size=(batch, n)), rng.uniform(0.2, 1, (batch, n - 1))]

    return Model(problem, [signal, weights], x, by_hand, draw)


MODELS: dict[str, Callable[..., Model]] = {
    "portfolio": portfolio,
    "portfolio with quad_form": lambda **sizes: portfolio(**sizes, factored=False),
    "MPC": mpc,
    "denoising": denoising,
}
