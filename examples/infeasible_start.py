"""Learns a polygon from projections onto it, starting from limits that no point satisfies."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_dqp import Solution, solve_qp

ANGLES = np.linspace(0, 2 * np.pi, 5, endpoint=False)
NORMALS = np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)
TRUE_LIMITS = np.array([1.0, 0.8, 1.2, 0.9, 1.1])
FIRST_LIMITS = np.full(5, -0.5)


def project(d: jax.Array, points: jax.Array, **options: float) -> Solution:
    return jax.vmap(lambda x: solve_qp(np.eye(2), -x, C=NORMALS, d=d, **options))(points)


def train(steps: int = 150) -> jax.Array:
    points = 2 * jax.random.normal(jax.random.key(0), (32, 2))
    targets, optimizer = (
        project(TRUE_LIMITS, points).z,
        optax.adam(optax.cosine_decay_schedule(0.1, steps)),
    )

    def loss(d: jax.Array) -> jax.Array:
        z = project(d, points, elastic=10.0).z
        # Violated rows can fit the targets too, so the loss must charge for the violation.
        return jnp.mean((z - targets) ** 2) + 5 * jnp.mean(jax.nn.relu(z @ NORMALS.T - d))

    d = jnp.asarray(FIRST_LIMITS)
    state, gradient = optimizer.init(d), jax.jit(jax.grad(loss))
    for _ in range(steps):
        updates, state = optimizer.update(gradient(d), state)
        d = optax.apply_updates(d, updates)
    return d


if __name__ == "__main__":
    print(f"started at {FIRST_LIMITS}\nlearned    {train().round(3)}\ntrue       {TRUE_LIMITS}")
