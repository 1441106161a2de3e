"""Learns the edge costs of a shortest-path LP from observed routes.

The exact solution is a vertex, so its gradient is zero and training stalls. The smoothed one moves.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_dqp import solve_qp

SIDE, FEATURES = 4, 3


def grid_incidence() -> np.ndarray:
    """Outflow minus inflow at each node of a grid whose edges go right or down."""
    nodes = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    tails = np.append(nodes[:, :-1], nodes[:-1])
    heads = np.append(nodes[:, 1:], nodes[1:])
    return np.eye(nodes.size)[:, tails] - np.eye(nodes.size)[:, heads]


INCIDENCE = grid_incidence()[:-1]  # The sink's row follows from the others.
EDGES = INCIDENCE.shape[1]


def routes(weights: jax.Array, features: jax.Array, smoothing: float = 0.0) -> jax.Array:
    """The flow from corner to corner, for each set of edge features."""

    def route(costs: jax.Array) -> jax.Array:
        supply, P = np.eye(len(INCIDENCE))[0], np.zeros((EDGES, EDGES))
        return solve_qp(P, costs, INCIDENCE, supply, lb=0.0, smoothing=smoothing).z

    return jax.vmap(route)(jax.nn.softplus(features @ weights))


def train(smoothing: float, steps: int = 40) -> tuple[float, float]:
    """The share of unseen routes that the exact LP gets right, before and after training."""
    seen, unseen = jax.random.normal(jax.random.key(0), (2, 24, EDGES, FEATURES))
    truth, weights = jnp.array([1.5, -1.0, 0.5]), jnp.array([-0.2, 0.1, 0.3])
    observed, optimizer = routes(truth, seen), optax.sgd(0.2, momentum=0.5)

    def loss(weights: jax.Array) -> jax.Array:
        return jnp.sum((routes(weights, seen, smoothing) - observed) ** 2) / len(seen)

    def accuracy(weights: jax.Array) -> float:
        errors = jnp.abs(routes(weights, unseen) - routes(truth, unseen)).max(axis=1)
        return float(jnp.mean(errors < 0.01))

    before, state, gradient = accuracy(weights), optimizer.init(weights), jax.jit(jax.grad(loss))
    for _ in range(steps):
        updates, state = optimizer.update(gradient(weights), state)
        weights = optax.apply_updates(weights, updates)
    return before, accuracy(weights)


if __name__ == "__main__":
    for smoothing in (0.0, 0.05):
        print(
            "smoothing={}: {:.0%} of routes right before, {:.0%} after".format(
                smoothing, *train(smoothing)
            )
        )
