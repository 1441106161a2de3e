"""Tools to choose a solver, to see a call's path, and to check a solution or its gradients.

    check_solution    Does the solution satisfy the KKT conditions?
    check_gradients   Do the gradients match finite differences?
    profile_solvers   Which solver is the fastest accurate one on this problem?
    explain_path      Which path does a call take, and which examples fall back?

Each takes the arguments of `solve_qp`, runs outside `jit`, and returns a report that prints as a
table in a terminal and in a notebook.
"""

from jax_dqp.diagnostics._gradients import GradientReport, check_gradients
from jax_dqp.diagnostics._path import PathReport, explain_path
from jax_dqp.diagnostics._profile import SolverProfile, profile_solvers
from jax_dqp.diagnostics._solution import SolutionReport, check_solution

__all__ = [
    "GradientReport",
    "PathReport",
    "SolutionReport",
    "SolverProfile",
    "check_gradients",
    "check_solution",
    "explain_path",
    "profile_solvers",
]
