"""Times w·z and its gradients in float32, with new arrays that are on the device before each call.

The memory is what XLA reserves on the device for the arguments, results and temporaries.
"""

import importlib.util
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.accelerator import checks
from benchmarks.common.timing import isolated, timed
from benchmarks.peers.application_layers import DEVICE, LAYERS, step_of
from benchmarks.peers.layers import OURS
from benchmarks.problems.application_workloads import filters, portfolio
from jax_dqp import solve_qp

HEADER = ["workload", "ms", "first call, s", "peak MB", "error in z"]
NAMES = {OURS: "auto", DEVICE: "device"}
WORKLOADS = {
    **{f"{count:,} filters": partial(filters, count) for count in (1, 256, 4096, 65_536)},
    "256 portfolios": partial(portfolio, 256),
}
# Calls go on for this many seconds, with the time to draw their arrays, and there are at least two.
SECONDS, LEAST_CALLS = 1.0, 2
SAMPLE = 16


class Timing(NamedTuple):
    milliseconds: float
    first_call: float
    megabytes: float
    z: np.ndarray
    gradient: np.ndarray  # In q.


def measure(workload: str, layer: str) -> Timing:
    application, rng = WORKLOADS[workload](), np.random.default_rng(0)

    def draw() -> Any:
        return jax.block_until_ready(jax.device_put(application.draw(rng)))

    with jax.enable_x64(False):
        arrays, start = draw(), time.perf_counter()
        step = step_of(application, LAYERS[layer]({})).lower(arrays).compile()
        (_, z), gradients = jax.block_until_ready(step(arrays))
        first_call, seconds = time.perf_counter() - start, []
        while len(seconds) < LEAST_CALLS or time.perf_counter() < start + first_call + SECONDS:
            seconds.append(timed(step, draw())[0])
    memory = step.memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return Timing(
        1e3 * float(np.median(seconds)),
        first_call,
        total / 1e6,
        *map(np.asarray, (z, gradients["q"])),
    )


_measured = cache(measure)


@cache
def _reference(workload: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some examples, up to the last, with their z and gradients from the general path."""
    application = WORKLOADS[workload]()
    arrays = application.draw(np.random.default_rng(0))
    places = np.linspace(0, len(arrays["q"]) - 1, SAMPLE, dtype=int)
    sample = {name: np.float32(x[places]).astype(float) for name, x in arrays.items()}
    with checks.on_cpu():
        step = step_of(application, lambda given: solve_qp(**given, **checks.GENERAL).z)
        (_, z), gradients = jax.device_get(step(sample))
    return places, z, gradients["q"]


def row(workload: str, layer: str) -> list[Any]:
    """A sample must be right. Every z must be finite, and the device's must be that of auto."""
    found, (places, z, gradient) = _measured(workload, layer), _reference(workload)
    tolerance = checks.TOLERANCES["float32"]
    checks.error("z", found.z, _measured(workload, OURS).z, tolerance)
    checks.error("the gradient", found.gradient[places], gradient, tolerance)
    return [*found[:3], checks.error("z", found.z[places], z, tolerance)]


def peers_row(workload: str, layer: str) -> list[Any]:
    """A peer's trouble is shown, and is no failure of ours."""
    try:
        on_cpu = jax.default_backend() == "cpu"  # There it can meet a deadlock in jaxlib.
        found = isolated(120, measure, workload, layer) if on_cpu else measure(workload, layer)
    except Exception as error:
        found = f"failed: {type(error).__name__}"
    if isinstance(found, str):
        return [None, None, None, found]
    places, z, _ = _reference(workload)
    return [*found[:3], float(np.abs(found.z[places] - z).max())]


def rows(full: bool) -> dict[str, Callable[[], list[Any]]]:
    """The peer's rows come last, where they can hold up none of ours."""
    workloads = list(WORKLOADS) if full else ["256 filters"]
    found = {
        f"{x}, {name}": partial(row, x, layer) for x in workloads for layer, name in NAMES.items()
    }
    if full and importlib.util.find_spec("qpax"):
        found |= {f"{x}, qpax": partial(peers_row, x, "qpax") for x in workloads}
    return found
