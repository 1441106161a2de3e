"""The problem as a solver gets it, and the solver's reply."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator


class Form(NamedTuple):
    """min ½z'Pz + q'z subject to Az = b, lower ≤ Cz ≤ upper and lb ≤ z ≤ ub.

    The matrices are all dense or all sparse, and every row of C has a finite limit.
    """

    P: Operator
    q: Array
    A: Operator
    b: Array
    C: Operator
    lower: Array
    upper: Array
    lb: Array
    ub: Array
    guess: Array | None = None


class Verdict(Enum):
    SOLVED = "reported success"
    STOPPED = "stopped early, at an iteration or time limit or in numerical trouble"
    CAPPED = "stopped at the iteration or time limit that solver_options set"
    RAISED = "raised"
    NO_SOLUTION = "reported that there is no solution"


class Reply(NamedTuple):
    verdict: Verdict
    detail: str  # The solver's own word for it.
    z: Array | None = None
    y: Array | None = None  # The multipliers of A, C and the bounds.
    out_of_iterations: bool = True  # If it stopped: False where the solver says otherwise.


def verdict_of(solved: bool, no_solution: bool) -> Verdict:
    return Verdict.SOLVED if solved else Verdict.NO_SOLUTION if no_solution else Verdict.STOPPED


def configure(target: Any, settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        setattr(target, name, value)


def csc(matrix: Operator) -> Operator:
    """In canonical form: PIQP silently misreads unsorted indices."""
    if isinstance(matrix, sp.csc_matrix) and matrix.has_canonical_format:
        return matrix
    matrix = sp.csc_matrix(matrix, copy=True)
    matrix.sum_duplicates()
    return matrix


def vstack(blocks: list[Operator]) -> Operator:
    return sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.vstack(blocks)


class OneSided(NamedTuple):
    """Two-sided rows and bounds as Gz ≤ h. Row i came from constraint `origin[i]`."""

    G: Operator
    h: Array
    origin: Array
    sign: Array
    constraints: int

    def multipliers(self, y: Array) -> Array:
        return np.bincount(self.origin, self.sign * y, minlength=self.constraints)


def one_sided(C: Operator, lower: Array, upper: Array) -> OneSided:
    """Limits beyond the rows of C are bounds on the variables. Infinite ones are left out."""
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    if len(upper) > C.shape[0]:
        n = C.shape[1]
        C = vstack([C, sp.identity(n, format="csr") if sp.issparse(C) else np.eye(n)])
    return OneSided(
        G=vstack([C[above], -C[below]]),
        h=np.concatenate([upper[above], -lower[below]]),
        origin=np.concatenate([above, below]),
        sign=np.concatenate([np.ones(len(above)), -np.ones(len(below))]),
        constraints=len(upper),
    )


def inequality_limits(form: Form) -> tuple[Array, Array]:
    """The lower and upper limits of the rows of C, then of the variables."""
    return np.concatenate([form.lower, form.lb]), np.concatenate([form.upper, form.ub])
