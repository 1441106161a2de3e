"""A Flax NNX model that ends in a QP, with learnable constraints and a warm start."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.experimental.sparse import BCOO

from jax_dqp import Solution, solve_qp

SIZE = 8


class WarmStart(nnx.Variable):
    """State that is carried between steps, and not trained."""


class ConstrainedOutput(nnx.Module):
    """Projects onto {z : Az = 0, Cz ≤ d}, with a dense A and a sparse C that links neighbours."""

    def __init__(self, batch: int, rngs: nnx.Rngs) -> None:
        self.A = nnx.Param(1 + 0.3 * jax.random.normal(rngs.params(), (1, SIZE)))
        # The values of a sparse matrix are the parameter. Its pattern is a constant.
        self.C_values = nnx.Param(jnp.tile(jnp.array([1.0, -0.5]), SIZE - 1))
        self.d = nnx.Param(jnp.full(SIZE - 1, 0.3))
        self.previous = WarmStart(jnp.zeros((batch, SIZE)))

    def solve(self, point: jax.Array, guess: jax.Array) -> Solution:
        links = np.arange(SIZE - 1)
        indices = np.stack([links.repeat(2), links.repeat(2) + np.tile([0, 1], SIZE - 1)], axis=1)
        C = BCOO((self.C_values[...], indices), shape=(SIZE - 1, SIZE))
        return solve_qp(jnp.eye(SIZE), -point, self.A[...], 0.0, C, self.d[...], warm_start=guess)

    def __call__(self, points: jax.Array) -> jax.Array:
        z = jax.vmap(self.solve)(points, self.previous[...]).z
        self.previous[...] = z
        return z


class Model(nnx.Module):
    def __init__(self, batch: int, rngs: nnx.Rngs) -> None:
        self.linear = nnx.Linear(SIZE, SIZE, rngs=rngs)
        self.output = ConstrainedOutput(batch, rngs)

    def __call__(self, inputs: jax.Array) -> jax.Array:
        return self.output(self.linear(inputs))


@nnx.jit
def train_step(
    model: Model, optimizer: nnx.Optimizer, inputs: jax.Array, targets: jax.Array
) -> jax.Array:
    loss, gradients = nnx.value_and_grad(lambda model: jnp.mean((model(inputs) - targets) ** 2))(
        model
    )
    optimizer.update(model, gradients)
    return loss


def train(steps: int = 300) -> tuple[Model, list[float]]:
    """Learns to output the nearest increasing sequence that sums to zero."""
    inputs = jax.random.normal(jax.random.key(0), (64, SIZE))
    increasing = np.eye(SIZE - 1, SIZE) - np.eye(SIZE - 1, SIZE, 1)
    targets = jax.vmap(
        lambda x: solve_qp(np.eye(SIZE), -x, np.ones((1, SIZE)), 0.0, increasing, 0.0).z
    )(inputs)

    model = Model(len(inputs), nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optax.adam(0.02), wrt=nnx.Param)
    return model, [float(train_step(model, optimizer, inputs, targets)) for _ in range(steps)]


if __name__ == "__main__":
    for step, loss in list(enumerate(train()[1]))[::50]:
        print(f"step {step:3}: loss {loss:.5f}")
