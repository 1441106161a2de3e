"""Small QPs as applications pose them. Every random array is drawn anew for each call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Arrays = dict[str, Any]


class Application(NamedTuple):
    """Arguments of `solve_qp`, by name."""

    fixed: Arrays
    draw: Callable[[np.random.Generator], Arrays]
    learned: tuple[str, ...]
    own: tuple[str, ...] = ()  # These have a leading axis of examples, or of steps.
    scanned: bool = False  # Each q is moved by half the previous z.


def filters(count: int = 0, n: int = 7, m: int = 78, least: float = 0.1, **options) -> Application:
    """Safety filters: the command nearest a wanted one, within random half-spaces."""
    each = (count,) * (count > 0)

    def draw(rng):
        q, C = rng.standard_normal((*each, n)), rng.standard_normal((*each, m, n))
        return {"q": q, "C": C, "d": rng.uniform(least, 3, (*each, m))}

    names = ("q", "C", "d")
    return Application({"P": np.eye(n), **options}, draw, names, names if count else ())


def routes(curvature: float, side: int = 5, count: int = 64, **options) -> Application:
    """Unit flows from corner to corner of a grid. One conservation law follows from the rest."""
    nodes = np.arange(side * side).reshape(side, side)
    tails = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    heads = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    A = (nodes.reshape(-1, 1) == tails) * 1.0 - (nodes.reshape(-1, 1) == heads)
    b = np.zeros(side * side)
    b[0], b[-1] = 1.0, -1.0
    fixed = {"P": curvature * np.eye(len(tails)), "A": A, "b": b, "lb": 0.0, **options}
    return Application(
        fixed, lambda rng: {"q": rng.uniform(0.5, 2, (count, len(tails)))}, ("q",), ("q",)
    )


def transport(side: int = 5, count: int = 128) -> Application:
    """Transport plans with every row and column sum given, so that one is redundant."""
    A = np.vstack([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])

    def draw(rng):
        weights = np.exp(rng.standard_normal((count, 2, side)))
        marginals = weights / weights.sum(axis=2, keepdims=True)
        return {"q": rng.random((count, side * side)), "b": marginals.reshape(count, -1)}

    return Application({"P": np.eye(side * side) / 2, "A": A, "lb": 0.0}, draw, ("q",), ("q", "b"))


def sudoku(count: int = 150, n: int = 64, p: int = 40) -> Application:
    def draw(rng):
        A = rng.random((p, n))
        return {"A": A, "b": A.sum(axis=1) / 4, "q": -1.0 * (rng.random((count, n)) < 0.12)}

    return Application({"P": np.eye(n) / 10, "lb": 0.0}, draw, ("A", "b"), ("q",))


def svm(count: int = 8, ways: int = 5, shots: int = 15, features: int = 64) -> Application:
    """The dual of a multi-class support vector machine, as few-shot learners solve it."""
    samples = ways * shots
    labels = np.tile(np.eye(ways), (shots, 1)).ravel()

    def draw(rng):
        X = rng.standard_normal((count, samples, features))
        return {"P": np.kron(X @ X.mT, np.eye(ways)) + np.eye(samples * ways)}

    A, b = np.kron(np.eye(samples), np.ones(ways)), np.zeros(samples)
    return Application({"q": -labels, "A": A, "b": b, "ub": 0.1 * labels}, draw, ("P",), ("P",))


def portfolio(count: int = 64, n: int = 100, factors: int = 10) -> Application:
    def draw(rng):
        F = rng.standard_normal((count, n, factors))
        return {"P": F @ F.mT + 0.2 * np.eye(n), "q": rng.standard_normal((count, n))}

    fixed = {"A": np.ones((1, n)), "b": np.ones(1), "lb": 0.0, "ub": 0.1}
    return Application(fixed, draw, ("P", "q"), ("P", "q"))


def projection(count: int = 1024, n: int = 100, rows: int = 50) -> Application:
    def draw(rng):
        A, C = rng.standard_normal((2, rows, n))
        d = np.abs(C @ np.linalg.pinv(A)).sum(axis=1)
        q, b = rng.standard_normal((count, n)), rng.uniform(-1, 1, (count, rows))
        return {"q": q, "A": A, "b": b, "C": C, "d": d}

    return Application({"P": np.eye(n)}, draw, ("q",), ("q", "b"))


APPLICATIONS: dict[str, Callable[[], Application]] = {
    "filter": filters,
    "elastic filter": lambda: filters(least=-0.3, elastic=1e3),
    "filter in a scan": lambda: filters(200)._replace(scanned=True),
    "filter batch": lambda: filters(256),
    "elastic batch": lambda: filters(256, least=-0.3, elastic=1e3),
    "smoothed batch": lambda: filters(64, n=4, m=110, smoothing=1e-2),
    "ridge routes": lambda: routes(0.5),
    "smoothed routes": lambda: routes(0.0, smoothing=0.05),
    "transport": transport,
    "sudoku": sudoku,
    "svm": svm,
    "portfolio": portfolio,
    "projection": projection,
}
