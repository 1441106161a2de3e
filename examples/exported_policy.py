"""Trains a policy through batched rollouts with a safety filter in every step, and exports it.

A point must reach the origin among round obstacles. The filter is `solver="device"`, so the whole
of training is one XLA program, and the exported policy needs nothing but JAX to run.

    python -m examples.exported_policy    # needs optax and flatbuffers
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import export

from jax_dqp import solve_qp

ROLLOUTS, HORIZON, STEP, TOP_SPEED = 1024, 30, 0.15, 1.0
CENTRES, RADIUS = np.array([[1.2, 0.2], [-0.8, 1.0], [-0.3, -1.3]], np.float32), 0.5
APPROACH = 2.0  # The rate at which a margin may shrink.

# What a user of the file runs.
RUNNER = """
import sys, jax.export, numpy as np
policy = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
np.save(sys.argv[2], policy.call(np.load(sys.argv[2])))
assert "jax_dqp" not in sys.modules
"""


def margins(x):
    """Positive outside each obstacle."""
    return jnp.sum((x[..., None, :] - CENTRES) ** 2, axis=-1) - RADIUS**2


def policy(weights, x):
    """The command nearest the network's that keeps every margin positive."""
    wanted = jnp.tanh(x @ weights["in"] + weights["bias"]) @ weights["out"]
    barriers = {"C": -2 * (x - CENTRES), "d": APPROACH * margins(x)}
    limits = {"lb": -TOP_SPEED, "ub": TOP_SPEED}
    return solve_qp(jnp.eye(2), -wanted, **barriers, **limits, solver="device", throw=False).z


def rollout(weights, x):
    def advance(x, _):
        return (x + STEP * policy(weights, x),) * 2

    return jax.lax.scan(advance, x, length=HORIZON)[1]


def starts(key, count):
    angle = jax.random.uniform(key, (count,), maxval=2 * jnp.pi)
    return 2.5 * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)


def train(steps=40, rollouts=ROLLOUTS):
    """The weights, each step's loss, and the least margin of any rollout."""
    first, second, later = jax.random.split(jax.random.key(0), 3)
    weights = {"in": jax.random.normal(first, (2, 32)), "bias": jnp.zeros(32)}
    weights["out"] = 0.01 * jax.random.normal(second, (32, 2))
    optimiser = optax.adam(0.02)

    def loss(weights, key):
        paths = jax.vmap(rollout, (None, 0))(weights, starts(key, rollouts))
        return jnp.mean(jnp.sum(paths**2, axis=-1)), margins(paths).min()

    def update(carry, key):
        weights, state = carry
        figures, gradient = jax.value_and_grad(loss, has_aux=True)(weights, key)
        changes, state = optimiser.update(gradient, state)
        return (optax.apply_updates(weights, changes), state), figures

    carry, keys = (weights, optimiser.init(weights)), jax.random.split(later, steps)
    (weights, _), (losses, least) = jax.lax.scan(update, carry, keys)
    return weights, np.asarray(losses), float(least.min())


def run_exported(weights, x):
    """The policy's command at x, from a file, in a process that never imports jax_dqp."""
    deployed = jax.jit(lambda x: policy(weights, x))
    exported = export.export(deployed, platforms=["cpu", "cuda"])(x)
    with tempfile.TemporaryDirectory() as folder:
        program, vector = Path(folder, "policy.bin"), Path(folder, "vector.npy")
        program.write_bytes(exported.serialize())
        np.save(vector, x)
        subprocess.run([sys.executable, "-c", RUNNER, program, vector], check=True)
        return np.load(vector)


def main():
    weights, losses, least = train()
    print(f"loss {losses[0]:.2f} -> {losses[-1]:.2f}; the least margin was {least:.1e}")
    x = jnp.array([1.8, 0.3])
    print("the policy:", policy(weights, x), "and exported:", run_exported(weights, x))


if __name__ == "__main__":
    main()
