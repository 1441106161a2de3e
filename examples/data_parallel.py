"""Data-parallel training through sparse QPs, in several processes under jax.distributed.

Run it with no arguments to compare two processes on this machine with one. PIQP holds the GIL, so
threads cannot speed up this batch, but processes can.
"""

import argparse
import json
import socket
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jax_dqp import solve_qp

EXAMPLES = 16


def train(n: int, steps: int) -> dict[str, Any]:
    """Learns how steep a signal may be. Every process runs this, on its own shard of the batch."""
    slopes = sp.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))

    def denoise(limit: jax.Array, signal: jax.Array) -> jax.Array:
        return solve_qp(sp.identity(n), -signal, C=slopes, d=limit, d_lower=-limit, solver="piqp").z

    def shard_loss(limit: jax.Array, noisy: jax.Array, clean: jax.Array) -> jax.Array:
        error = jax.vmap(denoise, (None, 0))(limit, noisy) - clean
        return jax.lax.pmean(jnp.mean(error**2), "data")

    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    in_specs = jax.P(), jax.P("data"), jax.P("data")
    loss = jax.shard_map(shard_loss, mesh=mesh, in_specs=in_specs, out_specs=jax.P())

    @jax.jit
    def step(limit: jax.Array, noisy: jax.Array, clean: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = jax.grad(loss)(limit, noisy, clean)
        return limit * jnp.exp(-0.3 * gradient), gradient  # The limit must stay positive.

    rng = np.random.default_rng(0)
    clean = np.cumsum(rng.uniform(-0.2, 0.2, (EXAMPLES, n)), axis=1)
    batch = [
        jax.make_array_from_callback(x.shape, jax.NamedSharding(mesh, jax.P("data")), x.__getitem__)
        for x in (clean + rng.standard_normal(clean.shape), clean)
    ]
    limit, gradients, seconds = np.float64(1.0), [], []
    with jax.set_mesh(mesh):
        for _ in range(steps):
            start = time.perf_counter()
            limit, gradient = step(limit, *batch)
            gradients.append(float(gradient))
            seconds.append(time.perf_counter() - start)
    return {"gradients": gradients, "seconds": float(np.median(seconds))}


def launch(processes: int, n: int, steps: int) -> dict[str, Any]:
    """Runs `train` in that many processes on this machine, and returns what the first one found."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        sys.executable,
        __file__,
        f"--n={n}",
        f"--steps={steps}",
        "--join",
        address,
        str(processes),
    ]
    workers = [
        subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE) for rank in range(processes)
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        raise RuntimeError("A worker failed; its error is above.")
    return json.loads(outputs[0].splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--steps", type=int, default=15)
    parser.add_argument("--join", nargs=3, metavar=("ADDRESS", "PROCESSES", "RANK"))
    options = parser.parse_args()
    if options.join:
        address, processes, rank = options.join
        jax.config.update("jax_enable_x64", True)
        jax.distributed.initialize(
            address, int(processes), int(rank), coordinator_bind_address=address
        )
        print(json.dumps(train(options.n, options.steps)))
        return
    one, two = (launch(processes, options.n, options.steps) for processes in (1, 2))
    difference = np.abs(np.subtract(one["gradients"], two["gradients"])).max()
    print(f"one process: {one['seconds']:.3f} s a step; two: {two['seconds']:.3f} s")
    print(
        f"speed-up {one['seconds'] / two['seconds']:.2f}; the gradients differ by {difference:.1e}"
    )


if __name__ == "__main__":
    main()
