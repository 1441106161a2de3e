"""Forward time, backward time and duality gap against size, on the paper's problem families."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks import common
from benchmarks.peers.layers import LAYERS, OURS, can_run, installed_layers
from benchmarks.problems import workloads

DENSE_PEER_LIMIT = 2100
QUICK_LIMIT = 450
PAPER = "paper's dQP (other hardware and solver)"


class Figures(NamedTuple):
    forward_ms: float
    backward_ms: float
    gap: float


class Family(NamedTuple):
    build: Callable[[int], workloads.Workload]
    sizes: tuple[int, ...]
    # From the paper's appendix: an Apple M2, with Gurobi, or with DAQP for dense problems.
    paper: dict[int, tuple[float, float, float]]


FAMILIES = {
    "simplex": Family(
        workloads.simplex,
        (10, 100, 1000, 10**4, 10**5, 10**6),
        {
            100: (1.65, 0.28, 8.88e-10),
            1000: (4.37, 0.69, 1.47e-9),
            10**4: (42.21, 6.21, 9.55e-10),
            10**5: (423.91, 53.45, 6.67e-10),
        },
    ),
    "chain": Family(
        workloads.chain,
        (200, 1000, 10**4, 10**5, 10**6),
        {
            200: (5.66, 0.49, 2.73e-7),
            1000: (24.41, 1.74, 3.79e-6),
            10**4: (209.79, 14.69, 4.29e-5),
            10**5: (2263.54, 172.8, 2.81e-4),
        },
    ),
    "sparse": Family(
        workloads.random_sparse,
        (100, 450, 1000, 2100, 4600),
        {
            100: (2.57, 1.79, 4.46e-8),
            450: (5.53, 4.73, 1.34e-7),
            1000: (11.07, 9.7, 6.89e-7),
            2100: (60.68, 24.03, 1.34e-6),
            4600: (2446.7, 309.1, 3.16e-6),
        },
    ),
    "dense": Family(
        workloads.random_dense,
        (20, 100, 450, 1000, 2100),
        {
            20: (0.2, 0.14, 1.59e-11),
            100: (1.31, 0.48, 1.2e-8),
            450: (131.35, 11.22, 2.35e-6),
            1000: (1115.62, 56.9, 4.08e-5),
            2100: (10065.77, 313.9, 5.26e-4),
        },
    ),
}


def measure(family: str, n: int, name: str) -> Figures | str:
    """Medians of up to five problems, after one that pays for compilation."""
    workload = FAMILIES[family].build(n)
    if not can_run(name, workload, DENSE_PEER_LIMIT):
        return "too large"
    layer, runs = LAYERS[name].build(workload), []
    while len(runs) < 2 or (len(runs) < 6 and np.sum(runs[1:], axis=0)[:2].sum() < 1000):
        q = workload.draw_q()
        forward, (state, point) = common.timed(layer.forward, layer.convert(q))
        backward, _ = common.timed(layer.backward, state)
        runs.append(
            (1e3 * forward, 1e3 * backward, workloads.point_residuals(workload, q, point)[2])
        )
    return Figures(*np.median(runs[1:], axis=0).tolist())


def run_family(family: str, sizes: list[int], names: list[str], time_limit: float) -> dict:
    """For each layer, its figures by size, up to and including its first failure."""
    results: dict[str, dict[int, Figures | str]] = {name: {} for name in names}
    for name in tqdm(names, family, leave=False):
        for n in sizes:
            results[name][n] = common.isolated(time_limit, measure, family, n, name)
            if isinstance(results[name][n], str):
                break
    paper = FAMILIES[family].paper
    return {**results, PAPER: {n: Figures(*paper[n]) for n in sizes if n in paper}}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "families", nargs="*", help=f"some of {', '.join(FAMILIES)}; all by default"
    )
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each figure")
    options = parser.parse_args()
    families, names = (
        options.families or list(FAMILIES),
        [OURS] if options.no_peers else installed_layers(),
    )
    if unknown := set(families) - set(FAMILIES):
        parser.error(f"unknown families: {', '.join(unknown)}")

    figure = Figure(figsize=(4 * max(len(families), 2), 9), layout="constrained")
    panels = figure.subplots(3, len(families), sharex="col", squeeze=False)
    for family, column in zip(families, panels.T, strict=True):
        sizes = [n for n in FAMILIES[family].sizes if options.full or n <= QUICK_LIMIT]
        results = run_family(family, sizes, names, options.time_limit)
        rows = [
            [n, name, *((found[n], None, None) if isinstance(found[n], str) else found[n])]
            for n in sizes
            for name, found in results.items()
            if n in found
        ]
        common.print_table([f"{family}, n", "layer", "forward, ms", "backward, ms", "gap"], rows)
        for name, found in results.items():
            table = np.array([(n, *x) for n, x in found.items() if not isinstance(x, str)]).reshape(
                -1, 4
            )
            for axes, values in zip(column, table.T[1:], strict=True):
                axes.loglog(
                    table[:, 0],
                    np.maximum(values, 1e-17),
                    "kx:" if name == PAPER else "o-",
                    label=name,
                )
        column[0].set_title(family)
        column[-1].set_xlabel("variables")
    for axes, label in zip(
        panels[:, 0], ("forward, ms", "backward, ms", "duality gap"), strict=True
    ):
        axes.set_ylabel(label)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save_plot(figure, options.out, "scaling")


if __name__ == "__main__":
    main()
