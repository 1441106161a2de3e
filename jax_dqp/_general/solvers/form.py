"""What every adapter takes and returns, a `Form` and a `Reply`, and the conversions they share.

The general path works with SciPy's sparse arrays. Most solvers want the older `csc_matrix`, which
`as_csc_matrix` makes at the last moment.
"""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator


class Pattern(NamedTuple):
    """Stands for the patterns of a `Form`'s matrices, so that an adapter can keep its analysis."""

    serials: tuple[int, ...]
    nbytes: int  # About what a solver that is set up for them takes.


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
    guess: Array | None = None  # A z to start from.
    pattern: Pattern | None = None  # If given, the matrices are canonical `csc_matrix`.


class Verdict(Enum):
    """How a solver ended, by its own account. The value follows its name in an error message."""

    SOLVED = "reported success"
    STOPPED = "stopped early, at an iteration or time limit or in numerical trouble"
    CAPPED = "stopped at the iteration or time limit that solver_options set"
    RAISED = "raised"
    NO_SOLUTION = "reported that there is no solution"


class Reply(NamedTuple):
    """A solver's answer, in the units of its `Form`."""

    verdict: Verdict
    detail: str  # The solver's own word for it.
    z: Array | None = None
    y: Array | None = None  # Of A, of C and of the bounds, in turn. Positive at an upper limit.
    out_of_iterations: bool = True  # If it stopped: False where the solver says otherwise.
    iterations: int = 0  # These two are zero for a solver that does not tell.
    factorisations: int = 0


def verdict_of(solved: bool, no_solution: bool) -> Verdict:
    """A solver that reports neither has stopped early."""
    return Verdict.SOLVED if solved else Verdict.NO_SOLUTION if no_solution else Verdict.STOPPED


def configure(target: Any, settings: dict[str, Any]) -> None:
    """For a solver that takes its settings as the attributes of an object."""
    for name, value in settings.items():
        setattr(target, name, value)


def as_csc_matrix(matrix: Operator) -> Operator:
    """A `csc_matrix` with sorted indices and no repeats. PIQP silently misreads any other."""
    if isinstance(matrix, sp.csc_matrix) and matrix.has_canonical_format:
        return matrix
    converted = sp.csc_matrix(matrix, copy=True)
    converted.sum_duplicates()
    return converted


def vstack(blocks: list[Operator]) -> Operator:
    """The blocks above one another. They are all sparse or all dense."""
    return sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.vstack(blocks)


class OneSided(NamedTuple):
    """Two-sided constraints as Gz ≤ h, with one row for each finite limit."""

    G: Operator
    h: Array
    origin: Array  # The constraint that each row came from.
    sign: Array  # +1 for its upper limit, and -1 for its lower one.
    constraints: int  # How many there were.

    def multipliers(self, y: Array) -> Array:
        """From the rows' multipliers, each constraint's: that of its upper limit less its lower."""
        return np.bincount(self.origin, self.sign * y, minlength=self.constraints)


def one_sided(C: Operator, lower: Array, upper: Array) -> OneSided:
    """For lower ≤ Cz ≤ upper. If there are more limits than rows, the last n are bounds on z."""
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    if len(upper) > C.shape[0]:
        n = C.shape[1]
        C = vstack([C, sp.eye_array(n, format="csr") if sp.issparse(C) else np.eye(n)])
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
