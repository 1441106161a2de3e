"""Sparse problems that are each written twice: as functions, and as matrices built by hand."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from benchmarks.problems.meshes import dented_square
from jax_dqp import minimize_quadratic, solve_qp


class Pair(NamedTuple):
    """Two layers from the same learned arrays to the same flat z."""

    by_functions: Callable[..., jax.Array]
    by_hand: Callable[..., jax.Array]
    draw: Callable[[np.random.Generator], tuple[Any, ...]]


def _sparse(shape: tuple[int, int], *blocks: tuple[Any, Any, Any]) -> BCOO:
    """From blocks of rows, columns and values, which broadcast."""
    places = [np.stack(np.broadcast_arrays(rows, columns), axis=-1) for rows, columns, _ in blocks]
    values = [
        jnp.broadcast_to(x[2], at.shape[:-1]).ravel() for x, at in zip(blocks, places, strict=True)
    ]
    indices = np.concatenate([at.reshape(-1, 2) for at in places]).astype(np.int32)
    return BCOO((jnp.concatenate(values), indices), shape=shape)


def control(steps: int, states: int = 12, inputs: int = 4) -> Pair:
    """Linear MPC with bounded inputs. The dynamics and the weights are learned."""
    u = np.arange(steps * inputs).reshape(steps, inputs)
    x = u.size + np.arange(steps * states).reshape(steps, states)

    def by_functions(F, G, weights, start):
        def defect(before, stage):
            return stage["x"], F @ before + G @ stage["u"] - stage["x"]

        z = minimize_quadratic(
            lambda v: jnp.sum(weights * v["x"] ** 2) + 0.1 * jnp.sum(v["u"] ** 2),
            {"u": jnp.zeros(u.shape), "x": jnp.zeros(x.shape)},
            equalities=lambda v: jax.lax.scan(defect, start, v)[1],
            lb={"u": -0.5, "x": None},
            ub={"u": 0.5, "x": None},
        ).z
        return jnp.append(z["u"], z["x"])

    def by_hand(F, G, weights, start):
        rows = (x - u.size)[..., None]
        blocks = (rows[1:], x[:-1, None], F), (rows, u[:, None], G), (rows, x[..., None], -1.0)
        A, b = (
            _sparse((x.size, u.size + x.size), *blocks),
            jnp.zeros(x.size).at[:states].set(-F @ start),
        )
        P = jnp.append(jnp.full(u.size, 0.2), jnp.tile(2 * weights, steps))
        limit = np.append(np.full(u.size, 0.5), np.full(x.size, np.inf))
        return solve_qp(P, jnp.zeros_like(P), A, b, lb=-limit, ub=limit).z

    def draw(rng):
        F = 0.95 * np.eye(states) + rng.normal(0, 0.17 / states**0.5, (states, states))
        F /= max(1.01 * np.abs(np.linalg.eigvals(F)).max(), 1.0)
        return (
            F,
            rng.normal(0, 0.3, (states, inputs)),
            rng.uniform(1, 2, states),
            rng.normal(size=states),
        )

    return Pair(by_functions, by_hand, draw)


def _smoothed_by_hand(
    i: np.ndarray, j: np.ndarray, w: Any, y: Any, **constraints: Any
) -> jax.Array:
    """Minimises |z - y|² + Σ w (zᵢ - zⱼ)², with z in [0, 1]."""
    every = np.arange(len(y))
    diagonal = jnp.ones_like(y).at[i].add(w).at[j].add(w)
    P = _sparse((len(y),) * 2, (every, every, diagonal), (i, j, -w), (j, i, -w))
    return solve_qp(P, -y, lb=0.0, ub=1.0, **constraints).z


def image(side: int, budget: bool = False) -> Pair:
    """Denoising with learned edge weights. A `budget` fixes the mean, which is a dense row."""
    pixel = np.arange(side * side).reshape(side, side)
    i, j = np.append(pixel[:-1], pixel[:, :-1]), np.append(pixel[1:], pixel[:, 1:])

    def by_functions(down, across, y):
        def energy(x):
            edges = jnp.sum(down * jnp.diff(x, axis=0) ** 2) + jnp.sum(
                across * jnp.diff(x, axis=1) ** 2
            )
            return jnp.sum((x - y) ** 2) + edges

        mean = (lambda x: x.mean() - 0.4) if budget else None
        return minimize_quadratic(energy, y, equalities=mean, lb=0.0, ub=1.0).z.ravel()

    def by_hand(down, across, y):
        mean = {"A": _sparse((1, y.size), (0, pixel, 1 / y.size)), "b": 0.4} if budget else {}
        return _smoothed_by_hand(i, j, jnp.append(down, across), y.ravel(), **mean)

    def draw(rng):
        y = (
            0.5
            + 0.6 * np.sin(pixel // side / 9) * np.cos(pixel % side / 13)
            + rng.normal(0, 0.2, pixel.shape)
        )
        return rng.uniform(0.2, 3, (side - 1, side)), rng.uniform(0.2, 3, (side, side - 1)), y

    return Pair(by_functions, by_hand, draw)


def graph(vertices: int, edges: int, hubs: int = 0) -> Pair:
    """Smoothing over a random graph with learned weights. Each hub is joined to every vertex."""
    i, j = np.random.default_rng(0).integers(vertices, size=(2, edges))
    i, j = (
        np.append(i, np.arange(hubs).repeat(vertices)),
        np.append(j, np.tile(np.arange(vertices), hubs)),
    )

    def by_functions(w, y):
        def energy(x):
            return jnp.sum((x - y) ** 2) + jnp.sum(w * (x[i] - x[j]) ** 2)

        return minimize_quadratic(energy, y, lb=0.0, ub=1.0).z

    def draw(rng):
        return rng.uniform(0.1, 1, len(i)) * vertices / len(i), rng.normal(0.5, 1, vertices)

    return Pair(by_functions, partial(_smoothed_by_hand, i, j), draw)


def mesh(side: int) -> Pair:
    """Fairing by |Lx|², for a Laplacian with learned weights and some anchored vertices."""
    n, (i, j) = side * side, dented_square(side).edges.T
    anchored = np.random.default_rng(0).random(n) < 0.02

    def by_functions(w, y):
        def energy(x):
            flow = w * (x[i] - x[j])
            laplacian = jax.ops.segment_sum(flow, i, n) - jax.ops.segment_sum(flow, j, n)
            return laplacian @ laplacian + jnp.sum(anchored * (x - y) ** 2)

        return minimize_quadratic(energy, y, lb=-0.8).z

    # L'L has a product for each pair of entries in a row of L.
    every = np.arange(n)
    rows, columns = np.r_[every, i, j], np.r_[every, j, i]
    in_row = sp.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)))
    left, right = (in_row @ in_row.T).nonzero()
    keys, place = np.unique(columns[left] * n + columns[right], return_inverse=True)

    def by_hand(w, y):
        L = jnp.concatenate([jnp.zeros(n).at[i].add(w).at[j].add(w), -w, -w])
        values = jax.ops.segment_sum(L[left] * L[right], place, len(keys))
        values += anchored[keys // n] & (keys // n == keys % n)
        return solve_qp(_sparse((n, n), (*np.divmod(keys, n), values)), -y * anchored, lb=-0.8).z

    def draw(rng):
        return rng.uniform(0.5, 1.5, len(i)), np.sin(every // side / 9) * np.cos(every % side / 13)

    return Pair(by_functions, by_hand, draw)


PAIRS = {
    "control, 100 steps": partial(control, 100),
    "control, 1,000 steps": partial(control, 1000),
    "image, 150 × 150": partial(image, 150),
    "image with a budget": partial(image, 150, budget=True),
    "mesh, 40,000 vertices": partial(mesh, 200),
    "graph with 3 hubs": partial(graph, 20_000, 60_000, hubs=3),
    "graph with a million edges": partial(graph, 20_000, 1_000_000),
}
