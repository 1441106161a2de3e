"""Times w·z and its gradients in float32, with new arrays that are on the device before each call.

The memory is that of the compiled program on the device: its arguments, results and temporaries.
"""

import importlib.util
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.common.timing import isolated, timed
from benchmarks.peers.application_layers import DEVICE, LAYERS, agrees, step_of
from benchmarks.peers.layers import OURS
from benchmarks.problems.application_workloads import filters, portfolio

HEADER = ["workload", "ms", "first call, s", "peak MB", "z beside auto's"]
NAMES = {OURS: "auto", DEVICE: "device", "qpax": "qpax"}
WORKLOADS = {
    **{f"{count:,} filters": partial(filters, count) for count in (1, 256, 4096, 65_536)},
    "256 portfolios": partial(portfolio, 256),
}
# Calls go on for this many seconds, with the time to draw their arrays, and there are at least two.
SECONDS, LEAST_CALLS = 1.0, 2


class Timing(NamedTuple):
    milliseconds: float
    first_call: float
    megabytes: float
    z: np.ndarray


def measure(workload: str, layer: str) -> Timing:
    application, rng = WORKLOADS[workload](), np.random.default_rng(0)

    def draw() -> Any:
        return jax.block_until_ready(jax.device_put(application.draw(rng)))

    with jax.enable_x64(False):
        arrays, start = draw(), time.perf_counter()
        step = step_of(application, LAYERS[layer]({})).lower(arrays).compile()
        z = np.asarray(step(arrays)[0][1])
        first_call, seconds = time.perf_counter() - start, []
        while len(seconds) < LEAST_CALLS or time.perf_counter() < start + first_call + SECONDS:
            seconds.append(timed(step, draw())[0])
    memory = step.memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return Timing(1e3 * float(np.median(seconds)), first_call, total / 1e6, z)


_measured = cache(measure)


def row(workload: str, layer: str) -> list[Any]:
    """A peer's trouble is shown, and is no failure of ours."""
    if (
        layer == "qpax" and jax.default_backend() == "cpu"
    ):  # It can meet a deadlock in jaxlib there.
        found = isolated(120, measure, workload, layer)
        if isinstance(found, str):
            return [None, None, None, found]
    else:
        found = _measured(workload, layer)
    same = agrees(WORKLOADS[workload](), found.z, _measured(workload, OURS).z)
    assert same or layer == "qpax", "z is not finite, or differs from that of auto"
    return [*found[:3], "same" if same else "differs"]


def rows(full: bool) -> dict[str, Callable[[], list[Any]]]:
    layers = [x for x in NAMES if x != "qpax" or (full and importlib.util.find_spec(x))]
    return {
        f"{workload}, {NAMES[layer]}": partial(row, workload, layer)
        for workload in (WORKLOADS if full else ["256 filters"])
        for layer in layers
    }
