"""Sparse QPs of a few hundred to a few thousand variables, with one pattern and new values."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

Arrays = dict[str, Any]


class Family(NamedTuple):
    """Arguments of `solve_qp` by name. A matrix is given by its values, in row-major order."""

    patterns: dict[str, sp.coo_matrix]
    fixed: Arrays
    draw: Callable[[np.random.Generator, int], Arrays]  # With a leading axis of that many examples.

    def arguments(self, own: Arrays) -> Arrays:
        given = {**self.fixed, **own}
        for name, pattern in self.patterns.items():
            indices = np.column_stack([pattern.row, pattern.col])
            given[name] = BCOO((given[name], indices), shape=pattern.shape)
        return given

    def in_scipy(self, own: Arrays) -> Arrays:
        given = {**self.fixed, **own}
        for name, pattern in self.patterns.items():
            given[name] = sp.csc_matrix((given[name], (pattern.row, pattern.col)), pattern.shape)
        return given


def _row_major(matrix: Any) -> sp.coo_matrix:
    matrix = sp.csr_matrix(matrix).sorted_indices()
    matrix.eliminate_zeros()
    return matrix.tocoo()


def _edges(height: int, width: int) -> sp.csr_matrix:
    """The incidence matrix of a grid, with a row for each edge."""
    node = np.arange(height * width).reshape(height, width)
    tails = np.append(node[:-1], node[:, :-1])
    heads = np.append(node[1:], node[:, 1:])
    identity = sp.eye(node.size, format="csr")
    return identity[heads] - identity[tails]


def control(states: int = 12, inputs: int = 4, horizon: int = 20, limit: float = np.inf) -> Family:
    """z is the states after each step, then the inputs. Row t says Fx + Gu - x' = 0.

    The inputs are bounded. With a `limit` the states are too, and they track a target beyond it.
    """
    # Numbering the entries of [F G], with -1 last, lays out the values of A.
    numbers = 1 + np.arange(states * (states + inputs)).reshape(states, -1)
    on_states = sp.kron(sp.eye(horizon, k=-1), numbers[:, :states])
    on_states += (numbers.size + 1) * sp.eye(horizon * states)
    A = _row_major(sp.hstack([on_states, sp.kron(sp.eye(horizon), numbers[:, states:])]))
    sizes, n, tracks = [horizon * states, horizon * inputs], A.shape[1], limit < np.inf

    def draw(rng, count):
        F = 0.95 * np.eye(states) + rng.normal(0, 0.17 / states**0.5, (count, states, states))
        # With a growing mode, inputs this weak would lose control of some of the closed loops.
        F /= np.abs(np.linalg.eigvals(F)).max(axis=1).clip(min=1.0)[:, None, None]
        G = rng.normal(0, 0.3, (count, states, inputs))
        values = np.append(np.append(F, G, axis=2).reshape(count, -1), -np.ones((count, 1)), axis=1)
        b, q = np.zeros((count, sizes[0])), np.zeros((count, n))
        first = rng.normal(0, limit / 5 if tracks else 1.0, (count, states))
        b[:, :states] = -np.einsum("bij,bj->bi", F, first)
        if tracks:
            q[:, : sizes[0]] = np.tile(rng.normal(0, 3 * limit, (count, states)), horizon)
        P = rng.uniform(0.5, 1.5, (count, n))
        return {"P": P, "q": q, "A": values[:, A.data.astype(int) - 1], "b": b}

    ub = np.repeat([limit, 0.5], sizes)
    return Family({"P": _row_major(sp.eye(n)), "A": A}, {"lb": -ub, "ub": ub}, draw)


def portfolio(assets: int = 500, factors: int = 20) -> Family:
    """z is the long-only weights, then their exposures. An asset has a quarter of the factors."""
    exposed = np.random.default_rng(0).random((factors, assets)) < 0.25
    A = _row_major(sp.bmat([[exposed, -sp.eye(factors)], [np.ones((1, assets)), None]]))
    is_loading, is_asset = (A.row < factors) & (A.col < assets), np.arange(A.shape[1]) < assets

    def draw(rng, count):
        shape = count, len(is_asset)
        return {
            "P": np.where(is_asset, rng.uniform(0.5, 4.0, shape), 1.0),
            "q": rng.normal(0, 0.1, shape) * is_asset,
            "A": np.where(is_loading, rng.standard_normal((count, A.nnz)), A.data),
        }

    fixed = {"b": np.eye(factors + 1)[-1], "lb": np.where(is_asset, 0.0, -np.inf)}
    return Family({"P": _row_major(sp.eye(len(is_asset))), "A": A}, fixed, draw)


def isotonic(points: int = 1000) -> Family:
    """The rising sequence that is nearest to noisy samples of a line."""
    C = _row_major(-_edges(1, points))

    def draw(rng, count):
        P = rng.uniform(0.5, 1.5, (count, points))
        return {"P": P, "q": -P * rng.normal(np.linspace(0, 3, points), 0.2, P.shape)}

    fixed = {"C": C.data, "d": np.zeros(points - 1)}
    return Family({"P": _row_major(sp.eye(points)), "C": C}, fixed, draw)


def flows(side: int = 16) -> Family:
    """Flows between 0 and 1 on a grid. One node's balance follows from the others."""
    A = _row_major(_edges(side, side).T)
    n = A.shape[1]

    def draw(rng, count):
        b = rng.uniform(0.1, 0.9, (count, n)) @ A.T
        return {"P": rng.uniform(0.5, 1.5, (count, n)), "q": rng.normal(size=(count, n)), "b": b}

    fixed = {"A": A.data, "lb": np.zeros(n), "ub": np.ones(n)}
    return Family({"P": _row_major(sp.eye(n)), "A": A}, fixed, draw)


def variation(height: int = 24, width: int = 24) -> Family:
    """Total variation: z is an image of four flat parts, then a bound on each jump."""
    jumps = _edges(height, width)
    (m, n), bounds = jumps.shape, sp.eye(jumps.shape[0])
    C = _row_major(sp.bmat([[jumps, -bounds], [-jumps, -bounds]]))
    P = _row_major(sp.diags(np.repeat([1.0, 0.0], [n, m])))
    part = np.add.outer(
        2 * (2 * np.arange(height) // height), 2 * np.arange(width) // width
    ).ravel()

    def draw(rng, count):
        image = rng.normal(rng.random((count, 4))[:, part], 0.1)
        return {"q": np.append(-image, rng.uniform(0.05, 0.1, (count, m)), axis=1)}

    return Family({"P": P, "C": C}, {"P": P.data, "C": C.data, "d": np.zeros(2 * m)}, draw)


FAMILIES = {
    "control": control,
    "control, 4 states": partial(control, 4, 1, 50),
    "control, 200 steps": partial(control, horizon=200),
    "control, 40 states": partial(control, 40, 10, 50),
    "control, 40 bounded states": partial(control, 40, 10, 50, limit=0.6),
    "portfolio": portfolio,
    "isotonic": isotonic,
    "flows": flows,
    "variation": variation,
}
