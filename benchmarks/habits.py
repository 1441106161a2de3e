"""What common ways of calling a layer cost, each over the way that suits the library best."""

import argparse
import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.applications import ROUNDS, prepare
from benchmarks.common import isolated, print_table, timed
from benchmarks.peers.layers import OURS
from benchmarks.problems.application_workloads import Application, projection, routes
from jax_dqp import solve_qp

SECONDS_PER_ROUND = 0.3
Times = tuple[float, float]  # Milliseconds with the habit, and without it.


def _in_turns(*timers: Callable[[float], float]) -> Times:
    rounds = [[timer(SECONDS_PER_ROUND) for timer in timers] for _ in range(ROUNDS)]
    return tuple(np.median(rounds, axis=0).tolist())


def _timer(application: Application) -> Callable[[float], float]:
    return prepare(application, OURS)[1]


def float32_routes() -> Times:
    double = routes(0.0)
    single = double._replace(
        fixed={name: np.float32(x) for name, x in double.fixed.items()},
        draw=lambda rng: jax.tree.map(np.float32, double.draw(rng)),
    )
    return _in_turns(_timer(single), _timer(double))


def _spin() -> None:
    while True:
        pass


@contextlib.contextmanager
def _busy_neighbours(count: int) -> Iterator[None]:
    with multiprocessing.get_context("spawn").Pool(count) as pool:
        pool.map(abs, range(count))  # Waits until they have started.
        for _ in range(count):
            pool.apply_async(_spin)
        yield


def default_blas_threads() -> Times:
    timer = _timer(projection(256))

    def with_one_thread(seconds: float) -> float:
        with threadpool_limits(1, "blas"):
            return timer(seconds)

    with _busy_neighbours(2):
        return _in_turns(timer, with_one_thread)


def _compile_milliseconds(as_constants: bool, n: int = 1500) -> float:
    rng = np.random.default_rng(0)
    root, C = rng.standard_normal((2, n, n))
    matrices = jnp.asarray(root @ root.T / n + np.eye(n)), jnp.asarray(C)

    def loss(q: jax.Array, P: jax.Array, C: jax.Array) -> jax.Array:
        return solve_qp(P, q, C=C, d=1.0).z.sum()

    closed = partial(loss, P=matrices[0], C=matrices[1])
    step, arguments = (closed, ()) if as_constants else (loss, matrices)
    gradient = jax.jit(jax.value_and_grad(step))
    return 1e3 * timed(lambda: gradient.lower(jnp.ones(n), *arguments).compile())[0]


def constant_matrices() -> Times:
    """Each in a new process, so that neither reuses the other's trace."""
    return isolated(120, _compile_milliseconds, True), isolated(120, _compile_milliseconds, False)


def scalar_P() -> Times:
    written_out = projection(256)
    return _in_turns(_timer(written_out._replace(fixed={"P": 1.0})), _timer(written_out))


HABITS = {
    "64 shortest paths in float32, over float64": float32_routes,
    "Default BLAS threads beside two busy processes, over one thread": default_blas_threads,
    "Compiling with constant matrices, over arguments": constant_matrices,
    "A scalar P, over the matrix": scalar_P,
}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    times = {name: measure() for name, measure in HABITS.items()}
    rows = [[name, *pair, pair[0] / pair[1]] for name, pair in times.items()]
    print_table(["habit", "with, ms", "without, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
