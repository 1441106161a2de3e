"""Differentiable quadratic programming for JAX, with any QP solver.

solve_qp             Solves a QP that is given as matrices. Start here.
minimize_quadratic   Solves one that is written as JAX functions of a pytree.
from_cvxpy           Makes a `Layer` of one that is written in CVXPY.
Solution             What a solve returns. Its `status` is a `Status`.
cold_start           Gives the first warm start of a loop.
QPError              What a failed solve raises.
diagnostics          Checks a solution or its gradients, compares solvers, and shows the path.
"""

from jax_dqp import diagnostics
from jax_dqp._core.runtime.cache import clear_caches
from jax_dqp._cvxpy.layer import Layer, from_cvxpy
from jax_dqp._functions.minimize import minimize_quadratic
from jax_dqp._options import available_solvers
from jax_dqp._solution import Solution, cold_start
from jax_dqp._solve import solve_qp
from jax_dqp._status import QPError, Status

__version__ = "0.3.0"

__all__ = [
    "Layer",
    "QPError",
    "Solution",
    "Status",
    "__version__",
    "available_solvers",
    "clear_caches",
    "cold_start",
    "diagnostics",
    "from_cvxpy",
    "minimize_quadratic",
    "solve_qp",
]
