"""Time and memory from a tenth of a large problem's size to the whole, where factors fill in.

At the smaller size, the default is also compared with the quickest of three named solvers.
"""

import resource
import sys
from typing import Any, NamedTuple

import jax
import scipy.sparse as sp
from tqdm import tqdm

from benchmarks import common
from benchmarks.problems import fields, workloads
from jax_dqp import diagnostics, solve_qp

# Each family, with its number of variables in the full setting. The quick one has a tenth of that.
FAMILIES = {
    "obstacle": (fields.obstacle, 1_000_000),
    "mass": (fields.mass, 250_000),
    "membrane": (fields.membrane, 250_000),
    "deconvolution": (fields.deconvolution, 160_000),
    "graph": (fields.graph, 1_000_000),
    "graph with rows": (fields.graph_with_rows, 100_000),
    "plate": (fields.plate, 40_000),
}
NAMED = ("piqp", "clarabel", "osqp")
PATIENCE = 10  # A named solver is stopped after so many times the default's time.


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # By which the process's peak memory has grown, with the problem's own arrays.


def _peak_megabytes() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(family: str, n: int, solver: str = "auto") -> Cost:
    """Of a value and its gradient in every array, on the second call."""
    w, build = workloads.slope_vectors(2 * n)[0], FAMILIES[family][0]

    def loss(qp: fields.QP) -> jax.Array:
        z = solve_qp(**qp, solver=solver).z
        return w[: len(z)] @ z

    def seconds(n: int, seed: int) -> float:
        qp = {name: workloads.to_jax(x) for name, x in build(n, seed).items()}
        return common.timed(step, jax.block_until_ready(qp))[0]

    step = jax.jit(jax.grad(loss, allow_int=True))
    seconds(200, 0)  # This loads the compiler and the solvers, whose memory is no part of the job.
    before = _peak_megabytes()
    return Cost([seconds(n, seed) for seed in (1, 2)][1], _peak_megabytes() - before)


def count(family: str, n: int) -> tuple[int, int, int]:
    """The stored entries, the iterations of all methods together, and their factorisations."""
    qp = FAMILIES[family][0](n, 2)
    methods = diagnostics.explain_path(**qp).methods
    entries = sum(x.nnz for x in qp.values() if sp.issparse(x))
    return entries, sum(x.iterations for x in methods), sum(x.factorisations for x in methods)


def _row(family: str, n: int, compared: bool) -> list[Any]:
    own, work = (common.isolated(600.0, function, family, n) for function in (measure, count))
    if isinstance(own, str):
        raise SystemExit(f"The default did not finish {family} at {n}: {own}")
    lead = None
    if compared:
        limit = 2 * PATIENCE * own.seconds + 3
        named = [common.isolated(limit, measure, family, n, name) for name in NAMED]
        times = [cost.seconds for cost in named if not isinstance(cost, str)]
        lead = min(times) / own.seconds if times else f"over {PATIENCE}"
    entries, iterations, factorisations = work
    per_entry = [1e9 * own.seconds / entries / iterations, 1e6 * own.megabytes / entries]
    return [family, f"{n:,}", *own, iterations, factorisations, *per_entry, lead]


def main() -> None:
    shrink = 1 if common.parser(__doc__).parse_args().full else 10
    cases = [
        (family, n // shrink // part, part == 10)
        for family, (_, n) in FAMILIES.items()
        for part in (10, 1)
    ]
    header = ["family", "variables", "s", "MB", "iterations", "factorisations"]
    header += ["ns per entry and iteration", "bytes per entry", "lead over named solvers"]
    common.print_table(header, [_row(*case) for case in tqdm(cases)])


if __name__ == "__main__":
    main()
