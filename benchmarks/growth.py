"""Time and memory from a tenth of a large problem's size to the whole, where factors fill in."""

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
    "mass": (fields.mass, 125_000),
    "membrane": (fields.membrane, 160_000),
    "deconvolution": (fields.deconvolution, 62_500),
    "graph": (fields.graph, 200_000),
    "graph with rows": (fields.graph_with_rows, 40_000),
    "plate": (fields.plate, 10_000),
}


class Cost(NamedTuple):
    """Of a value and its gradient in every array."""

    seconds: float  # Of the second call.
    megabytes: float  # By which the process's peak memory has grown, with the problem's own arrays.
    iterations: int  # Of all methods together.
    factorisations: int
    entries: int  # Stored in the matrices.


def _peak_megabytes() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(family: str, n: int) -> Cost:
    w, build = workloads.slope_vectors(2 * n)[0], FAMILIES[family][0]

    def loss(qp: fields.QP) -> jax.Array:
        z = solve_qp(**qp).z
        return w[: len(z)] @ z

    def seconds(qp: fields.QP) -> float:
        arrays = {name: workloads.to_jax(x) for name, x in qp.items()}
        return common.timed(step, jax.block_until_ready(arrays))[0]

    step = jax.jit(jax.grad(loss, allow_int=True))
    seconds(build(200, 0))  # This loads the compiler, whose memory is no part of the job.
    before = _peak_megabytes()
    seconds(build(n, 1))
    qp = build(n, 2)
    took, megabytes = seconds(qp), _peak_megabytes() - before
    methods = diagnostics.explain_path(**qp).methods
    work = sum(x.iterations for x in methods), sum(x.factorisations for x in methods)
    return Cost(took, megabytes, *work, sum(x.nnz for x in qp.values() if sp.issparse(x)))


def _row(family: str, n: int) -> list[Any]:
    cost = common.isolated(600.0, measure, family, n)
    if isinstance(cost, str):
        raise SystemExit(f"{family} did not finish at {n}: {cost}")
    per_entry = 1e9 * cost.seconds / cost.iterations, 1e6 * cost.megabytes
    return [family, f"{n:,}", *cost[:-1], *(x / cost.entries for x in per_entry)]


def main() -> None:
    shrink = 1 if common.parser(__doc__).parse_args().full else 10
    cases = [(name, n // shrink // part) for name, (_, n) in FAMILIES.items() for part in (10, 1)]
    header = ["family", "variables", "s", "MB", "iterations", "factorisations"]
    header += ["ns per entry and iteration", "bytes per entry"]
    common.print_table(header, [_row(*case) for case in tqdm(cases)])


if __name__ == "__main__":
    main()
