"""Tiny, badly conditioned problems, and their solutions and Jacobians in rational arithmetic."""

from fractions import Fraction
from itertools import combinations

import numpy as np

_rational = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


def _inverse(matrix):
    """By Gauss-Jordan elimination. None if there is none."""
    size = len(matrix)
    table = np.hstack([matrix, _rational(np.eye(size))])
    for column in range(size):
        pivot = next((row for row in range(column, size) if table[row, column]), None)
        if pivot is None:
            return None
        table[[column, pivot]] = table[[pivot, column]]
        table[column] /= table[column, column]
        for row in range(size):
            if row != column and table[row, column]:
                table[row] -= table[row, column] * table[column]
    return table[:, size:]


def solve_exactly(P, q, C, d, likely=()):
    """z, and its Jacobian in q and d side by side. It tries each active set, `likely` first."""
    (m, n), (P, q, C, d) = C.shape, map(_rational, (P, q, C, d))
    P = (P + P.T) / 2
    subsets = (rows for size in range(n + 1) for rows in combinations(range(m), size))
    for rows in map(list, (likely, *subsets)):
        corner = np.zeros((len(rows), len(rows)), dtype=object)
        inverse = _inverse(np.block([[P, C[rows].T], [C[rows], corner]]))
        if inverse is None:
            continue
        x = inverse @ np.concatenate([-q, d[rows]])
        if (x[n:] >= 0).all() and (C @ x[:n] <= d).all():
            jacobian = np.zeros((n, n + m))
            jacobian[:, :n] = -inverse[:n, :n]
            jacobian[:, n + np.array(rows, dtype=int)] = inverse[:n, n:]
            return x[:n].astype(float), jacobian
    return None


def spread_weights(rng, decades):
    """A diagonal P, with targets of size 1."""
    weights = 10 ** rng.permutation(np.linspace(-decades / 2, decades / 2, 4))
    C = rng.standard_normal((4, 4)) * (rng.random((4, 4)) < 0.8)
    return np.diag(weights), weights * rng.standard_normal(4), C, rng.random(4)


def costly_slack(rng, cost):
    """Bounded inputs, and a slack variable that makes up for what they cannot give."""
    gains = 10 ** rng.uniform(0, 3) * rng.uniform(0.5, 1.5, 2)
    C = np.vstack([-np.append(gains, 1.0), np.eye(3)[:2], rng.standard_normal(3) * [1, 1, 0]])
    d = np.array([-gains.sum() - rng.uniform(-1, 2), 1.0, 1.0, 5.0])
    return np.diag([1.0, 1.0, cost]), np.append(rng.standard_normal(2), 0.0), C, d


def narrow_wedge(rng, angle):
    """Two nearly parallel rows that both hold, in a random frame or along the axes."""
    frame = np.linalg.qr(rng.standard_normal((3, 3)))[0] if rng.random() < 0.7 else np.eye(3)
    C = np.array([[angle, 1, 0], [-angle, 1, 0], [0, 0.3, 1]]) @ frame
    z, mu = rng.standard_normal(3) * rng.integers(2), rng.uniform(0.5, 1.5, 3) * [1, 1, 0]
    return np.eye(3), -z - mu @ C, C, C @ z + [0, 0, 1]


def faint_ridge(rng, ridge):
    """Damped least squares with fewer equations than unknowns, in a box."""
    n = rng.integers(3, 5)
    J = rng.standard_normal((rng.integers(1, n), n))
    C, d = np.vstack([np.eye(n), -np.eye(n)]), np.repeat([2.0, 1.0], n)
    return J.T @ J + ridge * np.eye(n), -J.T @ rng.standard_normal(len(J)), C, d


def is_near(found, expected, tolerance):
    """Each entry, against itself and a thousandth of the largest in its row or its column."""
    sizes = np.abs(np.atleast_2d(expected))
    rows, columns = sizes.max(axis=1, keepdims=True), sizes.max(axis=0)
    floor = 1e-3 * np.minimum(rows, columns) + 1e-6 * max(sizes.max(), 1.0)
    return bool((np.abs(found - expected) <= tolerance * (sizes + floor)).all())
