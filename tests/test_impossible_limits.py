"""A limit that is infinite on the wrong side makes the problem infeasible, and is named."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_dqp import QPError, Status, diagnostics, minimize_quadratic, solve_qp
from tests.problems import assert_close, bcoo

# The last row is all zero, and so is no constraint while its limits allow zero.
C = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0], [0.0, 0.0, 0.0]])
A = np.array([[1.0, 0.0, -1.0], [1.0, 1.0, 1.0]])
LIMITS = {
    name: np.full(3, x) for name, x in {"d": 0.5, "d_lower": -5.0, "lb": -9.0, "ub": 9.0}.items()
}
FAULTS = [("d", 2, -np.inf), ("d_lower", 1, np.inf), ("lb", 0, 1e20), ("ub", 2, -1e20)]
SOLVERS = ["auto", "piqp", "device"]


def with_fault(name, index, value):
    return LIMITS | {name: np.where(np.arange(3) == index, value, LIMITS[name])}


def stacked(examples, dtype=float):
    return jax.tree.map(lambda *arrays: np.stack(arrays).astype(dtype), *examples)


@pytest.mark.parametrize("elastic", [None, 2.0])
@pytest.mark.parametrize("route", ["eager", "auto", "device"])
def test_the_message_names_the_entry(route, elastic):
    def solve(limits, solver="auto"):
        return solve_qp(1.0, -np.ones(3), A, 0.1, C, **limits, elastic=elastic, solver=solver).z

    batch = jax.jit(jax.vmap(partial(solve, solver=route)))
    for name, index, value in FAULTS:
        limits, entry = with_fault(name, index, value), rf"INFEASIBLE: {name}\[{index}\] is"
        if route == "eager":
            with pytest.raises(QPError, match=entry):
                solve(limits)
        else:
            with pytest.raises(Exception, match=f"index 1 with status {entry}"):
                batch(stacked([LIMITS, limits])).block_until_ready()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("dtype", "sparse", "options"),
    [
        (np.float32, True, {"warm_start": np.ones(3)}),
        (np.float64, False, {"smoothing": 0.1, "elastic": 2.0}),
    ],
    ids=["sparse float32 warm", "smoothed soft"],
)
def test_only_that_example_of_a_batch_fails(solver, dtype, sparse, options):
    def loss(q, C, limits):
        solve = partial(solve_qp, 1.0, q, C=C, solver=solver, throw=False, **options)
        found = jax.vmap(lambda own: solve(**own))(limits)
        return jnp.where(found.ok, found.z[:, 0] + found.objective, 0).sum(), found.status

    step = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True, allow_int=True))
    shared = -np.ones(3, dtype), (bcoo if sparse else jnp.asarray)(C.astype(dtype))
    faulty = stacked([LIMITS, *(with_fault(*fault) for fault in FAULTS)], dtype)
    (dq, dC, d_limits), status = step(*shared, faulty)
    (all_dq, all_dC, all_d_limits), _ = step(*shared, stacked([LIMITS] * 5, dtype))
    assert status.tolist() == [Status.SOLVED] + [Status.INFEASIBLE] * 4
    dC, all_dC = (x.data if sparse else x for x in (dC, all_dC))
    assert_close((dq, dC), (all_dq / 5, all_dC / 5), 1e-5)
    for name in LIMITS:
        assert_close(d_limits[name][0], all_d_limits[name][0], 1e-5)
        assert not d_limits[name][1:].any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infinite_b_stays_invalid(solver):
    def status(b):
        return solve_qp(1.0, np.ones(3), A[:1], b, solver=solver, throw=False).status

    assert (jax.vmap(status)(jnp.array([np.inf, -np.inf])) == Status.INVALID_INPUT).all()


def test_an_infinite_constant_in_a_function():
    def loss(target, constant):
        found = minimize_quadratic(
            lambda x: (x - target) ** 2, 0.0, inequalities=lambda x: x + constant, throw=False
        )
        return jnp.where(found.ok, found.z + found.objective, 0), found.status

    slopes = jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, 0))
    gradients, status = jax.jit(slopes)(1.0, jnp.array([-np.inf, np.inf]))
    assert status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    assert_close(np.array(gradients), np.array([[1.0, 0.0], [0.0, 0.0]]))


@pytest.mark.parametrize("elastic", [None, 2.0])
@pytest.mark.parametrize("fault", FAULTS[:3:2])
def test_the_diagnostics_accept_no_point(fault, elastic):
    problem = {"P": 1.0, "q": -np.ones(3), "C": C, "elastic": elastic}
    limits, point = with_fault(*fault), solve_qp(**problem, **LIMITS)
    assert not diagnostics.check_solution(**problem, **limits, solution=point).ok
    assert f"{fault[0]}[{fault[1]}]" in str(diagnostics.check_solution(**problem, **limits))
