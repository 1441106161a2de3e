"""A path's answers to a batch, and how much of it the general path did."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jax_dqp import solve_qp
from jax_dqp._general import batch
from tests.problems import count_calls, weights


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
