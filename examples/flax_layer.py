"""A Flax NNX model that ends in a QP, with learnable constraints and a warm start."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

from jax_dqp import minimize_quadratic

SIZE = 8


class WarmStart(nnx.Variable):
    """State that is carried between steps, and not trained."""


class ConstrainedOutput(nnx.Module):
    """Projects onto a learned set: one equality, and an inequality for each pair of neighbours."""

    def __init__(self, batch: int, rngs: nnx.Rngs) -> None:
        self.normal = nnx.Param(1 + 0.3 * jax.random.normal(rngs.params(), (SIZE,)))
        self.slopes = nnx.Param(jnp.full(SIZE - 1, 0.5))
        self.offsets = nnx.Param(jnp.full(SIZE - 1, 0.3))
        self.previous = WarmStart(jnp.zeros((batch, SIZE)))

    def project(self, point: jax.Array, guess: jax.Array) -> jax.Array:
        return minimize_quadratic(
            lambda z: jnp.sum((z - point) ** 2),
            point,
            equalities=lambda z: self.normal[...] @ z,
            inequalities=lambda z: z[:-1] - self.slopes[...] * z[1:] - self.offsets[...],
            warm_start=guess,
        ).z

    def __call__(self, points: jax.Array) -> jax.Array:
        z = jax.vmap(self.project)(points, self.previous[...])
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
    def error(model: Model) -> jax.Array:
        return jnp.mean((model(inputs) - targets) ** 2)

    loss, gradients = nnx.value_and_grad(error)(model)
    optimizer.update(model, gradients)
    return loss


def nearest_increasing(point: jax.Array) -> jax.Array:
    """The nearest increasing sequence that sums to zero."""
    return minimize_quadratic(
        lambda z: jnp.sum((z - point) ** 2),
        point,
        equalities=jnp.sum,
        inequalities=lambda z: -jnp.diff(z),
    ).z


def train(steps: int = 300) -> tuple[Model, list[float]]:
    """Learns to imitate `nearest_increasing`."""
    inputs = jax.random.normal(jax.random.key(0), (64, SIZE))
    targets = jax.jit(jax.vmap(nearest_increasing))(inputs)

    model = Model(len(inputs), nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optax.adam(0.02), wrt=nnx.Param)
    return model, [float(train_step(model, optimizer, inputs, targets)) for _ in range(steps)]


if __name__ == "__main__":
    for step, loss in list(enumerate(train()[1]))[::50]:
        print(f"step {step:3}: loss {loss:.5f}")
