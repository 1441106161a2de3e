"""The solvers by name: which are installed, what each can do, and what `tol` means to it.

Every call to a named solver goes through `run_solver`, which translates `tol` into that solver's
settings, lays the user's `solver_options` over them, and picks the adapter.
"""

import functools
import re
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jax_dqp._core.runtime import journal
from jax_dqp._core.runtime.heap import release_if_large
from jax_dqp._general.solvers import (
    clarabel,
    daqp,
    gurobi,
    osqp,
    piqp,
    projected_gradients,
    simplex,
    wrapped,
)
from jax_dqp._general.solvers.form import Form, Reply, Verdict

REQUIRED = ("clarabel", "daqp", "osqp", "piqp")  # The package depends on these.
SIMPLEX = "SciPy's simplex"  # Only "auto" and the diagnosis call it.
GRADIENTS = "projected gradients"  # Only "auto" calls it.
RELEASES_GIL = ("clarabel", "daqp", "osqp", GRADIENTS)  # Only these gain from threads.
BUNDLED_SOLVERS = ("auto", "clarabel", "osqp", "piqp")  # These accept dependent equalities.
# What to install, where the package is not named after the solver.
PACKAGES = {"gurobi": "gurobipy", "highs": "highspy", "proxqp": "proxsuite", "copt": "coptpy"}

# qpsolvers hides why a solver stopped, and warns, so we call these through their own interfaces.
_NATIVE = {
    "clarabel": clarabel.solve,
    "daqp": daqp.solve,
    "gurobi": gurobi.solve,
    "osqp": osqp.solve,
    "piqp": piqp.solve,
    SIMPLEX: simplex.solve,
    GRADIENTS: projected_gradients.solve,
}
_NEEDS_DEFINITE_P = ("quadprog", "pyqpmad", "ecos")
# The setting that limits the iterations, for the solvers that `choice.py` gives a `patience`.
_ITERATIONS = {SIMPLEX: "maxiter"} | dict.fromkeys(
    ("clarabel", "osqp", "piqp", GRADIENTS), "max_iter"
)
# These match the names of the settings with which a user can limit a solver's iterations or time.
_ITERATION_LIMIT = re.compile(r"(?!.*refine)(max\w*it|\w*(iter|work)\w*lim|nwsr)", re.IGNORECASE)
_TIME_LIMIT = re.compile(r"time\w*lim|max\w*time", re.IGNORECASE)


def _each(*names: str, floor: float = 0.0, **fixed: Any) -> Callable[[float], dict[str, Any]]:
    """The settings that give `tol` to each of `names`, but no less than the solver's `floor`."""
    return lambda tol: {**{name: max(tol, floor) for name in names}, **fixed}


def _piqp(tol: float) -> dict[str, Any]:
    """PIQP adds its relative tolerance to the absolute one, so that is kept far smaller."""
    relative = max(1e-3 * tol, 1e-14)
    return {
        "eps_abs": tol,
        "eps_rel": relative,
        "eps_duality_gap_abs": tol,
        "eps_duality_gap_rel": relative,
    }


def _gurobi(tol: float) -> dict[str, Any]:
    """Gurobi refuses tolerances outside [1e-9, 1e-2]. Its barrier is asked for two more digits."""
    allowed = min(max(tol, 1e-9), 1e-2)
    return {"FeasibilityTol": allowed, "OptimalityTol": allowed, "BarConvTol": 1e-2 * allowed}


def _mosek(tol: float) -> dict[str, Any]:
    """MOSEK names its settings by objects, which exist only once it is imported."""
    import mosek

    names = "pfeas", "dfeas", "rel_gap"
    return {"mosek": {getattr(mosek.dparam, f"intpnt_qo_tol_{name}"): tol for name in names}}


# For each solver that we know, its settings as a function of `tol`.
SETTINGS: dict[str, Callable[[float], dict[str, Any]]] = {
    "clarabel": _each("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    "copt": _each("FeasTol", "DualTol", floor=1e-9),
    "cvxopt": _each("abstol", "reltol", "feastol"),
    "daqp": _each("primal_tol"),
    "ecos": _each("abstol", "reltol", "feastol"),
    "gurobi": _gurobi,
    # Its active-set method can cycle, and has no limit of its own.
    "highs": _each(
        "primal_feasibility_tolerance",
        "dual_feasibility_tolerance",
        floor=1e-10,
        qp_iteration_limit=200_000,
    ),
    "hpipm": _each("tol_eq", "tol_ineq", "tol_comp", "tol_stat"),
    "jaxopt_osqp": _each("tol"),
    "kvxopt": _each("abstol", "reltol", "feastol"),
    "mosek": _mosek,
    "nppro": _each(),
    "osqp": _each("eps_abs", "eps_rel", max_iter=20_000),
    "pdhcg": _each("OptimalityTol", "FeasibilityTol"),
    "piqp": _piqp,
    # Its default limits allow 15 million inner iterations on a problem with no solution.
    "proxqp": _each("eps_abs", "eps_rel", max_iter=300),
    "pyqpmad": _each(),
    "qpalm": _each("eps_abs", "eps_rel"),
    "qpax": _each("solver_tol"),
    "qpoases": _each("terminationTolerance"),
    "qpswift": _each("ABSTOL", "RELTOL"),
    "qtqp": _each("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    "quadprog": _each(),
    "scs": _each("eps_abs", "eps_rel"),
    "sip": _each("eps_abs", "eps_rel"),
    SIMPLEX: _each("primal_feasibility_tolerance", "dual_feasibility_tolerance", floor=1e-10),
    GRADIENTS: _each("tol"),
}


@functools.cache
def installed() -> tuple[str, ...]:
    """The names of the solvers that qpsolvers finds."""
    import qpsolvers  # Slow: it imports every solver.

    return tuple(sorted(qpsolvers.available_solvers))


def is_installed(name: str) -> bool:
    return name in REQUIRED or name in installed()


def takes_guess(name: str) -> bool:
    """Whether a warm start is worth passing to this solver."""
    return name not in ("auto", "clarabel", "gurobi", "highs", "piqp", "quadprog")


def is_dense_only(name: str) -> bool:
    """Whether this solver takes only dense matrices."""
    if name in _NATIVE:
        return name == "daqp"
    import qpsolvers

    return name not in qpsolvers.sparse_solvers


def run_solver(
    name: str, form: Form, tol: float, options: Mapping[str, Any], patience: int | None = None
) -> Reply:
    """Solves `form`, within `patience` iterations if given. `options` override our own settings.

    If a limit in `options` stopped the solver, the verdict is CAPPED and the reply has a point.
    """
    release_if_large(len(form.q))
    own_limit = {} if patience is None else {_ITERATIONS[name]: patience}
    settings = {**SETTINGS.get(name, _each())(tol), **own_limit, **options}
    start = time.perf_counter()
    reply = _run(name, form, settings)
    seconds = time.perf_counter() - start
    journal.record(name, "it examines the problem", reply.iterations, reply.factorisations)
    release_if_large(len(form.q))
    if reply.verdict is not Verdict.STOPPED or not _met_a_limit(reply, seconds, options):
        return reply
    # Stopped before its first iterate, a solver is still at the origin.
    z = np.zeros(len(form.q)) if reply.z is None else reply.z
    return reply._replace(verdict=Verdict.CAPPED, z=z)


def _met_a_limit(reply: Reply, seconds: float, options: Mapping[str, Any]) -> bool:
    """Whether the user set a limit on the time or the iterations, and the solver reached it."""
    return any(
        seconds >= value if _TIME_LIMIT.match(name) else reply.out_of_iterations
        for name, value in options.items()
        if _TIME_LIMIT.match(name) or _ITERATION_LIMIT.match(name)
    )


def _run(name: str, form: Form, settings: dict[str, Any]) -> Reply:
    """Calls the adapter for this solver."""
    if name in _NATIVE:
        return _NATIVE[name](form, settings)
    if name == "proxqp":
        return wrapped.solve_proxqp(form, settings)
    if name in _NEEDS_DEFINITE_P:
        return wrapped.solve_definite(name, form, settings)
    return wrapped.solve_wrapped(name, form, settings)
