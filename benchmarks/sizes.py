"""Time against size, for w·z and its gradients on a batch of dense problems, beside the peers."""

import importlib.util
import itertools

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks import common
from benchmarks.applications import prepare
from benchmarks.peers.application_layers import COLOURS, DEVICE
from benchmarks.peers.layers import OURS
from benchmarks.problems.application_workloads import filters

COUNT, SIZES, ROUNDS = 32, (4, 8, 16, 32, 64, 128, 256), 3
LABELS = {OURS: 'jax-dqp, "auto"', DEVICE: 'jax-dqp, "device"'}


def main() -> None:
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    layers = [OURS, DEVICE, *filter(importlib.util.find_spec, ["elastiqp", "qpax"])]
    sizes = SIZES if options.full else SIZES[:3]
    times = np.zeros((len(sizes), len(layers), ROUNDS))
    for row, n in enumerate(tqdm(sizes)):
        timers = [prepare(filters(COUNT, n, m=2 * n), layer)[1] for layer in layers]
        for turn, (column, timer) in itertools.product(range(ROUNDS), enumerate(timers)):
            times[row, column, turn] = timer(0.1)
    times = np.median(times, axis=2)
    rows = [[n, *row] for n, row in zip(sizes, times.tolist(), strict=True)]
    common.print_table(["variables", *(f"{layer}, ms" for layer in layers)], rows)

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for layer, column in zip(layers, times.T, strict=True):
        axes.loglog(sizes, column, "o-", color=COLOURS[layer], label=LABELS.get(layer, layer))
    axes.set(xlabel="variables, with twice as many rows", ylabel="value and gradients, ms")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.set_title(f"{COUNT} dense problems")
    axes.legend()
    common.save_plot(figure, options.out, "sizes")


if __name__ == "__main__":
    main()
