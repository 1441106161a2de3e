"""solver="device" beside "auto" and qpax, for w·z and its gradients, on JAX's default back end."""

import argparse
import importlib.util
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from benchmarks.applications import ROUNDS, TIME_LIMIT, agrees, prepare
from benchmarks.common import isolated, print_table, timed
from benchmarks.peers.application_layers import DEVICE
from benchmarks.peers.layers import OURS
from benchmarks.problems.application_workloads import APPLICATIONS, Application, filters
from jax_dqp import cold_start, solve_qp

# The share that is solved is of this many problems. Checks and rounds end after these seconds.
CHECKED, PATIENCE = 4000, 4.0


def solved_share(application: Application, problems: int = CHECKED) -> str:
    def is_solved(arrays: Any) -> jax.Array:
        def one(own: Any) -> jax.Array:
            given = application.fixed | arrays | own
            return solve_qp(**given, solver="device", throw=False).ok

        own = {name: arrays[name] for name in application.own}
        return (jax.vmap(one) if own else one)(own).ravel()

    rng, step, found = np.random.default_rng(1), jax.jit(is_solved), []
    found.append(np.asarray(step(application.draw(rng))))
    deadline = time.perf_counter() + PATIENCE
    while sum(map(len, found)) < problems and time.perf_counter() < deadline:
        found.append(np.asarray(step(application.draw(rng))))
    return f"{np.concatenate(found).sum()} of {sum(map(len, found))}"


def _measured(name: str, layers: list[str], seconds: float, x64: bool) -> list[Any]:
    """All in one process, since some accelerators admit no more. The layers take turns."""
    jax.config.update("jax_enable_x64", x64)
    jax.block_until_ready(jnp.zeros(2) + 1)  # Starts XLA, which is no part of a first call.
    application, found, timers = APPLICATIONS[name](), {}, {}
    for layer in layers:
        found[layer], timers[layer] = prepare(application, layer)
    deadline = time.perf_counter() + PATIENCE
    while len(found[DEVICE].milliseconds) < ROUNDS and time.perf_counter() < deadline:
        for layer in layers:
            found[layer].milliseconds.append(timers[layer](seconds / ROUNDS))
    ours, qpax = found[DEVICE], found.get("qpax")
    cells: list[Any] = [float(np.median(found[x].milliseconds)) for x in (OURS, DEVICE)]
    if qpax is None:
        cells += [None] * 3
    else:
        lead = float(np.median(np.divide(qpax.milliseconds, ours.milliseconds)))
        cells.append(float(np.median(qpax.milliseconds)))
        cells.append(lead if agrees(application, qpax.z, ours.z) else "its z differs")
        cells.append(ours.first_call / qpax.first_call)
    return [name, *cells, ours.first_call, solved_share(application)]


def _row(name: str, seconds: float, x64: bool) -> list[Any]:
    """qpax can meet jaxlib's deadlock, and then the row is made without it."""
    for peers in [["qpax"]] * bool(importlib.util.find_spec("qpax")) + [[]]:
        found = isolated(TIME_LIMIT, _measured, name, [OURS, DEVICE, *peers], seconds, x64)
        if not isinstance(found, str):
            return found
    raise SystemExit(f"{name}: {found}")


def closed_loop(warm: bool, problem: Any) -> jax.Array:
    """A point is pulled to a moving goal, within half-spaces that move with it."""

    def advance(state: Any, goal: jax.Array) -> Any:
        x, previous = state
        start = previous if warm else None
        found = solve(x - goal, d=problem["d"] - 0.1 * problem["C"] @ x, warm_start=start)
        return (x + 0.05 * found.z, found), found.z

    solve = partial(solve_qp, jnp.eye(7), C=problem["C"], solver="device", throw=False)
    none = cold_start(partial(solve, d=problem["d"]), problem["q"])
    goals = 2 * problem["q"] + jnp.sin(jnp.arange(200)[:, None] / 30 + jnp.arange(7))
    return jax.lax.scan(advance, (jnp.zeros_like(problem["q"]), none), goals)[1].sum()


def _loop_row(count: int, gradient: bool) -> list[Any]:
    def total(warm: bool, problems: Any) -> jax.Array:
        loop = partial(closed_loop, warm)
        return (jax.vmap(loop) if count else loop)(problems).sum()

    step = jax.jit(jax.value_and_grad(total, 1) if gradient else total, static_argnums=0)
    rng = np.random.default_rng(0)
    inputs = [jax.device_put(filters(count).draw(rng)) for _ in range(6)]
    seconds = np.array([[timed(step, warm, x)[0] for warm in (False, True)] for x in inputs])[1:]
    label = f"{count or 1} × 200 steps" + ", with gradients" * gradient
    return [label, *(1e3 * np.median(seconds, axis=0)), np.median(seconds[:, 1] / seconds[:, 0])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="workloads, or 'loop'; the default is all")
    parser.add_argument("--seconds", type=float, default=1.0, help="time spent on each figure")
    parser.add_argument("--float32", action="store_true", help="leave jax_enable_x64 off")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    names = options.names or [*APPLICATIONS, "loop"]
    rows = [_row(x, options.seconds, not options.float32) for x in tqdm(names) if x != "loop"]
    print(f"On {jax.devices()[0].device_kind}:")
    times, first = (
        ["auto, ms", "device, ms", "qpax, ms"],
        ["first call over qpax's", "first call, s"],
    )
    print_table(["workload", *times, "lead over qpax", *first, "solved"], rows)
    if "loop" in names:
        rows = [_loop_row(count, gradient) for count in (0, 64) for gradient in (False, True)]
        print_table(["closed loop", "cold, ms", "warm, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
