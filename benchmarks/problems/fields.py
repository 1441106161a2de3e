"""Large QPs on meshes, images and graphs, whose factors are far denser than their matrices.

A builder takes about how many variables to have and a seed, and gives the keywords of `solve_qp`.
The seed changes the values, and never the pattern.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

QP = dict[str, Any]


def _grid(n: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' coordinates in the unit cube, and the two ends of each edge."""
    shape = (round(n ** (1 / dimensions)),) * dimensions
    nodes = np.arange(math.prod(shape)).reshape(shape)
    ends = [[np.delete(nodes, i, axis).ravel() for i in (-1, 0)] for axis in range(dimensions)]
    return (np.indices(shape).reshape(dimensions, -1).T + 0.5) / shape[0], np.hstack(ends)


def _laplacian(n: int, ends: np.ndarray, rng: np.random.Generator) -> Any:
    """With a random weight on each edge. It is singular."""
    weights = sp.csr_array((rng.uniform(0.6, 1.4, ends.shape[1]), tuple(ends)), (n, n))
    weights += weights.T
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def obstacle(n: int, seed: int, dimensions: int = 3) -> QP:
    """A field that is tied to zero at the boundary, and is pressed onto a bump."""
    rng, (x, ends) = np.random.default_rng(seed), _grid(n, dimensions)
    missing_edges = 2.0 * dimensions - np.bincount(ends.ravel())
    P = _laplacian(len(x), ends, rng) + sp.diags_array(missing_edges)
    bump = 0.12 - 2 * ((x - rng.uniform(0.45, 0.55, dimensions)) ** 2).sum(axis=1)
    return {"P": P, "q": np.full(len(x), 5 * len(x) ** (-2 / dimensions)), "lb": bump}


def membrane(n: int, seed: int) -> QP:
    return obstacle(n, seed, dimensions=2)


def mass(n: int, seed: int) -> QP:
    """A smooth density between 0 and 1 in a potential well, with a given total."""
    rng, (x, ends) = np.random.default_rng(seed), _grid(n, 3)
    well = ((x - rng.uniform(0.4, 0.6, 3)) ** 2).sum(axis=1) * 300 * len(x) ** (-2 / 3)
    total = {"A": sp.csr_array(np.ones((1, len(x)))), "b": np.array([0.25 * len(x)])}
    return {"P": _laplacian(len(x), ends, rng), "q": well, "lb": 0.0, "ub": 1.0, **total}


def deconvolution(n: int, seed: int) -> QP:
    """A non-negative image of rings, from a blurred and noisy copy."""
    rng, (x, ends) = np.random.default_rng(seed), _grid(n, 2)
    side, offsets = math.isqrt(len(x)), np.arange(-2, 3)
    taps = np.exp(-rng.uniform(0.4, 0.5) * offsets**2)
    line = sp.diags_array(list(taps / taps.sum()), offsets=offsets, shape=(side, side))
    blur = sp.kron(line, line, format="csr")
    seen = blur @ (np.sin(40 * np.hypot(*x.T)) > 0) + 0.02 * rng.standard_normal(len(x))
    P = blur.T @ blur + 0.01 * _laplacian(len(x), ends, rng)
    return {"P": sp.csr_array(P), "q": -blur.T @ seen, "lb": 0.0}


def graph(n: int, seed: int) -> QP:
    """Scores between 0 and 1 that are smooth over a random graph."""
    rng, ends = np.random.default_rng(seed), np.random.default_rng(0).integers(n, size=(2, 3 * n))
    P = _laplacian(n, ends, rng) + 0.2 * sp.eye_array(n)
    return {"P": P, "q": rng.standard_normal(n), "lb": 0.0, "ub": 1.0}


def graph_with_rows(n: int, seed: int) -> QP:
    """The same with an inequality on three random variables for every fourth one."""
    rng, m = np.random.default_rng(seed), n // 4
    places = np.arange(m).repeat(3), np.random.default_rng(1).integers(n, size=3 * m)
    C = sp.csr_array((rng.standard_normal(3 * m), places), (m, n))
    return graph(n, seed) | {"C": C, "d": C @ rng.uniform(0.2, 0.8, n)}


def plate(n: int, seed: int) -> QP:
    """The membrane with its stiffness squared, which is too ill-conditioned for iterations."""
    qp = membrane(n, seed)
    return qp | {"P": qp["P"] @ qp["P"], "q": 20 * qp["q"] / len(qp["q"])}
