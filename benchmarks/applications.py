"""One jitted call for w·z and its gradients on small QPs, beside the installed peers."""

import argparse
import contextlib
import importlib.util
import itertools
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.common import print_table, save_plot, timed
from benchmarks.peers.application_layers import COLOURS, DEVICE, LAYERS, agrees, step_of
from benchmarks.peers.layers import OURS
from benchmarks.problems.application_workloads import APPLICATIONS, Application

TIME_LIMIT = 60.0
ROUNDS = 10


class Measurement(NamedTuple):
    first_call: float  # In seconds, with compilation.
    z: np.ndarray
    milliseconds: list[float]  # One median for each round.


def prepare(application: Application, layer: str) -> tuple[Measurement, Callable] | None:
    """The first call, and a function that times later ones for some seconds."""
    rng = np.random.default_rng(0)
    drawn = application.draw(rng)
    sample = {name: x[0] if name in application.own else x for name, x in drawn.items()}
    solve = LAYERS[layer]({**application.fixed, **sample})
    if solve is None:
        return None
    step = step_of(application, solve)
    first_call, ((_, z), _) = timed(step, jax.block_until_ready(jax.device_put(drawn)))

    def milliseconds(seconds: float) -> float:
        times: list[float] = []
        while not times or sum(times) < seconds:
            count = 10 if times and times[-1] < 0.01 else 1
            inputs = [jax.device_put(application.draw(rng)) for _ in range(count)]
            times += [timed(step, arrays)[0] for arrays in jax.block_until_ready(inputs)]
        return 1e3 * float(np.median(times))

    return Measurement(first_call, np.asarray(z), []), milliseconds


_timers: list[Callable] = []  # In a worker, what `prepare` gave.


def _start(name: str, layer: str, x64: bool) -> Measurement | None:
    jax.config.update("jax_enable_x64", x64)
    jax.block_until_ready(jnp.zeros(2) + 1)  # Starts XLA, which is no part of a first call.
    first, timer = prepare(APPLICATIONS[name](), layer) or (None, None)
    _timers.append(timer)
    return first


def _round(seconds: float) -> float:
    return _timers[0](seconds)


def _in_turns(name: str, entrants: list[tuple[str, bool]], seconds: float) -> list[Any]:
    """Each has a process of its own. They take turns, so a slow spell of the machine hits all."""
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools, results = [], []
        for entrant in entrants:
            pools.append(stack.enter_context(spawn.Pool(1)))
            results.append(_call(pools[-1], _start, name, *entrant))
        for _, (place, pool) in itertools.product(range(ROUNDS), enumerate(pools)):
            if isinstance(results[place], Measurement):
                found = _call(pool, _round, seconds / ROUNDS)
                if isinstance(found, str):
                    results[place] = found
                else:
                    results[place].milliseconds.append(found)
    return results


def _call(pool: Any, function: Callable, *arguments: Any) -> Any:
    try:
        return pool.apply_async(function, arguments).get(TIME_LIMIT)
    except multiprocessing.TimeoutError:
        pool.terminate()
        return "time limit"
    except Exception as error:
        return f"failed: {type(error).__name__}"


def _row(name: str, peers: list[str], seconds: float) -> list[Any]:
    entrants = [(OURS, True), (OURS, False), (DEVICE, True), *((peer, True) for peer in peers)]
    own, single, device, *others = _in_turns(name, entrants, seconds)
    if failures := [x for x in (own, single, device) if isinstance(x, str)]:
        raise SystemExit(f"{OURS} did not finish {name}: {failures[0]}")

    def over_ours(other: Measurement, ours: Measurement = own) -> float:
        return float(np.median(np.divide(other.milliseconds, ours.milliseconds)))

    cells, leads = [], []
    for other in others:
        if not isinstance(other, Measurement):
            cells.append(other)
            continue
        cells.append(float(np.median(other.milliseconds)))
        if agrees(APPLICATIONS[name](), other.z, own.z):
            leads.append(over_ours(other))
        else:
            cells[-1] = f"{cells[-1]:.3g} (z differs)"
    qpax = dict(zip(peers, others, strict=True)).get("qpax")
    qpax_agrees = isinstance(qpax, Measurement) and agrees(APPLICATIONS[name](), qpax.z, device.z)
    figures = min(leads, default=None), over_ours(single)
    on_device = (
        float(np.median(device.milliseconds)),
        over_ours(qpax, device) if qpax_agrees else None,
    )
    firsts = [getattr(x, "first_call", None) for x in (own, device, qpax)]
    return [name, float(np.median(own.milliseconds)), *cells, *figures, *on_device, *firsts]


def plot(layers: list[str], rows: list[list[Any]]) -> Figure:
    """Each layer's time where its z is ours. The rows are those of the table."""
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    for column, (layer, marker) in enumerate(zip(layers, "osD^v", strict=False), 1):
        times = [row[column] if isinstance(row[column], float) else np.nan for row in rows]
        axes.plot(
            times,
            range(len(rows)),
            marker,
            color=COLOURS[layer],
            label=layer,
            alpha=0.85,
            zorder=3 if layer == OURS else 2,
            markersize=8 if layer == OURS else 6,
        )
    axes.set(xscale="log", xlabel="value and gradients, ms")
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(layers))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="workloads to run; the default is all")
    parser.add_argument("--seconds", type=float, default=1.0, help="time spent on each figure")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the plot")
    options = parser.parse_args()
    others = [x for x in LAYERS if x not in (OURS, DEVICE)]
    peers = [x for x in others if importlib.util.find_spec(x.split()[0].lower())]
    rows = [_row(name, peers, options.seconds) for name in tqdm(options.names or APPLICATIONS)]
    times = [f"{name}, ms" for name in (OURS, *peers)]
    rest = ["lead", "float32 over float64", "device, ms", "its lead over qpax"]
    rest += ["first call, s", "the device's", "qpax's"]
    print_table(["workload", *times, *rest], rows)
    save_plot(plot([OURS, *peers], rows), options.out, "workloads")


if __name__ == "__main__":
    main()
