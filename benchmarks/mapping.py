"""Bi-level injective mapping: learns Laplacian weights until no cone constraint is active.

The inner QP is the harmonic map with a fixed boundary, where the Laplacian's pull on each reflex
boundary vertex must point into the domain. When those constraints have no multipliers left, the
map has no flipped triangle.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks import common
from benchmarks.problems.meshes import Mesh, cross, dented_square, flipped, read_obj
from jax_dqp import Solution, solve_qp

REGULARISER = 10.0
MAX_STEPS = 2000


def cones(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Each reflex vertex twice, with the inward normal of each of its boundary edges."""
    tail, head = mesh.boundary.T
    leaving = np.zeros_like(mesh.positions)
    leaving[tail] = arriving = mesh.positions[head] - mesh.positions[tail]
    pair = np.stack([arriving, leaving[head]])
    pair /= np.linalg.norm(pair, axis=2, keepdims=True)
    reflex = cross(*pair) < -1e-6
    directions = pair[:, reflex].reshape(-1, 2)
    return np.tile(head[reflex], 2), np.stack([-directions[:, 1], directions[:, 0]], axis=1)


class Inner(NamedTuple):
    laplacian: Callable[[jax.Array], jax.Array]  # Edge weights to stored values.
    solve: Callable[..., Solution]  # Of those values. z is all x, then all y.
    edges: int


def inner_problem(mesh: Mesh) -> Inner:
    count, (i, j) = len(mesh.positions), mesh.edges.T
    rows, columns = (np.concatenate([*pair, np.arange(count)]) for pair in ((i, j), (j, i)))
    pattern = np.stack([rows, columns], axis=1)
    fixed = mesh.boundary[:, 0]
    A = sp.identity(2 * count, format="csr")[np.append(fixed, count + fixed)]
    # Row k of C is normal_k · (Mv) at the k-th cone's vertex.
    vertices, normals = cones(mesh)
    cone, entry = sp.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))))[
        vertices
    ].nonzero()
    C_pattern = np.vstack(
        [np.stack([cone, columns[entry] + shift], axis=1) for shift in (0, count)]
    )

    def laplacian(weights: jax.Array) -> jax.Array:
        degrees = jnp.zeros(count).at[i].add(weights).at[j].add(weights)
        return jnp.concatenate([-weights, -weights, degrees])

    def solve(values: jax.Array, cone_limit: float = 0.0, **options: Any) -> Solution:
        P = BCOO(
            (jnp.tile(values, 2), np.vstack([pattern, pattern + count])), shape=(2 * count,) * 2
        )
        C = BCOO(
            ((values[entry] * normals[cone].T).ravel(), C_pattern), shape=(len(vertices), 2 * count)
        )
        return solve_qp(
            P, np.zeros(2 * count), A, mesh.positions[fixed].T.ravel(), C, cone_limit, **options
        )

    return Inner(laplacian, solve, len(i))


def outer_step(inner: Inner, regulariser: float) -> Callable[..., Any]:
    """(log weights, warm start) to ((loss, solution), gradient)."""
    uniform = inner.laplacian(jnp.ones(inner.edges))

    def loss(log_weights: jax.Array, previous: Solution | None) -> tuple[jax.Array, Solution]:
        values = inner.laplacian(jnp.exp(log_weights))
        solution = inner.solve(values, warm_start=previous)
        change = values / jnp.linalg.norm(values) - uniform / jnp.linalg.norm(uniform)
        return jnp.linalg.norm(solution.mu) + regulariser * jnp.abs(change).max(), solution

    return jax.jit(jax.value_and_grad(loss, has_aux=True))


class Learned(NamedTuple):
    harmonic: np.ndarray
    positions: np.ndarray
    norms: list[float]  # Of the multipliers, at each step.
    active: int
    cold_seconds: float
    warm_seconds: float


def learn(mesh: Mesh, regulariser: float) -> Learned:
    inner, optimizer = inner_problem(mesh), optax.adam(1e-2)
    step, log_weights = outer_step(inner, regulariser), jnp.zeros(inner.edges)
    state, solution, norms, times = optimizer.init(log_weights), None, [], {False: [], True: []}
    for index in tqdm(range(MAX_STEPS), leave=False):
        warm = index % 10 > 0  # Some steps start cold, to time both kinds.
        seconds, ((_, solution), gradient) = common.timed(
            step, log_weights, solution if warm else None
        )
        times[warm].append(seconds)
        norms.append(float(jnp.linalg.norm(solution.mu)))
        if not solution.active.any():
            break
        updates, state = optimizer.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, updates)
    unconstrained = inner.solve(inner.laplacian(jnp.ones(inner.edges)), cone_limit=np.inf)
    harmonic, positions = (np.asarray(x.z).reshape(2, -1).T for x in (unconstrained, solution))
    cold, warm = (float(np.median(seconds)) for seconds in times.values())
    return Learned(harmonic, positions, norms, int(solution.active.sum()), cold, warm)


def draw(axes: Any, mesh: Mesh, positions: np.ndarray, title: str) -> None:
    bad, width = flipped(mesh.faces, positions), min(0.5, 2000 / len(mesh.faces))
    axes.add_collection(PolyCollection(positions[mesh.faces], fc="none", ec="0.3", lw=width))
    axes.add_collection(PolyCollection(positions[mesh.faces[bad]], color="red", lw=1.5, alpha=0.6))
    axes.autoscale()
    axes.set(aspect="equal", xticks=[], yticks=[], title=f"{title}: {bad.sum()} flipped")


def learn_meshes(paths: list[Path], folder: Path) -> bool:
    """Prints and plots each run, and returns whether all ended injective."""
    figure = Figure(figsize=(14, 3.6 * len(paths)), layout="constrained")
    rows = []
    for path, panels in zip(paths, figure.subplots(len(paths), 4, squeeze=False), strict=True):
        mesh = read_obj(path)
        for panel, name, weight in zip(
            panels[1:], ("plain", "regularised"), (0, REGULARISER), strict=False
        ):
            run = learn(mesh, weight)
            flips = [int(flipped(mesh.faces, x).sum()) for x in run[:2]]
            rows.append(
                [
                    path.stem,
                    name,
                    len(run.norms),
                    run.active,
                    *flips,
                    1e3 * run.cold_seconds,
                    1e3 * run.warm_seconds,
                ]
            )
            draw(panel, mesh, run.positions, name)
            panels[3].semilogy(run.norms[:-1], label=name)
        draw(panels[0], mesh, run.harmonic, "harmonic map")
        panels[3].set(xlabel="Adam step", ylabel="norm of the multipliers")
        panels[3].legend()
    header = ["mesh", "loss", "steps", "active cones", "flipped before", "flipped after"]
    common.print_table([*header, "cold step, ms", "warm step, ms"], rows)
    common.save_plot(figure, folder, "mapping")
    return not any(row[3] or row[5] for row in rows)


def refine_meshes(sides: list[int], folder: Path) -> None:
    rows = []
    for side in tqdm(sides, leave=False):
        inner = inner_problem(dented_square(side))
        step, rng = outer_step(inner, 0.0), np.random.default_rng(0)
        weights = 1e-3 * rng.standard_normal((8, inner.edges))
        cold = [common.timed(step, x, None) for x in weights[:4]]
        warm = [common.timed(step, x, cold[-1][1][0][1]) for x in weights[4:]]
        rows.append(
            [
                side * side,
                *(1e3 * float(np.median([run[0] for run in runs[1:]])) for runs in (cold, warm)),
            ]
        )
    common.print_table(["vertices", "cold step, ms", "warm step, ms"], rows)
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes, table = figure.subplots(), np.array(rows)
    axes.loglog(table[:, 0], table[:, 1:], "o-", label=["cold", "warm"])
    axes.set(xlabel="vertices", ylabel="value and gradient, ms", title="Mesh refinement")
    axes.legend()
    common.save_plot(figure, folder, "mesh_refinement")


def main() -> None:
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    refine_meshes([4, 10, 32, 100, 316] if options.full else [4, 10, 32], options.out)
    names = ["cross", "ant"] if options.full else ["cross"]
    if not learn_meshes([common.require_data("meshes") / f"{x}.obj" for x in names], options.out):
        raise SystemExit("A map did not become injective.")


if __name__ == "__main__":
    main()
