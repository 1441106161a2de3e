"""QPs recorded from JAX projects, each solved alone by a jitted call, beside the JAX peers."""

import argparse
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.common import print_table, require_data, timed
from benchmarks.peers.application_layers import DEVICE, LAYERS
from benchmarks.peers.layers import OURS
from benchmarks.problems.application_workloads import Arrays
from jax_dqp import solve_qp

PEERS = ("elastiqp", "qpax")
# A peer is right on a problem if its objective and its violation are within this, relatively,
# and right on a stream if that holds for this share of the problems that have a solution.
AGREEMENT, RIGHT_SHARE = 1e-3, 0.95
ROUNDS = 7
RESTING = "flat_box_contacts"  # A short stream, whose file lies beside the folder of the others.


class Times(NamedTuple):
    microseconds: np.ndarray  # For each problem, the median over the rounds.
    right: bool


def load(name: str) -> Arrays:
    """Keyword arguments of `solve_qp`, stacked, in the type that the client used."""
    folder = require_data("streams")
    arrays = dict(np.load((folder.parent if name == RESTING else folder) / f"{name}.npz"))
    if "penalty" in arrays:
        arrays["elastic"] = {"C": arrays.pop("penalty")}
    return arrays


def _layer(name: str) -> Callable[[Arrays], jax.Array]:
    if name in (OURS, DEVICE):
        solver = "auto" if name == OURS else "device"
        return lambda problem: solve_qp(**problem, solver=solver, throw=False).z
    solve = LAYERS[name]({})

    def in_float64(problem: Arrays) -> jax.Array:
        """As we work in it, and in float32 the peers miss more."""
        soft = {"elastic": problem["elastic"]["C"]} if "elastic" in problem else {}
        return solve(jax.tree.map(lambda x: x.astype(float), problem | soft))

    return in_float64


def errors(stream: Arrays, z: np.ndarray, best: np.ndarray) -> np.ndarray:
    """For each problem, how far z is from feasible, or from the objective at `best`."""
    stream, size = jax.tree.map(partial(np.asarray, dtype=float), stream), np.abs(best).max(axis=1)
    times = partial(np.einsum, "bij,bj->bi")

    def objective(z: np.ndarray) -> np.ndarray:
        value = (z * (times(stream["P"], z) / 2 + stream["q"])).sum(axis=1)
        if "elastic" in stream:
            value += (stream["elastic"]["C"] * (times(stream["C"], z) - stream["d"]).clip(0)).sum(1)
        return value

    found = [np.abs(objective(z) - objective(best)) / (1 + np.abs(objective(best)))]
    bounds = np.broadcast_to(np.eye(z.shape[1]), stream["P"].shape)
    C = None if "elastic" in stream else stream["C"]
    for rows, lower, upper in (
        (stream.get("A"), "b", "b"),
        (C, "d_lower", "d"),
        (bounds, "lb", "ub"),
    ):
        if rows is not None:
            values = times(rows, z)
            beyond = np.maximum(
                values - stream.get(upper, np.inf), stream.get(lower, -np.inf) - values
            )
            found.append((beyond / (1 + np.abs(rows).max(axis=2) * size[:, None])).max(axis=1))
    return np.max(found, axis=0)


def measure(name: str, layers: list[str], rounds: int = ROUNDS) -> dict[str, Times]:
    """The layers take turns, so that a slow spell of the machine hits all."""
    stream = load(name)
    problems = [jax.tree.map(lambda x, i=i: x[i], stream) for i in range(len(stream["q"]))]
    problems = jax.block_until_ready(jax.device_put(problems))
    solves = {layer: jax.jit(_layer(layer)) for layer in layers}
    points = {layer: np.array([*map(solve, problems)], float) for layer, solve in solves.items()}
    seconds = {layer: np.zeros((rounds, len(problems))) for layer in layers}
    for turn in range(rounds):
        for layer, solve in solves.items():
            seconds[layer][turn] = [timed(solve, problem)[0] for problem in problems]
    solvable = np.isfinite(points[OURS]).all(axis=1)

    def is_right(z: np.ndarray) -> bool:
        return np.mean(errors(stream, z, points[OURS])[solvable] <= AGREEMENT) >= RIGHT_SHARE

    return {x: Times(1e6 * np.median(seconds[x], axis=0), is_right(points[x])) for x in layers}


def _row(name: str, layers: list[str]) -> list[Any]:
    found = measure(name, layers)
    ours, cells = found[OURS].microseconds, []
    for times in found.values():
        mean, tail = times.microseconds.mean(), np.percentile(times.microseconds, 95)
        cells.append(f"{mean:,.0f} ({tail:,.0f})" + " wrong" * (not times.right))
    peers = [x.microseconds.mean() for peer, x in found.items() if peer in PEERS and x.right]
    lead = min(peers) / ours.mean() if peers else None
    return [name, *cells, lead, np.percentile(ours, 95) / np.median(ours)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="streams to run; the default is all")
    recorded = sorted([RESTING, *(x.stem for x in require_data("streams").iterdir())])
    names = parser.parse_args().names or recorded
    jax.config.update("jax_enable_x64", True)
    layers = [OURS, DEVICE, *filter(importlib.util.find_spec, PEERS)]
    print("Microseconds a solve: the mean, and in brackets the 95th percentile.")
    rows = [_row(name, layers) for name in tqdm(names)]
    print_table(["stream", *layers, "lead", "95th percentile over median"], rows)


if __name__ == "__main__":
    main()
