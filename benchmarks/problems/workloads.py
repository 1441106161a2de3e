"""The paper's problem families, and the Maros-Meszaros files, as NumPy and SciPy arrays."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy.spatial import KDTree

CHAIN_POINTS = 100


class Workload(NamedTuple):
    """min ½z'Pz + q'z subject to Az = b and Cz ≤ d. Per-example arrays have a leading axis."""

    P: Any
    A: Any
    b: np.ndarray
    C: Any
    d: np.ndarray
    draw_q: Callable[[], np.ndarray]

    @property
    def sparse(self) -> bool:
        return sp.issparse(self.P)

    @property
    def own_matrices(self) -> bool:
        return self.P.ndim == 3


def to_jax(array: Any) -> Any:
    return BCOO.from_scipy_sparse(array) if sp.issparse(array) else jnp.asarray(array)


def simplex(n: int) -> Workload:
    """Projection onto the probability simplex, with the bounds as 2n rows of C."""
    rng, eye = np.random.default_rng(0), sp.identity(n, format="csc")
    A, C = sp.csc_matrix(np.ones((1, n))), sp.vstack([-eye, eye], format="csc")
    d = np.concatenate([np.zeros(n), np.ones(n)])
    return Workload(2 * eye, A, np.ones(1), C, d, lambda: -2 * rng.standard_normal(n))


def chain(n: int) -> Workload:
    """Projection of 100 points onto a chain with links of length 1, each link as two rows."""
    rng = np.random.default_rng(0)
    steps = sp.diags([1.0, -1.0], [0, 1], shape=(CHAIN_POINTS - 1, CHAIN_POINTS))
    links = sp.kron(steps, sp.identity(n // CHAIN_POINTS), format="csc")
    P, C = 2 * sp.identity(n, format="csc"), sp.vstack([links, -links], format="csc")
    A, d = sp.csc_matrix((0, n)), np.ones(C.shape[0])
    return Workload(P, A, np.zeros(0), C, d, lambda: -20 * rng.standard_normal(n))


def _feasible_at_ones(P: Any, A: Any, C: Any, rng: np.random.Generator) -> Workload:
    ones = np.ones(P.shape[0])
    return Workload(P, A, A @ ones, C, C @ ones + 1, lambda: rng.random(len(ones)))


def random_dense(n: int) -> Workload:
    rng = np.random.default_rng(0)
    Q, A, C = rng.random((n, n)), rng.random((n // 2, n)), rng.random((n, n))
    return _feasible_at_ones(Q.T @ Q + 1e-4 * np.eye(n), A, C, rng)


def random_sparse(n: int) -> Workload:
    """P is the squared Laplacian of a 3-nearest-neighbour graph, so it is singular."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((n, 3))
    neighbours = KDTree(points).query(points, k=4)[1][:, 1:].ravel()
    graph = sp.csr_matrix((np.ones(3 * n), (np.repeat(np.arange(n), 3), neighbours)), shape=(n, n))
    laplacian = sp.csgraph.laplacian(graph.maximum(graph.T))

    def rows(count: int) -> Any:
        row = np.repeat(np.arange(count), np.maximum(rng.binomial(n, 5e-4, count), 1))
        entries = rng.standard_normal(len(row)), (row, rng.integers(n, size=len(row)))
        return sp.csc_matrix(entries, shape=(count, n))

    P = sp.csc_matrix(laplacian.T @ laplacian).sorted_indices()
    return _feasible_at_ones(P, rows(n // 2), rows(n), rng)


def grid_laplacian(n: int) -> Workload:
    """A field on a cube of n points, under a random load, with its bounds as 2n rows of C."""
    rng, side, eye = np.random.default_rng(0), round(n ** (1 / 3)), sp.identity(n, format="csc")
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    P, C = sp.kronsum(sp.kronsum(line, line), line, "csc"), sp.vstack([-eye, eye], format="csc")
    A, d = sp.csc_matrix((0, n)), np.full(2 * n, 0.3)
    return Workload(P, A, np.zeros(0), C, d, lambda: rng.standard_normal(n))


def layer(n: int, examples: int, own_matrices: bool = False) -> Workload:
    rng, each = np.random.default_rng(0), (examples,) * own_matrices
    L, C, A = (rng.standard_normal((*each, rows, n)) for rows in (n, n, n // 4))
    inside = rng.standard_normal(n)
    P, d = L @ L.mT / n + 0.1 * np.eye(n), C @ inside + rng.random((*each, n))
    return Workload(P, A, A @ inside, C, d, lambda: rng.standard_normal((examples, n)))


def maros_meszaros(path: Path) -> Workload:
    """Each finite limit of an inequality becomes a row of C."""
    stored = scipy.io.loadmat(path, spmatrix=False)
    P, rows = (sp.csr_matrix(stored[name], dtype=float) for name in "PA")
    q, lower, upper = (stored[name].astype(float).ravel() for name in "qlu")
    equal = upper - lower < 1e-10
    above, below = ~equal & (upper < 9e19), ~equal & (lower > -9e19)
    C = sp.vstack([rows[above], -rows[below]], format="csc")
    d = np.concatenate([upper[above], -lower[below]])
    return Workload(P.tocsc(), rows[equal].tocsc(), upper[equal], C, d, q.copy)


def slope_vectors(n: int) -> tuple[np.ndarray, np.ndarray]:
    """w and u of the reference slopes: the derivative of w·z along u in q."""
    squares = np.arange(1, n + 1) ** 2
    return np.sin(squares % 1009), np.cos(squares % 997)


def residuals(workload: Workload, q: Any, z: Any, lam: Any, mu: Any) -> tuple[float, float, float]:
    """The paper's primal residual, dual residual and gap, computed apart from any layer."""
    P, A, b, C, d, _ = workload
    primal = max(np.abs(A @ z - b).max(initial=0.0), (C @ z - d).max(initial=0.0))
    dual = np.abs(P @ z + q + A.T @ lam + C.T @ mu).max()
    return float(primal), float(dual), float(abs(z @ (P @ z) + q @ z + b @ lam + d @ mu))


def point_residuals(workload: Workload, q: Any, point: Any) -> tuple[float, float, float]:
    """Of a layer's point. Without multipliers, the best ones for its z stand in."""
    z, *multipliers = (np.asarray(part).ravel() for part in point)
    if multipliers:
        return residuals(workload, q, z, *multipliers)
    P, A, b, C, d, _ = workload

    def fitted(margin: float) -> tuple[float, float, float]:
        near = np.flatnonzero(C @ z - d > -margin)
        rows = sp.vstack([sp.csr_matrix(A), sp.csr_matrix(C)[near]]).toarray()
        y, mu = np.linalg.lstsq(rows.T, -(P @ z + q))[0], np.zeros(len(d))
        mu[near] = y[len(b) :].clip(min=0.0)
        return residuals(workload, q, z, y[: len(b)], mu)

    return min(map(fitted, (1e-5, 1e-3)), key=max)
