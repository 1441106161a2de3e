"""Solves and differentiates the Maros-Meszaros problems, as BCOO under jit."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks import common
from benchmarks.peers.layers import LAYERS, OURS, can_run, installed_layers
from benchmarks.problems import workloads
from jax_dqp import Status, solve_qp

QUICK_BYTES = 12_000  # The quick setting takes the files below this size.
DENSE_PEER_LIMIT = 1000


class Run(NamedTuple):
    status: str
    n: int = 0
    residuals: tuple[float, ...] = (np.inf,) * 3
    forward: float = np.nan
    backward: float = np.nan
    slope: float = np.nan
    degenerate: bool = False

    def within(self, tolerance: float) -> bool:
        return bool(np.isfinite(self.slope) and np.max(self.residuals) < tolerance)

    def slope_is(self, reference: float) -> bool:
        return abs(self.slope - reference) <= 0.01 * abs(reference)


def run_ours(path: Path) -> Run:
    """Compilation is not timed. Everything else is, including the analysis of the matrices."""
    workload = workloads.maros_meszaros(path)
    q = workload.draw_q()
    w, u = workloads.slope_vectors(len(q))

    def forward(q: jax.Array, P: Any, *constraints: Any) -> Any:
        def loss(q: jax.Array) -> Any:
            solution = solve_qp(P, q, *constraints, throw=False)
            return w @ solution.z, solution

        return jax.vjp(loss, q, has_aux=True)[1:]

    data = [workloads.to_jax(array) for array in (q, *workload[:5])]
    forward_time, (pullback, found) = common.timed(jax.jit(forward).lower(*data).compile(), *data)
    backward = jax.jit(lambda pullback: pullback(1.0)[0]).lower(pullback).compile()
    backward_time, gradient = common.timed(backward, pullback)
    residuals = workloads.residuals(workload, q, *map(np.asarray, (found.z, found.lam, found.mu)))
    status, slope = Status(int(found.status)).name, float(gradient @ u)
    return Run(
        status, len(q), residuals, forward_time, backward_time, slope, bool(found.degenerate)
    )


def run_peer(path: Path, name: str) -> Run:
    """The second call is timed, because the first one may compile."""
    workload = workloads.maros_meszaros(path)
    if not can_run(name, workload, DENSE_PEER_LIMIT):
        return Run("too large")
    q, layer = workload.draw_q(), LAYERS[name].build(workload)
    for _ in range(2):
        forward_time, (state, point) = common.timed(layer.forward, layer.convert(q))
        backward_time, gradient = common.timed(layer.backward, state)
    residuals = workloads.point_residuals(workload, q, point)
    slope = float(np.ravel(gradient) @ workloads.slope_vectors(len(q))[1])
    return Run("returned", len(q), residuals, forward_time, backward_time, slope)


def print_problems(runs: dict[str, Run], slopes: dict[str, float]) -> None:
    header = ["problem", "n", "status", "degenerate", "primal", "dual", "gap"]
    rows = [
        [
            *(name, run.n, run.status, "yes" * run.degenerate, *run.residuals),
            *(1e3 * run.forward, 1e3 * run.backward),
            ("right" if run.slope_is(slopes[name]) else "WRONG") if name in slopes else "",
        ]
        for name, run in runs.items()
    ]
    common.print_table([*header, "forward, ms", "backward, ms", "slope"], rows)


def print_summary(results: dict[str, dict[str, Run]], slopes: dict[str, float]) -> None:
    rows = []
    for name, runs in results.items():
        solved = [run for run in runs.values() if run.within(1.0)]
        known = [problem for problem in runs if problem in slopes]
        right = sum(runs[problem].slope_is(slopes[problem]) for problem in known)
        figures = [(1e3 * run.forward, 1e3 * run.backward, run.residuals[2]) for run in solved]
        medians = np.median(figures, axis=0).tolist() if solved else [None] * 3
        accurate = sum(run.within(1e-6) for run in solved)
        rows.append(
            [name, f"{len(solved)} / {len(runs)}", accurate, f"{right} / {len(known)}", *medians]
        )
    medians = ["median forward, ms", "median backward, ms", "median gap"]
    common.print_table(["layer", "solved", "under 1e-6", "slopes right", *medians], rows)
    print(
        "The paper, on other hardware and with the best solver picked for each problem: 129 of 129 "
        "solved,\nwith means of 471 ms forward, 996 ms backward and a gap of 7.39e-06."
    )


def plot(results: dict[str, dict[str, Run]], folder: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, runs in results.items():
        solved = [run for run in runs.values() if run.within(1.0)]
        times = [run.forward + run.backward for run in solved]
        gaps = [max(run.residuals[2], 1e-17) for run in solved]
        areas = [6 * np.log2(2 * run.n) for run in solved]
        axes.scatter(times, gaps, areas, alpha=0.6, label=f"{name}: {len(solved)} of {len(runs)}")
    axes.set(xscale="log", yscale="log", xlabel="forward + backward, s", ylabel="duality gap")
    axes.set_title("Maros-Meszaros problems solved; a larger dot has more variables")
    axes.legend()
    common.save_plot(figure, folder, "maros_meszaros")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("problems", nargs="*", help="names to run in place of a setting")
    parser.add_argument(
        "--peers", nargs="*", help="these peers too; all installed if none is named"
    )
    parser.add_argument("--time-limit", type=float, default=800.0, help="seconds for each problem")
    options = parser.parse_args()
    folder = common.require_data("maros_meszaros")
    paths = [folder / f"{name}.mat" for name in options.problems] or [
        path
        for path in sorted(folder.glob("*.mat"))
        if options.full or path.stat().st_size < QUICK_BYTES
    ]
    references = folder / "slopes.json"
    slopes = json.loads(references.read_text()) if references.exists() else {}
    names = [OURS] if options.peers is None else [OURS, *(options.peers or installed_layers()[1:])]

    results: dict[str, dict[str, Run]] = {name: {} for name in names}
    for path in (progress := tqdm(paths)):
        for name in names:
            progress.set_postfix_str(f"{path.stem}, {name}")
            call = (run_ours, path) if name == OURS else (run_peer, path, name)
            run = common.isolated(options.time_limit, *call)
            results[name][path.stem] = Run(run) if isinstance(run, str) else run
    print_problems(results[OURS], slopes)
    print_summary(results, slopes)
    plot(results, options.out)


if __name__ == "__main__":
    main()
