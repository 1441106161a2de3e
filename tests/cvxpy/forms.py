"""Small CVXPY problems, one for each way of writing a QP. Each has a unique solution."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


class Form(NamedTuple):
    problem: cp.Problem
    values: dict  # By parameter.
    outputs: list

    @property
    def parameters(self):
        return list(self.values)


CLARABEL = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def reference(form, values=None, settings=CLARABEL):
    """The outputs and the optimal value, from CVXPY."""
    for parameter, value in zip(form.values, values or form.values.values(), strict=True):
        if parameter.sparse_idx is None:
            parameter.value = value
        else:
            parameter.value_sparse = sp.coo_array(value)
    form.problem.solve(canon_backend="SCIPY", ignore_dpp=True, **settings)
    return [_value(output) for output in form.outputs], form.problem.value


def _value(output):
    if isinstance(output, cp.Constraint):
        return np.reshape(output.dual_value, output.shape)
    value = output.value if output.sparse_idx is None else output.value_sparse
    return value.toarray() if sp.issparse(value) else value


def _definite(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + np.eye(n)


def portfolio(rng):
    w, mean, risk = cp.Variable(5), cp.Parameter(5), cp.Parameter((5, 5), PSD=True)
    cap = cp.Parameter()
    constraints = [cp.sum(w) == 1, w >= 0, w <= cap]
    problem = cp.Problem(cp.Maximize(mean @ w - 0.3 * cp.quad_form(w, risk) + cap), constraints)
    values = {mean: rng.normal(size=5), risk: _definite(rng, 5), cap: 0.45}
    return Form(problem, values, [w, *constraints[:2]])


def least_squares_without_constraints(rng):
    x, A, b = cp.Variable(3), cp.Parameter((6, 3)), cp.Parameter(6)
    weight = cp.Parameter(nonneg=True)
    cost = cp.sum_squares(A @ x - b) + weight * cp.sum_squares(x - 1) + cp.sum(cp.abs(b) ** 2)
    cost += cp.square(weight) + cp.sum_squares(x[[0, 2]])
    values = {A: rng.normal(size=(6, 3)), b: rng.normal(size=6), weight: 0.7}
    b.value, weight.value = np.ones(6), 5.0  # Present values must leave no trace.
    return Form(cp.Problem(cp.Minimize(cost)), values, [x])


def without_parameters(rng):
    x = cp.Variable(4)
    limit = rng.normal(size=(3, 4)) @ x <= -1
    cost = cp.quad_form(x - 1, _definite(rng, 4)) + cp.sum_squares(rng.normal(size=(2, 4)) @ x)
    return Form(cp.Problem(cp.Minimize(cost), [limit]), {}, [x, limit])


def linear_program(rng):
    x, c, C, d = (
        cp.Variable(3, bounds=[-1, 2]),
        cp.Parameter(3),
        cp.Parameter((4, 3)),
        cp.Parameter(4),
    )
    limit = C @ x <= d
    values = {c: rng.normal(size=3), C: rng.normal(size=(4, 3)), d: rng.uniform(0.2, 1, 4)}
    return Form(cp.Problem(cp.Maximize(c @ x), [limit]), values, [limit, x])


def denoising(rng):
    x, y, weight = cp.Variable(7), cp.Parameter(7), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - y) + weight * cp.norm1(cp.diff(x))
    return Form(cp.Problem(cp.Minimize(cost)), {y: rng.normal(size=7), weight: 0.6}, [x])


def piecewise_linear(rng):
    x, y, floor = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    radius = cp.Parameter(4, nonneg=True)
    ball = cp.norm1(x) <= 2 + floor
    cost = cp.sum_squares(x - y) + 0.4 * cp.norm_inf(x - 0.1) + 0.3 * cp.sum(cp.pos(x - floor))
    cost += 0.2 * cp.sum(cp.maximum(x, 2 * x - 1, floor))
    constraints = [ball, cp.abs(x) <= radius, cp.min(x) >= -0.8]
    values = {y: 2 * rng.normal(size=4), floor: 0.23, radius: rng.uniform(0.5, 1, 4)}
    return Form(cp.Problem(cp.Minimize(cost), constraints), values, [x, ball])


def huber_and_hinge(rng):
    x, shift = cp.Variable(3), cp.Variable()
    A, b, knee = cp.Parameter((7, 3)), cp.Parameter(7), cp.Parameter(nonneg=True)
    cost = cp.sum(cp.huber(A @ x + shift - b, knee)) + cp.sum_squares(cp.pos(x + 0.5)) + shift**2
    values = {A: rng.normal(size=(7, 3)), b: 2 * rng.normal(size=7), knee: 0.9}
    return Form(cp.Problem(cp.Minimize(cost)), values, [x, shift])


def matrices(rng):
    X, Y, W = cp.Variable((2, 3)), cp.Parameter((2, 3)), cp.Parameter((2, 3), nonneg=True)
    sums, by_column = cp.Parameter(2), cp.Parameter(3, nonneg=True)
    constraints = [sums == cp.sum(X, axis=1), X >= -0.4]
    cost = cp.sum_squares(X - Y) + cp.sum(cp.multiply(W, cp.square(X)))
    cost += by_column @ cp.sum_squares(X, axis=0)
    values = {Y: 3 * rng.normal(size=(2, 3)), W: rng.uniform(0.1, 1, (2, 3))}
    values |= {sums: rng.uniform(size=2), by_column: rng.uniform(0.1, 1, 3)}
    return Form(cp.Problem(cp.Minimize(cost), constraints), values, [X, *constraints])


def structured_parameters(rng):
    x, y = cp.Variable(3), cp.Parameter(3, nonpos=True)
    S, D = cp.Parameter((3, 3), symmetric=True), cp.Parameter((3, 3), diag=True)
    N, pattern = cp.Parameter((3, 3), NSD=True), ([1, 0, 0], [1, 2, 0])
    B = cp.Parameter((2, 3), sparsity=pattern)
    constraints = [S @ x <= 0.2, B @ x <= 0.1]
    cost = cp.sum_squares(D @ x - y) - cp.quad_form(2 * x[::-1] + 1, N)
    values = {S: _definite(rng, 3) - 3, D: np.diag(rng.uniform(1, 2, 3)), N: -_definite(rng, 3)}
    values |= {
        B: sp.coo_array((-rng.uniform(1, 2, 3), pattern)).toarray(),
        y: -rng.uniform(size=3) - 1,
    }
    return Form(cp.Problem(cp.Minimize(cost), constraints), values, [x, *constraints])


def structured_variables(rng):
    S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
    B = cp.Variable((3, 3), sparsity=([0, 2], [1, 0]))
    Y, trace = cp.Parameter((3, 3)), cp.trace(S) == 1
    cost = cp.sum_squares(S - Y) + cp.sum_squares(D + B - 2 * Y) + cp.sum_squares(D - S)
    return Form(
        cp.Problem(cp.Minimize(cost), [trace]), {Y: rng.normal(size=(3, 3))}, [S, D, B, trace]
    )


def parametric_bounds(rng):
    low, high, Y = cp.Parameter((2, 2)), cp.Parameter(), cp.Parameter((2, 2))
    X, s = cp.Variable((2, 2), bounds=[low, 2 * high]), cp.Variable(2, nonpos=True)
    t = cp.Variable(2, nonneg=True, bounds=[high, None])
    cost = cp.sum_squares(X - Y) + cp.sum_squares(s - Y[0]) + cp.sum_squares(t - Y[1])
    values = {low: -rng.uniform(0.1, 1, (2, 2)), high: 0.3, Y: np.array([[2.0, -2.0], [0.1, 0.5]])}
    return Form(cp.Problem(cp.Minimize(cost), []), values, [X, s, t])


def control(rng):
    X, U = cp.Variable((2, 5)), cp.Variable((1, 4))
    A, B, start = cp.Parameter((2, 2)), cp.Parameter((2, 1)), cp.Parameter(2)
    Q, root = cp.Parameter((2, 2), PSD=True), cp.Parameter((2, 2))
    constraints = [X[:, 1:] == A @ X[:, :-1] + B @ U, X[:, 0] == start, cp.norm_inf(U) <= 0.6]
    cost = sum(cp.quad_form(X[:, t], Q) for t in range(1, 5)) + cp.sum_squares(root @ X)
    cost += cp.sum_squares(U) + cp.sum_squares(cp.diff(U, axis=1))
    cost += cp.quad_form(X[[1, 0], -1] + start / 2, _definite(rng, 2))
    values = {A: np.eye(2) + 0.2 * rng.normal(size=(2, 2)), B: rng.normal(size=(2, 1))}
    values |= {start: rng.normal(size=2), Q: _definite(rng, 2), root: rng.normal(size=(2, 2))}
    return Form(cp.Problem(cp.Minimize(cost), constraints), values, [U, X, constraints[0]])


def quotient_and_cone_classes(rng):
    x, y, scale = cp.Variable((2, 1, 2)), cp.Parameter((2, 1, 2)), cp.Parameter(pos=True)
    constraints = [cp.NonNeg(x[0] - 1), cp.Zero(cp.sum(x) - scale)]
    cost = cp.quad_over_lin(x - y, 2.5) + cp.sum(x[1])
    values = {y: rng.normal(size=(2, 1, 2)), scale: 0.8}
    return Form(cp.Problem(cp.Minimize(cost), constraints), values, [x, *constraints])


FORMS = [
    portfolio,
    least_squares_without_constraints,
    without_parameters,
    linear_program,
    denoising,
    piecewise_linear,
    huber_and_hinge,
    matrices,
    structured_parameters,
    structured_variables,
    parametric_bounds,
    control,
    quotient_and_cone_classes,
]
