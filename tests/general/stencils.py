"""Ill-conditioned problems whose answers are known in closed form, or by a change of units."""

from math import factorial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre


class Known(NamedTuple):
    """`solve_qp`'s keywords, the solution, and the gradient of w'z in q."""

    qp: dict
    z: np.ndarray
    w: np.ndarray
    gradient: np.ndarray


def differences(n, order):
    taps = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sp.diags_array(list(taps), offsets=range(order + 1), shape=(n - order, n), format="csr")


def projector(basis):
    Q = np.linalg.qr(basis)[0]
    return lambda v: Q @ (Q.T @ v)


def polynomial_fit(n, order, equalities, seed=0, dtype=np.float64):
    """The nearest point with no differences of this order, or none above zero, is a polynomial.

    The data lie above it by the next orthogonal polynomial, which makes every inequality active.
    """
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, n)
    onto = projector(legendre.legvander(x, order - 1))
    beyond = legendre.Legendre.basis(order)(x)
    y = onto(np.cos(x + rng.random())) + (beyond - onto(beyond)) * rng.uniform(0.99, 1.01, n)
    y, w, D = y.astype(dtype), np.sin(3 * x + 1), differences(n, order)
    rows = {"A": D, "b": 0.0} if equalities else {"C": D, "d": 0.0}
    return Known({"P": 1.0, "q": -y, **rows}, onto(y), w, -onto(w))


def trend_filter(n, order, knots=3):
    """min ½|x - y|² + weight·Σt with -t ≤ Dx ≤ t. The data are built from a spline solution."""
    rng, m, D = np.random.default_rng(0), n - order, differences(n, order)
    places = (np.arange(1, knots + 1) * m) // (knots + 1)
    signs = (-1.0) ** np.arange(knots)
    # The multipliers are a smooth wave that touches ±1 at the knots and flattens out at the ends.
    nodes = np.r_[-1, places, m]
    wave = np.zeros(m)
    for sign, left, top, right in zip(signs, nodes, places, nodes[2:], strict=False):
        rise = np.interp(np.arange(m), [left, top, right], [0, np.pi / 2, np.pi])
        wave += sign * np.sin(rise) ** (2 * order)
    steps = np.zeros((n, order + knots))
    steps[places + order, order + np.arange(knots)] = 1.0
    for _ in range(order):
        steps = np.cumsum(steps, axis=0)
    steps[:, :order] = legendre.legvander(np.linspace(-1, 1, n), order - 1)
    basis = steps / np.abs(steps).max(axis=0)
    x = basis @ np.r_[rng.normal(size=order), signs]
    weight = 1 / np.abs(D.T @ wave).max()
    eye, w = sp.eye_array(m), np.sin(np.linspace(1, 4, n))
    qp = {
        "P": np.r_[np.ones(n), np.zeros(m)],
        "q": np.r_[-x - weight * D.T @ wave, np.full(m, weight)],
        "C": sp.block_array([[D, -eye], [-D, -eye]]),
        "d": 0.0,
    }
    return Known(qp, x, np.r_[w, np.zeros(m)], -projector(basis)(w))


def cantilever(n):
    """A beam under its own weight. P is the square of a triangle, which two running sums invert."""
    D = differences(n + 2, 2)[:, 2:]

    def inverse(v):
        return v[::-1].cumsum().cumsum()[::-1].cumsum().cumsum()

    q, w = np.full(n, 2.0 ** -round(4 * np.log2(n))), np.sin(np.linspace(0, 3, n))
    return Known({"P": D.T @ D, "q": q}, -inverse(q), w, -inverse(w))


def snap_spline(segments, seconds, corridor=None):
    """Septic pieces through waypoints with the least snap, and the unit of each coefficient."""
    rng, powers = np.random.default_rng(3), np.arange(8)
    lengths, way = seconds * rng.uniform(0.6, 1.8, segments), rng.normal(size=segments + 1).cumsum()

    def falling(r):
        return np.array([factorial(j) // factorial(j - r) if j >= r else 0 for j in powers])

    def derivative(r, share):
        rows = falling(r) * (share * lengths[:, None]) ** (powers - r).clip(0)
        return sp.block_diag(list(rows[:, None]), format="csr")

    exponent = (powers[:, None] + powers - 7).clip(1)
    snap = [np.outer(falling(4), falling(4)) * t**exponent / exponent for t in lengths]
    # Velocity, acceleration and jerk are continuous, and zero at both ends.
    before, after = (sp.eye_array(segments + 1, segments, k=k) for k in (-1, 0))
    joins = [before @ derivative(r, 1) - after @ derivative(r, 0) for r in (1, 2, 3)]
    qp = {
        "P": sp.block_diag(snap, format="csr"),
        "q": np.zeros(8 * segments),
        "A": sp.vstack([derivative(0, 0), derivative(0, 1), *joins], format="csr"),
        "b": np.r_[way[:-1], way[1:], np.zeros(3 * segments + 3)],
    }
    if corridor:
        middle = (way[:-1] + way[1:]) / 2
        qp |= {"C": derivative(0, 0.5), "d_lower": middle - corridor, "d": middle + corridor}
    return qp, np.tile(float(seconds) ** -powers, segments)
