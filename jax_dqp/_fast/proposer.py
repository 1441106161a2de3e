"""What the two drivers ask of a proposer, and the records that pass between the forward steps.

A proposer gives the point that the fast path checks. `daqp/` and `device/` each make one, and all
that differs between them is behind this interface.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Guess, Matrices, Problem
from jax_dqp._fast.certify.check import Slacks
from jax_dqp._fast.certify.ties import ActiveSet
from jax_dqp._fast.linalg.least_squares import SingularStack
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._status import Status


class Prepared(NamedTuple):
    """A stack as its proposer will solve it."""

    matrices: ScaledMatrices
    vectors: ScaledVectors
    least_pivot: jax.Array  # Of P's Cholesky factor. DAQP's leaves out variables not in P.
    convex: jax.Array  # P is convex enough for this proposer.


class Proposed(NamedTuple):
    """A proposer's checked point. If only a smoothed one is wanted, this is just a start for it."""

    point: PrimalDual  # z is NaN where there is none.
    status: jax.Array  # INACCURATE where nothing is proved.
    shift: jax.Array  # What was added to dependent equalities' limits to make them agree.
    dependent: jax.Array  # Some rows with multipliers are known to depend on each other.
    iterations: jax.Array  # What it used of the device's `max_iter`.

    @property
    def solved(self) -> jax.Array:
        return self.status == Status.SOLVED.value


class ScaledOutcome(NamedTuple):
    """An exact or a smoothed solution. `_core/outcome.py` describes the fields that it shares."""

    point: PrimalDual  # In the scaled units, as is the next.
    penalties: jax.Array | float  # ρ times each soft row's violation.
    side: jax.Array
    softness: jax.Array | float
    gaps: jax.Array | float
    active: jax.Array  # For every constraint, not only the rows of C.
    degenerate: jax.Array
    certified: jax.Array  # The point has passed its check.
    iterations: jax.Array  # The least `max_iter` that gives this point.


class Proposer(NamedTuple):
    """What differs between DAQP and the device, in the order of its use."""

    # An example with its own matrices counts as at most this many entries of a chunk.
    most_counted_entries: int
    # Whether to try a whole batch at all, or None for always.
    accepts: Callable[[Matrices, Plan], jax.Array | None]
    # Tests P, and scales the vectors.
    prepare: Callable[[ScaledMatrices, Problem, Plan], Prepared]
    propose: Callable[[Prepared, Guess | None, Plan], Proposed]
    # The active set to differentiate on, and whether the proposer has seen it to be degenerate.
    settle: Callable[[Prepared, Proposed, Slacks, Plan], tuple[ActiveSet, jax.Array]]
    # Given the smoothed points that are suspiciously far out, and their active constraints: those
    # that must not be certified.
    rejects_far: Callable[[Prepared, jax.Array, jax.Array, Plan], jax.Array]
    # The status with any fault in the input, given the point in the caller's units.
    final_status: Callable[[jax.Array, Prepared, PrimalDual, Options], jax.Array]
    # Whether it takes the backward systems that refinement cannot solve.
    takes_singular: Callable[[Plan], bool]
    # The solutions of the stack, with those of the wanted examples found anew.
    solve_singular: Callable[[SingularStack, jax.Array, jax.Array, Plan], jax.Array]
