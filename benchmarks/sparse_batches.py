"""Batches of sparse QPs with one pattern and new values at every call, beside Moreau."""

import argparse
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from benchmarks.common import isolated, print_table, timed
from benchmarks.peers.layers import OURS, moreau_solver
from benchmarks.problems.workloads import slope_vectors
from jax_dqp import solve_qp

STATES, INPUTS, HORIZON, SAMPLES, STEPS = 12, 4, 20, 100, 50
AGREEMENT = 1e-3  # In z, relative to its norm.
Arrays = dict[str, Any]


class Family(NamedTuple):
    """Arguments of `solve_qp` by name. A matrix is given by its values, in row-major order."""

    patterns: dict[str, sp.coo_matrix]
    fixed: Arrays
    draw: Callable[[np.random.Generator], Arrays]  # With a leading axis of examples.
    learned: tuple[str, ...]

    def arguments(self, own: Arrays) -> Arrays:
        given = {**self.fixed, **own}
        for name, pattern in self.patterns.items():
            indices = np.column_stack([pattern.row, pattern.col])
            given[name] = BCOO((given[name], indices), shape=pattern.shape)
        return given


def _row_major(matrix: Any) -> sp.coo_matrix:
    matrix = sp.csr_matrix(matrix).sorted_indices()
    matrix.eliminate_zeros()
    return matrix.tocoo()


def control(count: int = 32) -> Family:
    """z is the states after each step, then the inputs. Row t says Fx + Gu - x' = 0."""
    # Numbering the entries of [F G], with -1 last, lays out the values of A.
    numbers = 1 + np.arange(STATES * (STATES + INPUTS)).reshape(STATES, -1)
    states = sp.kron(sp.eye(HORIZON, k=-1), numbers[:, :STATES])
    states += (numbers.size + 1) * sp.eye(HORIZON * STATES)
    A = _row_major(sp.hstack([states, sp.kron(sp.eye(HORIZON), numbers[:, STATES:])]))
    sizes, n = [HORIZON * STATES, HORIZON * INPUTS], A.shape[1]

    def draw(rng):
        F = np.eye(STATES) + 0.05 * rng.standard_normal((count, STATES, STATES))
        # With a growing mode, inputs this weak would lose control of some of the closed loops.
        F /= np.abs(np.linalg.eigvals(F)).max(axis=1)[:, None, None]
        G = 0.3 * rng.standard_normal((count, STATES, INPUTS))
        values = np.append(np.append(F, G, axis=2).reshape(count, -1), -np.ones((count, 1)), axis=1)
        b = np.zeros((count, sizes[0]))
        b[:, :STATES] = -np.einsum("bij,bj->bi", F, rng.standard_normal((count, STATES)))
        P = rng.uniform(0.5, 1.5, (count, n)) * np.repeat([1.0, 0.1], sizes)
        return {"P": P, "A": values[:, A.data.astype(int) - 1], "b": b}

    ub = np.repeat([np.inf, 0.5], sizes)
    fixed = {"q": np.zeros(n), "lb": -ub, "ub": ub}
    return Family({"P": _row_major(sp.eye(n)), "A": A}, fixed, draw, ("P", "A", "b"))


def denoise(count: int = 32) -> Family:
    """Total variation: z is the signal, then a bound on each weighted difference."""
    jumps, bounds = sp.diags([-1.0, 1.0], [0, 1], (SAMPLES - 1, SAMPLES)), sp.eye(SAMPLES - 1)
    C = _row_major(sp.bmat([[jumps, -bounds], [-jumps, -bounds]]))
    P = _row_major(sp.diags(np.repeat([1.0, 0.0], [SAMPLES, SAMPLES - 1])))

    def draw(rng):
        levels = rng.standard_normal((count, 5)).repeat(SAMPLES // 5, axis=1)
        signal = levels + 0.3 * rng.standard_normal((count, SAMPLES))
        weights = rng.uniform(0.5, 1.5, (count, SAMPLES - 1))[:, C.row % (SAMPLES - 1)]
        q = np.append(-signal, np.full((count, SAMPLES - 1), 0.5), axis=1)
        return {"q": q, "C": C.data * np.where(C.col < SAMPLES, weights, 1.0)}

    return Family({"P": P, "C": C}, {"P": P.data, "d": np.zeros(C.shape[0])}, draw, ("q", "C"))


def _ours(family: Family) -> Callable[[Arrays], jax.Array]:
    return lambda own: solve_qp(**family.arguments(own)).z


def _moreau(family: Family, method: str = "auto") -> Callable[[Arrays], jax.Array]:
    """It is told the pattern once. The finite bounds become rows."""
    P, n = family.patterns["P"].tocsr(), family.patterns["P"].shape[0]
    names = [name for name in "AC" if name in family.patterns]
    ub = family.fixed.get("ub", np.full(n, np.inf))  # The bounds are symmetric.
    box = sp.eye(n, format="csr")[ub < np.inf]
    box, limits = sp.vstack([box, -box], format="csr"), np.tile(ub[ub < np.inf], 2)
    rows = sp.vstack([*(family.patterns[name] for name in names), box], format="csr")
    p = family.patterns["A"].shape[0] if "A" in names else 0
    solver = moreau_solver(P, rows, p, method)

    def solve(own: Arrays) -> jax.Array:
        given = {**family.fixed, **own}
        values = jnp.concatenate([*(given[name] for name in names), box.data])
        right = jnp.concatenate([*(given[name] for name in "bd" if name in given), limits])
        return solver.solve(jnp.asarray(given["P"]), values, jnp.asarray(given["q"]), right).x

    return solve


LAYERS = {OURS: _ours, "Moreau": _moreau, "Moreau IPM": partial(_moreau, method="ipm")}
FAMILIES = {
    "control": control,
    "control, 256 examples": lambda: control(256),
    "denoise": denoise,
}


def _median_call(step: Callable[..., Any], family: Family, seconds: float) -> tuple[float, Any]:
    """Milliseconds, and the first call's result, which is the same problem for every layer."""
    rng, times = np.random.default_rng(0), []
    first = jax.block_until_ready(step(family.draw(rng)))
    while len(times) < 3 or sum(times) < seconds:
        times.append(timed(step, jax.block_until_ready(jax.device_put(family.draw(rng))))[0])
    return 1e3 * float(np.median(times)), np.asarray(first)


def step_of(family: Family, layer: str = OURS) -> Callable[[Arrays], Any]:
    """From the drawn arrays to the gradients of w·z, and z."""
    solve = jax.vmap(LAYERS[layer](family))

    def loss(learned: Arrays, drawn: Arrays) -> Any:
        z = solve({**drawn, **learned})
        return (z @ slope_vectors(z.shape[1])[0]).sum(), z

    gradient = jax.grad(loss, has_aux=True)
    return jax.jit(lambda drawn: gradient({name: drawn[name] for name in family.learned}, drawn))


def measure(name: str, layer: str, seconds: float) -> tuple[float, np.ndarray]:
    family = FAMILIES[name]()
    step = step_of(family, layer)
    return _median_call(lambda drawn: jax.block_until_ready(step(drawn))[1], family, seconds)


def closed_loop(family: Family, warm: bool, steps: int = STEPS) -> Callable[[Arrays], jax.Array]:
    """The gradient, in P, of the states' size along a rollout that applies each first input."""
    A = family.patterns["A"]
    in_F = np.flatnonzero((A.row // STATES == 1) & (A.col < STATES))

    def rollout(P: jax.Array, own: Arrays) -> jax.Array:
        def solve(b: jax.Array, previous: Any) -> Any:
            return solve_qp(**family.arguments({**own, "P": P, "b": b}), warm_start=previous)

        def advance(previous: Any, _: None) -> Any:
            F, state = own["A"][in_F].reshape(STATES, STATES), previous.z[:STATES]
            solution = solve(own["b"].at[:STATES].set(-F @ state), previous if warm else None)
            return solution, state @ state

        return jax.lax.scan(advance, solve(own["b"], None), length=steps - 1)[1].sum()

    return jax.jit(lambda drawn: jax.vmap(jax.grad(rollout))(drawn["P"], drawn))


def measure_closed_loop(warm: bool) -> tuple[float, np.ndarray]:
    family = control()
    return _median_call(closed_loop(family, warm), family, 0.0)


def _compared(ours: Any, *others: Any) -> list[Any]:
    """All the times, and the lead over the fastest other whose result agrees with ours."""
    if isinstance(ours, str):
        raise SystemExit(f"{OURS} did not finish: {ours}")
    cells, leads = [], []
    for other in others:
        if isinstance(other, str):
            cells.append(other)
        elif np.linalg.norm(other[1] - ours[1]) <= AGREEMENT * np.linalg.norm(ours[1]):
            cells.append(other[0])
            leads.append(other[0] / ours[0])
        else:
            cells.append(f"{other[0]:.3g} (results differ)")
    return [ours[0], *cells, min(leads, default=None)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", default="batches", choices=["batches", "loop"])
    parser.add_argument("--seconds", type=float, default=2.0, help="time spent on each figure")
    options = parser.parse_args()
    if options.table == "loop":
        runs = [isolated(300.0, measure_closed_loop, warm) for warm in (True, False)]
        print_table(["warm, ms", "cold, ms", "lead"], [_compared(*runs)])
        return
    rows, layers = [], list(LAYERS) if importlib.util.find_spec("moreau") else [OURS]
    for name in FAMILIES:
        runs = [isolated(60.0, measure, name, layer, options.seconds) for layer in layers]
        rows.append([name, *_compared(*runs)])
    print_table(["workload", *(f"{layer}, ms" for layer in layers), "lead"], rows)


if __name__ == "__main__":
    main()
