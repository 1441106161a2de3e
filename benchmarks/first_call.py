"""Seconds until a new shape gives its first answer, each in a process of its own."""

import argparse
import itertools
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.common import isolated, print_table, timed
from jax_dqp import solve_qp

STEPS = 30
PATHS = {"default": {}, "general": {"linear_solver": "lapack"}}


def seconds(case: str, options: dict[str, Any]) -> float:
    P, q, C = jnp.eye(4), jnp.arange(4.0) - 2, jnp.ones((2, 4))

    def layer(q: jax.Array) -> jax.Array:
        return solve_qp(P, q, C=C, d=1.0, **options).z

    def unrolled(q: jax.Array) -> jax.Array:
        for _ in range(STEPS):
            q = q + layer(q) / 10
        return q.sum()

    def scanned(q: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda q, _: (q + layer(q) / 10, None), q, length=STEPS)[0].sum()

    calls = {
        "eager solve": layer,
        "eager gradient": jax.grad(lambda q: layer(q).sum()),
        "jitted gradient": jax.jit(jax.grad(lambda q: layer(q).sum())),
        "unrolled": jax.jit(jax.grad(unrolled)),
        "scan": jax.jit(jax.grad(scanned)),
    }
    return timed(calls[case], jax.block_until_ready(q))[0]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    cases = ["eager solve", "eager gradient", "jitted gradient", "unrolled", "scan"]
    found = [isolated(60, seconds, *x) for x in itertools.product(cases, PATHS.values())]
    rows = [[case, *found[i * len(PATHS) : (i + 1) * len(PATHS)]] for i, case in enumerate(cases)]
    print_table(["call", *PATHS], rows)


if __name__ == "__main__":
    main()
