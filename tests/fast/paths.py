"""A path's answers to a batch, and how much of it the general path did."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jax_dqp import solve_qp
from jax_dqp._general import batch
from tests.problems import count_calls, weights

FAST = ["auto", "device"]  # The fast path's two proposers.


def run_as_users_do(module, *arguments, seconds=240):
    """A module in a process with XLA's default flags, one device and float32. Gives its output."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_ENABLE"))}
    command = [sys.executable, "-m", module, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def answers(sparse=False, **options):
    """From a stack to its solutions, and to the gradients of w·z in every argument."""

    def loss(problem):
        if sparse:
            problem = problem | {x: BCOO.fromdense(problem[x], nse=problem[x].size) for x in "PAC"}
        solution = solve_qp(**problem, **options, throw=False)
        z = jnp.where(solution.ok, solution.z, 0)
        return z @ weights(len(z)).astype(z.dtype), solution

    return jax.jit(jax.vmap(lambda problem: jax.grad(loss, has_aux=True)(problem)[::-1]))


def count_fallbacks(monkeypatch):
    """A function that gives how many examples the general path has solved, and differentiated."""
    solves = count_calls(monkeypatch, batch, "solve")
    inverses = count_calls(monkeypatch, batch, "apply_inverse")
    return lambda: (
        sum(int(np.prod(call[2])) for call in solves),
        sum(int(call[0].usable.sum()) for call in inverses),
    )
