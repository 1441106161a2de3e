"""What a hard kind of small problem costs, over a clean one of its size: w·z and its gradients."""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from benchmarks.common import print_table, timed
from benchmarks.problems import kinds
from jax_dqp import solve_qp

Case = tuple[Callable[[Any], Any], Callable[[int, int], Any]]  # A solve, and a stack from a seed.


def _solve(sparse: bool = False, **options: Any) -> Callable[[Any], Any]:
    def solve(problem: Any) -> Any:
        for name in "PAC" if sparse else "":
            shape = problem[name].shape
            entries = np.indices(shape).reshape(2, -1).T
            problem = problem | {name: BCOO((problem[name].ravel(), entries), shape=shape)}
        return solve_qp(**problem, **options, throw=False)

    return solve


def _of(kind: Callable) -> Callable[[int, int], Any]:
    return lambda count, seed: kinds.stack_of(kind, count, float, seed)


def _one_infeasible(count: int, seed: int) -> Any:
    good, bad = _of(kinds.clean)(count, seed), _of(kinds.infeasible)(1, seed)
    return {name: np.concatenate([good[name][1:], bad[name]]) for name in good}


def _simplex(**limits: float) -> Case:
    def draw(count: int, seed: int) -> Any:
        return {"q": 3 * np.random.default_rng(seed).standard_normal((count, 10))}

    return _solve(P=np.eye(10), A=np.ones((1, 10)), b=1.0, lb=0.0, **limits), draw


def comparisons() -> dict[str, tuple[Case, Case]]:
    """Each hard case, with its clean one."""
    plain = _solve()
    clean = plain, _of(kinds.clean)
    hard = {
        kind.__name__.replace("_", " "): (plain, _of(kind))
        for kind in kinds.KINDS
        if kind not in (kinds.clean, kinds.infeasible)
    }
    hard["BCOO"] = _solve(sparse=True), clean[1]
    hard["smoothing and elastic"] = _solve(smoothing=0.05, elastic=10.0), clean[1]
    hard["one infeasible member"] = plain, _one_infeasible
    pairs = {name: (case, clean) for name, case in hard.items()}
    return pairs | {"simplex with ub=1": (_simplex(ub=1.0), _simplex())}


@partial(jax.jit, static_argnums=0)
def _step(solve: Callable[[Any], Any], problems: Any) -> Any:
    def loss(problems: Any) -> jax.Array:
        solution = jax.vmap(solve)(problems)
        return jnp.sum(jnp.where(solution.ok[:, None], jnp.sin(solution.z), 0))

    return jax.value_and_grad(loss)(problems)


def ratio(cases: tuple[Case, Case], count: int, calls: int) -> float:
    """The median over calls that alternate, each with new arrays."""
    inputs = [[jax.device_put(draw(count, seed)) for _, draw in cases] for seed in range(calls + 1)]
    times = np.zeros((calls + 1, 2))
    for call, side in itertools.product(range(calls + 1), range(2)):
        times[call, side] = timed(_step, cases[side][0], inputs[call][side])[0]
    return float(np.median(times[1:, 0] / times[1:, 1]))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [[name, ratio(x, 1, 60), ratio(x, 256, 7)] for name, x in comparisons().items()]
    print_table(["kind", "one problem", "256 problems"], rows)


if __name__ == "__main__":
    main()
