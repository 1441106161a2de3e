"""Many calls in a row on batches whose LAPACK calls jaxlib would split over its threads."""

import os
import sys

import jax
import jax.numpy as jnp

from jax_dqp import solve_qp

CALLS = 40


def problems(count, n):
    X = jax.random.normal(jax.random.key(0), (count, n, n))
    return X @ X.mT / n + jnp.eye(n), X[:, 0]


def layer(P, q, solver):
    return jax.vmap(lambda P, q: solve_qp(P, q, lb=-1.0, ub=1.0, solver=solver))(P, q)


def two_layers_and_a_users_factor(P, q, solver):
    first, second = layer(P, q, solver), layer(2 * P, -q, solver)
    return jnp.sum(first.z * second.z) + jnp.linalg.cholesky(P).sum()


def main(solver):
    runs = [(layer, problems(32, 64)), (layer, problems(1024, 10))] * (solver == "auto")
    for function, arguments in [
        *runs,
        (jax.grad(two_layers_and_a_users_factor, 1), problems(16, 48)),
    ]:
        step = jax.jit(function, static_argnums=2)
        for _ in range(CALLS):
            found = jax.block_until_ready(step(*arguments, solver))
        assert all(jnp.isfinite(x).all() for x in jax.tree.leaves(found))
    print("finished")


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # With more cores, XLA has threads to spare.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    main(sys.argv[1])
