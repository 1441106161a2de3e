"""Value plus gradient over the bare solver's time, for jax-dqp and the installed peers."""

import argparse
import itertools
import resource
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from tqdm import tqdm

from benchmarks.common import isolated, print_table, timed
from benchmarks.peers.layers import LAYERS, OURS, bare_solver, can_run, installed_layers
from benchmarks.problems import workloads
from benchmarks.problems.workloads import Workload, slope_vectors, to_jax
from jax_dqp import solve_qp

TIME_LIMIT = 60.0  # For all the calls behind one figure.
UNRELATED = np.inf  # As a drift: each q is drawn afresh.
AGREEMENT = 1e-3  # In w·z, relative to |z|. The bare solver is only accurate to its tolerance.


class Case(NamedTuple):
    name: str
    build: Callable[[], Workload]
    drift: float | None = None  # With a warm start: each step of q, relative to its spread.
    moving: bool = False  # Our matrices' values change at every call.


SIMPLEX, CHAIN = partial(workloads.simplex, 100_000), partial(workloads.chain, 100_000)
CASES = [
    Case("simplex 1e4", partial(workloads.simplex, 10_000)),
    Case("simplex 1e5", SIMPLEX),
    Case("chain 1e4", partial(workloads.chain, 10_000)),
    Case("chain 1e5", CHAIN),
    Case("simplex 1e5, warm", SIMPLEX, drift=1e-3),
    Case("chain 1e5, warm", CHAIN, drift=1e-3),
    Case("layer 10 x 256", partial(workloads.layer, 10, 256)),
    Case("layer 50 x 128", partial(workloads.layer, 50, 128)),
    Case("layer 10 x 256, own matrices", partial(workloads.layer, 10, 256, True)),
    Case("layer 50 x 128, own matrices", partial(workloads.layer, 50, 128, True)),
    Case("dense 20", partial(workloads.random_dense, 20)),
    Case("dense 100", partial(workloads.random_dense, 100)),
    Case("dense 450", partial(workloads.random_dense, 450)),
]
TRAINING = (
    "simplex 1e5",
    "chain 1e5",
    "layer 10 x 256",
    "layer 10 x 256, own matrices",
    "dense 100",
)


class Measurement(NamedTuple):
    ratio: float
    seconds: float
    error: float
    gradient: np.ndarray  # At the first timed q, which is the same for every layer.


def _costs(workload: Workload, drift: float | None) -> Iterator[np.ndarray]:
    """A q that no earlier call had: a fresh one, or a step of a random walk."""
    rng, q = np.random.default_rng(1), workload.draw_q()
    walks = drift not in (None, UNRELATED)
    while True:
        yield q
        q = q + drift * q.std() * rng.standard_normal(q.shape) if walks else workload.draw_q()


def _rescaled(matrix: Any, factor: Any) -> Any:
    if isinstance(matrix, BCOO):
        return BCOO((matrix.data * factor, matrix.indices), shape=matrix.shape)
    return matrix * factor


def _training_step(workload: Workload, warm: bool, moving: bool) -> Callable[[Any], Any]:
    """Our step, carrying the solution from call to call, with matrices that may move."""
    fixed = list(map(to_jax, workload[:5]))
    w, count = slope_vectors(workload.P.shape[-1])[0], itertools.count(1)
    axes = (0, 0, None, 0 if workload.own_matrices else None)

    def solve(q: jax.Array, previous: Any, factor: Any, fixed: list[Any]) -> Any:
        # Scaling rows together with their limits changes every value, but not the answer.
        data = [_rescaled(x, factor) if moving else x for x in (fixed[0], q, *fixed[1:])]
        return solve_qp(*data, warm_start=previous)

    def loss(q: jax.Array, previous: Any, factor: Any) -> Any:
        solution = (solve if q.ndim == 1 else jax.vmap(solve, axes))(q, previous, factor, fixed)
        return (solution.z @ w).sum(), solution

    compiled, previous = jax.jit(jax.value_and_grad(loss, has_aux=True)), None

    def step(q: jax.Array) -> Any:
        nonlocal previous
        (value, solution), gradient = compiled(q, previous, 1 + 1e-4 * next(count))
        previous = solution if warm else None
        return value, gradient

    return step


def measure(case: Case, name: str, seconds: float) -> Measurement | None:
    """Alternates the layer with the bare solver for about `seconds`, and at least five times."""
    workload = case.build()
    if not can_run(name, workload, dense_limit=0):
        return None
    layer = LAYERS[name].build(workload)
    step, costs = layer.step, _costs(workload, case.drift)
    if name == OURS and (case.drift is not None or case.moving):
        step = _training_step(workload, case.drift is not None, case.moving)
    for q in itertools.islice(costs, 2):
        jax.block_until_ready(step(layer.convert(q)))

    times, errors, gradients = [], [], []
    w = slope_vectors(workload.P.shape[-1])[0]
    while len(times) < 5 or np.sum(times) < seconds:
        q = next(costs)
        bare, expected = timed(bare_solver, workload, q)
        own, (value, gradient) = timed(step, jax.block_until_ready(layer.convert(q)))
        times.append((own, bare))
        errors.append(abs(float(value) - (expected @ w).sum()) / np.linalg.norm(expected))
        gradients = gradients or [np.asarray(gradient)]
    own, bare = np.array(times).T
    return Measurement(float(np.median(own / bare)), float(np.median(own)), max(errors), *gradients)


def _ratio_cell(result: Any, reference: Any) -> Any:
    if not isinstance(result, Measurement):
        return result
    marks = "" if result.error <= AGREEMENT else " (w·z differs)"
    if isinstance(reference, Measurement):
        distance = np.linalg.norm(result.gradient - reference.gradient)
        if not distance <= 0.01 * np.linalg.norm(reference.gradient) + 1e-6:
            marks += "*"
    return f"{result.ratio:.3g}{marks}"


def compare(cases: list[Case], names: list[str], seconds: float) -> bool:
    """Prints the table, and returns whether our answers agreed with the bare solver's."""
    rows, agreed = [], True
    for case in tqdm(cases, leave=False):
        results = [isolated(TIME_LIMIT, measure, case, name, seconds) for name in names]
        own = results[0]
        agreed &= isinstance(own, Measurement) and own.error <= AGREEMENT
        milliseconds = 1e3 * own.seconds if isinstance(own, Measurement) else None
        cells = [_ratio_cell(result, own) for result in results]
        rows.append([case.name, milliseconds, *cells])
    print_table(["workload", f"{OURS}, ms", *names], rows)
    print("*: the gradient is more than 1% away from ours.\n")
    return agreed


def training(cases: list[Case], seconds: float) -> None:
    """Our ratios for larger steps, and when the matrices' values change at every call."""
    drifts = {"cold": None, "0.1%": 1e-3, "1%": 1e-2, "10%": 0.1, "useless start": UNRELATED}
    rows = []
    for case, moving in tqdm(list(itertools.product(cases, (False, True))), leave=False):
        variants = [case._replace(drift=drift, moving=moving) for drift in drifts.values()]
        results = [isolated(TIME_LIMIT, measure, variant, OURS, seconds) for variant in variants]
        cells = [_ratio_cell(result, None) for result in results]
        rows.append([case.name, "moving" if moving else "fixed", *cells])
    print_table(["workload", "matrices", *drifts], rows)


def measure_size(family: Callable[[int], Workload], n: int) -> list[float]:
    """Seconds of a step, our own seconds outside the solver, and peak memory in GB."""
    from jax_dqp._general.solvers import handoff

    run_solver, inside = handoff.run_solver, []

    def watched(*arguments: Any) -> Any:
        seconds, reply = timed(run_solver, *arguments)
        inside.append(seconds)
        return reply

    handoff.run_solver = watched
    workload = family(n)
    layer, times = LAYERS[OURS].build(workload), []
    for _ in range(4):
        inside.clear()
        total = timed(layer.step, layer.convert(workload.draw_q()))[0]
        times.append((total, total - sum(inside)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return [*np.median(times[1:], axis=0).tolist(), peak]


def sizes() -> None:
    rows = []
    for family, n in itertools.product((workloads.simplex, workloads.chain), (10**4, 10**5, 10**6)):
        result = isolated(10 * TIME_LIMIT, measure_size, family, n)
        rows.append([family.__name__, n, *([result] * 3 if isinstance(result, str) else result)])
    print_table(["workload", "n", "step, s", "outside the solver, s", "peak memory, GB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", default="peers", choices=["peers", "training", "sizes"])
    parser.add_argument("--only", default="", help="run the workloads whose names contain this")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--seconds", type=float, default=3.0, help="time spent on each figure")
    options = parser.parse_args()
    cases = [case for case in CASES if options.only in case.name]
    if options.table == "sizes":
        sizes()
    elif options.table == "training":
        training([case for case in cases if case.name in TRAINING], options.seconds)
    elif not compare(cases, [OURS] if options.no_peers else installed_layers(), options.seconds):
        raise SystemExit(f"{OURS} failed, or disagreed with the bare solver.")


if __name__ == "__main__":
    main()
