"""jax-dqp and its JAX peers as functions from one example's arrays to z."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from benchmarks.peers.layers import OURS, TOL, moreau_solver
from benchmarks.problems.application_workloads import Application, Arrays
from benchmarks.problems.workloads import slope_vectors
from jax_dqp import solve_qp

Solve = Callable[[Arrays], jax.Array]
DEVICE = "device"
AGREEMENT = 1e-2  # In z, relative to its norm. The peers stop at a tolerance.
HARD = 1e6  # elastiqp has only soft inequalities; this is above every multiplier here.


def _standard_form(given: Arrays, xp: Any = jnp) -> tuple[Any, ...]:
    """P, q, A, b, C and d, with the bounds as rows of C."""
    n = len(given["q"])
    C, d = [given.get("C", np.zeros((0, n)))], [given.get("d", np.zeros(0))]
    if "d_lower" in given:
        C.append(-given["C"])
        d.append(-given["d_lower"])
    for name, sign in (("lb", -1.0), ("ub", 1.0)):
        if name in given:
            C.append(sign * np.eye(n))
            d.append(sign * given[name] * np.ones(n))
    A, b = given.get("A", np.zeros((0, n))), given.get("b", np.zeros(0))
    # The peers take no infinite limit.
    parts = given["P"], given["q"], A, b, xp.concatenate(C), xp.concatenate(d).clip(max=HARD)
    return tuple(map(xp.asarray, parts))


def _ours(_: Arrays, **options: Any) -> Solve:
    return lambda given: solve_qp(**given, **options).z


def _elastiqp(_: Arrays) -> Solve:
    import elastiqp.jax

    def solve(given: Arrays) -> jax.Array:
        P, q, A, b, C, d = _standard_form(given)
        penalty, kappa = given.get("elastic", HARD), given.get("smoothing", 1e-3)
        return elastiqp.jax.solve(P, q, C, d, penalty, A=A, b=b, target_kappa=kappa).x

    return solve


def _qpax(_: Arrays) -> Solve:
    import qpax

    def solve(given: Arrays) -> jax.Array:
        P, q, A, b, C, d = _standard_form(given)
        settings = {"solver_tol": TOL, "target_kappa": given.get("smoothing", 1e-3)}
        if "elastic" in given:
            return qpax.solve_qp_elastic_primal(P, q, C, d, given["elastic"], **settings)
        return qpax.solve_qp_primal(P, q, A, b, C, d, **settings)

    return solve


def _moreau(sample: Arrays, method: str = "auto") -> Solve | None:
    """It is told the pattern of `sample`. It has neither soft rows nor smoothing."""
    if "elastic" in sample or "smoothing" in sample:
        return None
    P, _, A, b, C, _ = _standard_form(sample, np)
    patterns = [sp.csr_matrix(P), sp.csr_matrix(np.vstack([A, C]))]
    solver = moreau_solver(*patterns, len(b), method)
    in_P, in_rows = (pattern.nonzero() for pattern in patterns)

    def solve(given: Arrays) -> jax.Array:
        P, q, A, b, C, d = _standard_form(given)
        return solver.solve(P[in_P], jnp.vstack([A, C])[in_rows], q, jnp.concatenate([b, d])).x

    return solve


# Each is built from one example, and is None if it cannot pose the problem.
LAYERS: dict[str, Callable[[Arrays], Solve | None]] = {
    OURS: _ours,
    DEVICE: partial(_ours, solver="device", throw=False),
    "elastiqp": _elastiqp,
    "qpax": _qpax,
    "Moreau": _moreau,
    # Its default for small problems, an active-set method, fails on dependent equalities.
    "Moreau IPM": partial(_moreau, method="ipm"),
}
COLOURS = {name: f"C{place}" for place, name in enumerate(LAYERS)}  # The same in every plot.


def step_of(application: Application, solve: Solve) -> Callable[[Arrays], Any]:
    """From the drawn arrays to ((w·z, z), gradients)."""

    def all_z(arrays: Arrays) -> jax.Array:
        own = {name: arrays[name] for name in application.own}

        def one(own: Arrays) -> jax.Array:
            return solve({**application.fixed, **arrays, **own})

        def advance(z: jax.Array, own: Arrays) -> Any:
            return (one({**own, "q": own["q"] + z / 2}),) * 2

        if application.scanned:
            return jax.lax.scan(advance, jnp.zeros_like(own["q"][0]), own)[1]
        return jax.vmap(one)(own) if own else one(own)

    def loss(learned: Arrays, arrays: Arrays) -> Any:
        z = all_z({**arrays, **learned})
        return jnp.sum(z * slope_vectors(z.shape[-1])[0].astype(z.dtype)), z

    gradient = jax.value_and_grad(loss, has_aux=True)
    return jax.jit(lambda arrays: gradient({x: arrays[x] for x in application.learned}, arrays))


def agrees(application: Application, z: np.ndarray, ours: np.ndarray) -> bool:
    if "smoothing" in application.fixed:  # The peers smooth only the gradient.
        return bool(np.isfinite(z).all())
    return bool(np.linalg.norm(z - ours) <= AGREEMENT * np.linalg.norm(ours))
