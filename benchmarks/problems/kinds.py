"""Small problems of one shape and many kinds."""

import numpy as np

N, EQUALITIES, ROWS = 6, 3, 9


def _draw(rng, rank=N, active=2, edit=None):
    """A problem around a chosen solution, with the first `active` rows of C pushing on it."""
    root = rng.standard_normal((N, rank))
    P = root @ root.T / N + 0.2 * np.eye(N) * (rank == N)
    A, C = rng.standard_normal((EQUALITIES, N)), rng.standard_normal((ROWS, N))
    if edit:
        edit(A, C)
    z, pushing = rng.standard_normal(N), np.arange(ROWS) < active
    room = rng.uniform(0.5, 1.5, (4, ROWS))
    mu = pushing * rng.uniform(0.5, 1.5, ROWS)
    q = -(P @ z + A.T @ rng.standard_normal(EQUALITIES) + C.T @ mu)
    limits = {"d": C @ z + room[0] * ~pushing, "d_lower": C @ z - room[1]}
    bounds = {"lb": z - room[2, :N], "ub": z + room[3, :N]}
    return {"P": P, "q": q, "A": A, "b": A @ z, "C": C, **limits, **bounds}


def clean(rng):
    problem = _draw(rng)
    return {**problem, "q": problem["q"] + 2 * rng.standard_normal(N)}


def repeated_rows(rng):
    factor = rng.uniform(0.3, 3)

    def repeat(A, C):
        C[1], C[2], A[1] = C[0], factor * C[0], -2 * A[0]

    problem = _draw(rng, active=4, edit=repeat)
    problem["d"][2] = factor * problem["d"][0]
    return problem


def dependent_equalities(rng):
    def combine(A, C):
        A[2] = rng.standard_normal(2) @ A[:2]

    return _draw(rng, edit=combine)


def zero_rows(rng):
    def clear(A, C):
        A[1] = C[-1] = C[-2] = 0.0

    problem = _draw(rng, edit=clear)
    problem["d"][-1] = rng.choice([0.0, -7e-18, 1.0])
    return problem


def more_active_rows_than_variables(rng):
    def lean_one_way(A, C):
        """So that the feasible set keeps an interior."""
        C *= np.sign(C @ np.linalg.svd(A)[2][-1])[:, None]

    return _draw(rng, active=7, edit=lean_one_way)


def singular_with_one_solution(rng):
    return _draw(rng, rank=2)


def linear(rng):
    return {**clean(rng), "P": np.zeros((N, N))}


def absent_limits(rng):
    problem = clean(rng)
    for name, sign in (("d", 1), ("d_lower", -1), ("lb", -1), ("ub", 1)):
        far = sign * rng.choice([np.inf, 1e20, 1e12, 1e8], problem[name].shape)
        problem[name] = np.where(rng.random(far.shape) < 0.5, far, problem[name])
    return problem


def rescaled(rng):
    problem = clean(rng)
    x, a, c = (10 ** rng.uniform(-3, 3, size) for size in (N, EQUALITIES, ROWS))
    factors = {"P": np.outer(x, x), "q": x, "A": np.outer(a, x), "b": a, "C": np.outer(c, x)}
    factors |= {"d": c, "d_lower": c, "lb": 1 / x, "ub": 1 / x}
    return {name: factors[name] * values for name, values in problem.items()}


def costly_slack(rng):
    """A row that can only be met through a variable with a weight of 1e5."""
    problem = clean(rng)
    problem["P"][0, 0], problem["A"][:, 0], problem["C"][:, 0] = 1e5, 0.0, 0.0
    inside = (problem["lb"] + problem["ub"]) / 2
    problem["b"], activity = problem["A"] @ inside, problem["C"] @ inside
    problem["d"], problem["d_lower"] = activity + 1, np.full(ROWS, -np.inf)
    problem["C"][0, 0], problem["d"][0] = -1.0, activity[0] - 10
    problem["lb"][0], problem["ub"][0] = 0.0, np.inf
    return problem


def twelve_decades(rng):
    """Weights from 1e-6 to 1e6, on targets of size one."""
    weights = 10 ** rng.uniform(-6, 6, N)
    return {**clean(rng), "P": np.diag(weights), "q": 2 * weights * rng.standard_normal(N)}


def nearly_parallel_rows(rng):
    angle = 10 ** rng.uniform(-3, -2)

    def tilt(A, C):
        C[1] = C[0] + angle * C[1]

    return _draw(rng, edit=tilt)


def kink(rng, rank=N):
    """A row at its limit with no multiplier."""
    state = rng.bit_generator.state
    touching = _draw(rng, rank, active=2)
    rng.bit_generator.state = state
    return {**_draw(rng, rank, active=1), "d": touching["d"]}


def singular_with_a_kink(rng):
    return kink(rng, rank=N - 2)


def infeasible(rng):
    problem = clean(rng)
    problem["C"][1], problem["d"][1] = -problem["C"][0], -problem["d"][0] - 0.5
    problem["d_lower"][1] = -np.inf
    return problem


def unbounded(rng):
    """The first variable is in no row, has no curvature, and may fall without end."""
    problem = _draw(rng)
    P, A, C = (problem[name] for name in "PAC")
    inside = (problem["lb"] + problem["ub"]) / 2
    P[0] = P[:, 0] = A[:, 0] = C[:, 0] = 0.0
    problem["q"][0], problem["lb"][0] = 1.0, -np.inf
    return problem | {"b": A @ inside, "d": C @ inside + 1, "d_lower": C @ inside - 1}


KINDS = [
    *(clean, repeated_rows, dependent_equalities, zero_rows, more_active_rows_than_variables),
    *(singular_with_one_solution, linear, absent_limits, rescaled, costly_slack, kink),
    *(twelve_decades, nearly_parallel_rows),
    singular_with_a_kink,
    infeasible,
]


def stack_of(kind, count, dtype, seed=0):
    rng = np.random.default_rng(seed)
    problems = [kind(rng) for _ in range(count)]
    return {name: np.array([x[name] for x in problems], dtype) for name in problems[0]}
