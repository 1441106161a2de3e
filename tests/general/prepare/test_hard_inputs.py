"""Awkward ways to write a problem. Each must match its clean equivalent, with every solver."""

import numpy as np
import pytest

from tests.problems import (
    QP,
    Planted,
    assert_close,
    plant,
    planted,
    reference_gradient,
    solve_with_gradient,
)

CLEAN = planted()
P, Q, A, B, C, D = CLEAN.qp
Z = CLEAN.z


def as_is(problem):
    return problem.qp, {}, problem


def changed(**fields):
    return CLEAN.qp._replace(**fields), {}, CLEAN


def more_rows(A_rows=(), C_rows=(), d=None):
    """Rows that hold with equality at the solution, unless `d` says otherwise."""
    A_rows, C_rows = np.reshape(A_rows, (-1, 6)), np.reshape(C_rows, (-1, 6))
    d = np.append(D, C_rows @ Z if d is None else d)
    return changed(
        A=np.vstack([A, A_rows]), b=np.append(B, A_rows @ Z), C=np.vstack([C, C_rows]), d=d
    )


def fixed_variable():
    clean = plant(P, np.vstack([A, np.eye(6)[3]]), C, 2, np.random.default_rng(1))
    lb, ub = np.full(6, -np.inf), np.full(6, np.inf)
    lb[3] = ub[3] = clean.z[3]
    return clean.qp._replace(A=A, b=clean.qp.b[:2]), {"lb": lb, "ub": ub}, clean


def overfull_vertex():
    clean = planted(p=0, m=8, active=6)
    extra = np.random.default_rng(1).random((5, 6)) @ clean.qp.C[:6]
    C, d = np.vstack([clean.qp.C, extra]), np.append(clean.qp.d, extra @ clean.z)
    return clean.qp._replace(C=C, d=d), {}, clean


def unused_variable():
    pad = [
        np.pad(P, (0, 1)),
        np.append(Q, 0),
        np.pad(A, [(0, 0), (0, 1)]),
        B,
        np.pad(C, [(0, 0), (0, 1)]),
        D,
    ]
    return as_is(Planted(QP(*pad), np.append(Z, 0), CLEAN.lam, CLEAN.mu))


def zero_q():
    qp = QP(np.eye(3), np.zeros(3), np.ones((1, 3)), np.array([3.0]), -np.eye(3), np.zeros(3))
    return as_is(Planted(qp, np.ones(3), -np.ones(1), np.zeros(3)))


def zero_solution():
    qp = QP(P, np.zeros(6), A, np.zeros(2), C, np.ones(5))
    return as_is(Planted(qp, np.zeros(6), np.zeros(2), np.zeros(5)))


def scaled_rows(a, c):
    a, c = np.broadcast_to(a, 2), np.broadcast_to(c, 5)
    return changed(A=a[:, None] * A, b=a * B, C=c[:, None] * C, d=c * D)


def wide_diagonal():
    rng = np.random.default_rng(0)
    return as_is(
        plant(np.diag([60, 2e9, 1000]), np.zeros((0, 3)), rng.standard_normal((3, 3)), 1, rng)
    )


def rounded_implied_rows():
    implied = np.random.default_rng(0).standard_normal((4, 2)) @ A
    qp, _, _ = more_rows(C_rows=implied)
    return QP(*[x.astype(np.float32) for x in qp]), {}, CLEAN


def rounded_dependence(dtype):
    qp, _, _ = more_rows(A_rows=[0.3 * A[0] + 0.7 * A[1], A[0] / 3], C_rows=[C[0] / 7 + C[1] / 3])
    return QP(*[x.astype(np.float32).astype(dtype) for x in qp]), {}, CLEAN


CASES = {
    "no equalities": lambda: as_is(planted(p=0)),
    "no inequalities": lambda: as_is(planted(m=0)),
    "no constraints": lambda: as_is(planted(p=0, m=0)),
    "one variable": lambda: as_is(planted(n=1, p=0, m=2, active=1)),
    "q = 0": zero_q,
    "z = 0": zero_solution,
    "zero rows": lambda: more_rows(np.zeros(6), np.zeros((2, 6)), d=[0.0, 1.0]),
    "repeated rows": lambda: more_rows([A[0], -2 * A[1]], [C[0], C[0], 3 * C[1]]),
    "sums of rows": lambda: more_rows(A[0] + A[1], [C[0] + C[1], A[0] + C[0]]),
    "equality as two inequalities": lambda: changed(
        A=A[:0], b=B[:0], C=np.vstack([C, A, -A]), d=np.concatenate([D, B, -B])
    ),
    "lb == ub": fixed_variable,
    "more active rows than variables": overfull_vertex,
    "no limits": lambda: (
        CLEAN.qp._replace(d=np.append(D[:3], [np.inf, 1e20])),
        {"d_lower": np.full(5, -1e20), "lb": np.full(6, -np.inf), "ub": np.full(6, 1e25)},
        CLEAN,
    ),
    "distant limits": lambda: (CLEAN.qp, {"lb": np.full(6, -1e9), "ub": np.full(6, 1e9)}, CLEAN),
    "P = 0": lambda: as_is(planted(m=7, active=4, rank=0)),
    "singular P": lambda: as_is(planted(rank=3)),
    "unused variable": unused_variable,
    "non-symmetric P": lambda: changed(P=2 * np.triu(P) - np.diag(np.diag(P))),
    "wide diagonal": wide_diagonal,
    "tiny rows": lambda: scaled_rows(1e-8, 1e-8),
    "huge rows": lambda: scaled_rows(1e8, 1e8),
    "mixed rows": lambda: scaled_rows([1e-8, 1e8], [1e8, 1e-8, 1, 1e-8, 1e8]),
    "float32 dependence": lambda: rounded_dependence(np.float32),
    "float32 inequalities implied by equalities": rounded_implied_rows,
    "float32 dependence in float64": lambda: rounded_dependence(np.float64),
}


@pytest.mark.parametrize("case", CASES)
def test_matches_the_clean_problem(case, solver, capfd):
    qp, limits, clean = CASES[case]()
    solution, gradient = solve_with_gradient(*qp, **limits, solver=solver)
    tolerance = 2e-5 if "float32" in case else 1e-7
    assert_close((solution.z, gradient), (clean.z, reference_gradient(clean)), tolerance)
    assert capfd.readouterr() == ("", "")


def test_a_singular_P_that_rounding_made_indefinite(solver, capfd):
    clean = planted(n=12, m=20, active=8, rank=3)
    P, *rest = clean.qp
    solution, gradient = solve_with_gradient(P - 5e-6 * np.eye(12), *rest, solver=solver)
    assert_close((solution.z, gradient), (clean.z, reference_gradient(clean)), 1e-2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("rank", [None, 0], ids=["QP", "LP"])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_scaled_objective(scale, rank, solver):
    clean = planted(m=7, active=2 if rank is None else 4, rank=rank)
    P, q, *constraints = clean.qp
    solution, gradient = solve_with_gradient(scale * P, scale * q, *constraints, solver=solver)
    assert_close((solution.z, solution.mu / scale), (clean.z, clean.mu))
    assert not solution.degenerate
    if rank is None:
        assert_close(scale * gradient, reference_gradient(clean))


@pytest.mark.parametrize(
    "scale",
    [np.logspace(-6, 6, 6), np.full(6, 1e7), np.full(6, 1e-7)],
    ids=["mixed", "tiny", "huge"],
)
def test_scaled_variables(scale, solver):
    qp = QP(scale[:, None] * P * scale, scale * Q, A * scale, B, C * scale, D)
    solution, _ = solve_with_gradient(*qp, solver=solver)
    assert_close((scale * solution.z, solution.mu), (Z, CLEAN.mu))
    assert (solution.active == CLEAN.active).all()
    assert not solution.degenerate
