"""Medium sparse QPs with new values at every call, beside bare PIQP, OSQP and Moreau.

    cold    One problem.
    warm    One problem, whose data move 1% of the way to another draw. We and OSQP start warm.
    batch   32 problems, under `vmap` for the layers and in turn for the solvers.
    loop    Control in a closed loop, with and without warm starts.

A layer's time includes the gradient in every drawn array. The solvers are set up once, get new
values by `update`, and give no gradient.
"""

import argparse
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import osqp
import piqp
import scipy.sparse as sp

from benchmarks.common import isolated, print_table, timed
from benchmarks.peers.layers import OURS, moreau_solver
from benchmarks.problems.medium import FAMILIES, Arrays, Family, control
from benchmarks.problems.workloads import slope_vectors
from jax_dqp import solve_qp

BATCH, DRIFT, TOLERANCE = 32, 0.01, 1e-6
AGREEMENT = 1e-3  # In z, relative to its norm.
# From the drawn arrays of some examples to a call that gives their z. Only that call is timed.
Runner = Callable[[Arrays], Callable[[], Any]]


def _layer(solve: Callable[[Arrays, Any], Any], mode: str) -> Runner:
    """`solve` takes one example and the state that it gave last, and gives z and its state."""

    def loss(own: Arrays, state: Any) -> Any:
        z, state = solve(own, state)
        return z @ slope_vectors(len(z))[0], (z, state)

    gradient, state = jax.grad(loss, has_aux=True), None
    step = jax.jit(jax.vmap(gradient) if mode == "batch" else gradient)

    def call(own: Arrays) -> Any:
        nonlocal state
        _, (z, new_state) = jax.block_until_ready(step(own, state))
        state = new_state if mode == "warm" else None
        return z

    def runner(drawn: Arrays) -> Callable[[], Any]:
        own = drawn if mode == "batch" else _examples(drawn)[0]
        return partial(call, jax.block_until_ready(jax.device_put(own)))

    return runner


def _ours(family: Family, mode: str) -> Runner:
    def solve(own: Arrays, previous: Any) -> Any:
        solution = solve_qp(**family.arguments(own), warm_start=previous)
        return solution.z, solution

    return _layer(solve, mode)


def _moreau(family: Family, mode: str, method: str) -> Runner:
    """It is told the pattern once. The finite bounds become rows. A traced warm start fails."""
    P, n = family.patterns["P"].tocsr(), family.patterns["P"].shape[0]
    names = [name for name in "AC" if name in family.patterns]
    limits = np.append(*_bounds(family.fixed, n) * [[-1], [1]])
    box = sp.vstack([-sp.eye(n), sp.eye(n)], format="csr")[limits < np.inf]
    rows = sp.vstack([*(family.patterns[name] for name in names), box], format="csr")
    solver = moreau_solver(P, rows, family.patterns["A"].shape[0] if "A" in names else 0, method)

    def solve(own: Arrays, _: None) -> Any:
        given = {name: jnp.asarray(x) for name, x in {**family.fixed, **own}.items()}
        values = jnp.concatenate([*(given[name] for name in names), box.data])
        right = jnp.concatenate([*(given[x] for x in "bd" if x in given), limits[limits < np.inf]])
        return solver.solve(given["P"], values, given["q"], right).x, None

    return _layer(solve, mode)


def _piqp(family: Family, _: str) -> Runner:
    names = {"q": "c", "C": "G", "d": "h_u", "lb": "x_l", "ub": "x_u"}

    def data(own: Arrays) -> Arrays:
        return {names.get(name, name): x for name, x in family.in_scipy(own).items()}

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = TOLERANCE
    solver.setup(**data(_any_example(family)))

    def solve(given: Arrays) -> Any:
        solver.update(**given)
        solver.solve()
        return solver.result.x.copy()

    return partial(_in_turn, data, solve)


def _osqp(family: Family, mode: str) -> Runner:
    def data(own: Arrays) -> Arrays:
        given = family.in_scipy(own)
        b, d = (given.get(name, np.zeros(0)) for name in "bd")
        lb, ub = _bounds(given, len(given["q"]))
        bounded = (lb > -np.inf) | (ub < np.inf)
        box = sp.eye(len(lb), format="csr")[bounded]
        rows = sp.vstack([*(given[name] for name in "AC" if name in given), box]).tocsc()
        lower, upper = np.r_[b, d - np.inf, lb[bounded]], np.r_[b, d, ub[bounded]]
        return {"P": given["P"], "q": given["q"], "A": rows, "l": lower, "u": upper}

    solver, settings = osqp.OSQP(), {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "verbose": False}
    solver.setup(**data(_any_example(family)), **settings, warm_starting=mode == "warm")

    def solve(given: Arrays) -> Any:
        solver.update(Px=given["P"].data, Ax=given["A"].data, **{x: given[x] for x in "qlu"})
        return solver.solve(raise_error=False).x

    return partial(_in_turn, data, solve)


def _in_turn(data: Callable[..., Arrays], solve: Callable[..., Any], drawn: Arrays) -> Any:
    given = [data(own) for own in _examples(drawn)]
    return lambda: [solve(own) for own in given]


def _examples(drawn: Arrays) -> list[Arrays]:
    return [dict(zip(drawn, own, strict=True)) for own in zip(*drawn.values(), strict=True)]


def _any_example(family: Family) -> Arrays:
    return _examples(family.draw(np.random.default_rng(1), 1))[0]


def _bounds(given: Arrays, n: int) -> np.ndarray:
    return np.array([given.get("lb", np.full(n, -np.inf)), given.get("ub", np.full(n, np.inf))])


RUNNERS = {OURS: _ours, "PIQP": _piqp, "OSQP": _osqp}
MOREAU = {method: partial(_moreau, method=method) for method in ("ipm", "active_set")}


def measure(name: str, runner: str, mode: str, seconds: float) -> tuple[float, np.ndarray]:
    """The median call in milliseconds, and the z of the second, which every runner solves."""
    family, rng = FAMILIES[name](), np.random.default_rng(0)
    prepared, count = (RUNNERS | MOREAU)[runner](family, mode), BATCH if mode == "batch" else 1
    drawn, times, points = family.draw(rng, count), [], []
    while len(times) < 5 or sum(times[2:]) < seconds:  # The first two calls may compile.
        new, share = family.draw(rng, count), DRIFT if mode == "warm" else 1.0
        drawn = {key: x + share * (new[key] - x) for key, x in drawn.items()}
        took, z = timed(prepared(drawn))
        times.append(took)
        points = [*points, z][:2]
    return 1e3 * float(np.median(times[2:])), np.ravel(points[1])


def closed_loop(family: Family, warm: bool, steps: int = 50) -> Callable[[Arrays], jax.Array]:
    """The gradient, in P, of the states' size along a rollout that applies each first input."""
    A, states = family.patterns["A"], 12
    in_F = np.flatnonzero((A.row // states == 1) & (A.col < states))

    def rollout(P: jax.Array, own: Arrays) -> jax.Array:
        def solve(b: jax.Array, previous: Any) -> Any:
            return solve_qp(**family.arguments({**own, "P": P, "b": b}), warm_start=previous)

        def advance(previous: Any, _: None) -> Any:
            F, state = own["A"][in_F].reshape(states, states), previous.z[:states]
            solution = solve(own["b"].at[:states].set(-F @ state), previous if warm else None)
            return solution, state @ state

        return jax.lax.scan(advance, solve(own["b"], None), length=steps - 1)[1].sum()

    return jax.jit(lambda drawn: jax.vmap(jax.grad(rollout))(drawn["P"], drawn))


def measure_closed_loop(warm: bool) -> float:
    family, rng = control(), np.random.default_rng(0)
    step = closed_loop(family, warm)
    return float(np.median([timed(step, family.draw(rng, BATCH))[0] for _ in range(4)][1:]))


def _multiple(runs: list[Any], ours: Any, unit: float) -> float | str:
    """The least time, in units, of the runs that found our z. If there is none, why not."""
    finished = [run for run in runs if not isinstance(run, str)]
    allowed = AGREEMENT * np.linalg.norm(ours[1])
    times = [time / unit for time, z in finished if np.linalg.norm(z - ours[1]) <= allowed]
    return min(times) if times else "z differs" if finished else runs[0]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("mode", choices=["cold", "warm", "batch", "loop"])
    parser.add_argument("--seconds", type=float, default=1.0, help="time spent on each figure")
    parser.add_argument("--limit", type=float, default=30.0, help="seconds before a run is stopped")
    options = parser.parse_args()
    if options.mode == "loop":
        runs = [isolated(300.0, measure_closed_loop, warm) for warm in (True, False)]
        print_table(["warm, s", "cold, s"], [runs])
        return
    columns = {OURS: [OURS], "OSQP": ["OSQP"]}
    if importlib.util.find_spec("moreau"):
        columns["Moreau's best"] = list(MOREAU)
    rows = []
    for name in FAMILIES:
        runs = {
            runner: isolated(options.limit, measure, name, runner, options.mode, options.seconds)
            for runner in ["PIQP", *(x for runners in columns.values() for x in runners)]
        }
        if isinstance(runs[OURS], str) or isinstance(runs["PIQP"], str):
            raise SystemExit(f"{name} did not finish: {runs}")
        unit = runs["PIQP"][0]
        cells = [_multiple([runs[x] for x in own], runs[OURS], unit) for own in columns.values()]
        rows.append([name, unit, *cells])
    print_table(["workload", "PIQP, ms", *(f"{x} / PIQP" for x in columns)], rows)


if __name__ == "__main__":
    main()
