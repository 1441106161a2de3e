"""The default choice of solver and factorisation beside the named ones, where factors fill."""

from typing import Any

import jax
from tqdm import tqdm

from benchmarks import common
from benchmarks.problems import workloads
from jax_dqp import solve_qp

FAMILIES = {
    "random sparse": (workloads.random_sparse, (450, 1000, 2100, 4600)),
    "3-D grid": (workloads.grid_laplacian, (12**3, 16**3, 22**3, 30**3)),
}
NAMED = ("piqp", "clarabel", "osqp")
PATIENCE = 3  # A named solver is stopped after so many times the default's time.


def measure(family: str, n: int, solver: str) -> float:
    """Seconds for a value and gradient, on the second call."""
    workload = FAMILIES[family][0](n)
    P, *constraints = map(workloads.to_jax, workload[:5])
    w = workloads.slope_vectors(n)[0]
    step = jax.jit(jax.grad(lambda q: w @ solve_qp(P, q, *constraints, solver=solver).z))
    return [common.timed(step, workload.draw_q())[0] for _ in range(2)][1]


def _row(family: str, n: int) -> list[Any]:
    own = common.isolated(600.0, measure, family, n, "auto")
    if isinstance(own, str):
        raise SystemExit(f"The default did not finish {family} at {n}: {own}")
    named = [common.isolated(2 * PATIENCE * own + 3, measure, family, n, name) for name in NAMED]
    best = min((seconds for seconds in named if not isinstance(seconds, str)), default=None)
    return [family, n, own, *named, best and own / best]


def main() -> None:
    full = common.parser(__doc__).parse_args().full
    cases = [(name, n) for name, (_, sizes) in FAMILIES.items() for n in sizes[: 3 + full]]
    times = [f"{name}, s" for name in ("auto", *NAMED)]
    common.print_table(["family", "n", *times, "over the best"], [_row(*x) for x in tqdm(cases)])


if __name__ == "__main__":
    main()
