"""Finds a stiff inclusion in a 3-D body from how the body rests on an obstacle.

The displacement u minimises ½ Σ kₑ (uᵢ - uⱼ)² - load·u over the edges e = (i, j) of a grid, is zero
outside the grid, and must stay above the obstacle. The stiffness k is learned at every node, from
noisy measurements of u under three loads. Each QP has 13,824 variables, and none is factorised.

Run it as `python -m examples.hidden_inclusion [picture.png]`.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.sparse import BCOO

from jax_dqp import Solution, solve_qp

NOISE = 0.002  # Relative to the largest displacement.
ROUGHNESS = 2e-3  # The weight of the penalty on the learned field's variation.


class Body(NamedTuple):
    side: int
    x: np.ndarray  # (3, nodes), in the unit cube.
    edges: np.ndarray  # (2, edges).

    @property
    def obstacle(self) -> np.ndarray:
        return -0.02 - 0.25 * ((self.x - [[0.65], [0.6], [0.5]]) ** 2).sum(axis=0)

    @property
    def loads(self) -> np.ndarray:
        """(3, nodes). Each presses down harder along one axis."""
        return -1.5 * (0.1 + self.x) / self.side**2

    @property
    def true_field(self) -> np.ndarray:
        """The logarithm of the stiffness, which is four times as large in a ball."""
        distance = np.linalg.norm(self.x - [[0.33], [0.35], [0.5]], axis=0)
        return np.log(4) * (distance < 0.18)


def cube(side: int) -> Body:
    nodes = np.arange(side**3).reshape(side, side, side)
    edges = [[np.delete(nodes, end, axis).ravel() for end in (-1, 0)] for axis in range(3)]
    return Body(side, (np.indices(nodes.shape).reshape(3, -1) + 1) / (side + 1), np.hstack(edges))


def rest(body: Body, field: Any, warm_start: Solution | None = None) -> Solution:
    """The displacement under each load. Repeated entries of a BCOO are added up."""
    (i, j), n = body.edges, body.side**3
    k, outside = jnp.exp((field[i] + field[j]) / 2), 6.0 - np.bincount(body.edges.ravel())
    places = np.stack([np.r_[i, j, i, j, :n], np.r_[i, j, j, i, :n]], axis=1)
    P = BCOO((jnp.concatenate([k, k, -k, -k, outside]), places), shape=(n, n))

    def under(load: jax.Array, start: Solution | None) -> Solution:
        return solve_qp(P, -load, lb=body.obstacle, warm_start=start)

    return jax.vmap(under)(body.loads, warm_start)


def train(body: Body, steps: int = 60) -> tuple[jax.Array, Solution, list[float]]:
    """The learned field, the displacements that it gives, and the misfit at each step."""
    solution = rest(body, body.true_field)
    size = jnp.abs(solution.z).max()
    seen = solution.z + NOISE * size * jax.random.normal(jax.random.key(0), solution.z.shape)

    def loss(field: jax.Array, start: Solution | None) -> tuple[jax.Array, Any]:
        solution = rest(body, field, start)
        misfit = jnp.mean((solution.z - seen) ** 2) / size**2
        variation = jnp.mean(jnp.sqrt((field[body.edges[0]] - field[body.edges[1]]) ** 2 + 1e-3))
        return misfit + ROUGHNESS * variation, (solution, jnp.sqrt(misfit))

    field, optimizer = jnp.zeros(body.side**3), optax.adam(0.08, eps=1e-7)
    state, gradient, misfits = optimizer.init(field), jax.jit(jax.grad(loss, has_aux=True)), []
    solution = rest(body, field)
    for _ in range(steps):
        slope, (solution, misfit) = gradient(field, solution)
        updates, state = optimizer.update(slope, state)
        field = optax.apply_updates(field, updates)
        misfits.append(float(misfit))
    return field, solution, misfits


def draw(body: Body, field: jax.Array, solution: Solution, misfits: list[float], path: str) -> None:
    """The middle slice of each field, and the course of the misfit."""
    from matplotlib.figure import Figure

    def middle(values: Any) -> np.ndarray:
        return np.reshape(values, (body.side,) * 3)[:, :, body.side // 2].T

    figure = Figure((12, 2.9), layout="constrained")
    *slices, course = figure.subplots(1, 4)
    panels = {
        "Displacement and contact": (solution.z[0], {"cmap": "Blues_r"}),
        "True stiffness": (np.exp(body.true_field), {"vmin": 1, "vmax": 4}),
        "Learned stiffness": (np.exp(field), {"vmin": 1, "vmax": 4}),
    }
    for axes, (title, (values, style)) in zip(slices, panels.items(), strict=True):
        figure.colorbar(axes.imshow(middle(values), origin="lower", **style))
        axes.set(title=title, xticks=[], yticks=[])
    slices[0].contour(middle(solution.mu_box[0] != 0), [0.5], colors="orange")
    course.semilogy(misfits)
    course.axhline(NOISE, color="grey", linestyle=":", label="noise")
    course.set(title="Relative misfit", xlabel="step")
    course.legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    body = cube(24)
    field, solution, misfits = train(body)
    print(f"The misfit fell from {misfits[0]:.4f} to {misfits[-1]:.4f}, with noise of {NOISE}.")
    draw(body, field, solution, misfits, sys.argv[1] if len(sys.argv) > 1 else "inclusion.png")
