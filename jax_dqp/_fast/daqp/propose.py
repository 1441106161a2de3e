"""The proposer for `solver="auto"` and "daqp": hands a stack to DAQP, and checks its points.

A point that fails the check is polished on the host, and checked once more. Whatever is left
INACCURATE then falls back to the general path, which explains the failure. Only under
`throw=False`, where no text is needed, is an example proved INFEASIBLE here.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import FILLED, Guess, Matrices, Problem
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import active_set, certificates, check, ties
from jax_dqp._fast.daqp import faces, host, polish, singular, solver
from jax_dqp._fast.linalg import factor, refinement
from jax_dqp._fast.linalg.ops import any_entry, broadcast, max_norms, only_if, select, where
from jax_dqp._fast.prepare import convexity
from jax_dqp._fast.prepare.scaling import (
    PrimalDual,
    ScaledMatrices,
    ScaledVectors,
    scale_vectors,
    within_bounds,
)
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.proposer import Prepared, Proposed, Proposer
from jax_dqp._fast.tolerances import LARGE, POLISHED_ZERO, ZERO
from jax_dqp._status import Status

# With fewer variables, a cold solve costs less than making sure that a warm start changed nothing.
_LEAST_WARM_VARIABLES = 16
# A large P whose least pivot is below this many times the flat curvature may be singular. DAQP's
# proximal iterations would then be slower than the general path.
_LARGE_PIVOT = 10
# DAQP computes z = -P⁻¹(q + G'y), so an entry's error is up to this number / (P's least pivot). If
# the true z is zero, that error is all of z and fails the relative check, so it is snapped away.
_DAQPS_ROUNDING = 1e-15
# An example's matrices count as at most this many entries of a chunk. At their true size, a chunk
# of large problems would have too few examples to share among DAQP's threads.
_MOST_COUNTED_ENTRIES = 2**11


def _accepts(matrices: Matrices, plan: Plan) -> jax.Array | None:
    """False for large arrays of mostly zeros, which the general path treats as sparse."""
    if plan.options.layout.n <= LARGE:
        return None
    blocks = [matrix.values for matrix in matrices if matrix.values.size]
    fills = jnp.stack([jnp.count_nonzero(block) / block.size for block in blocks])
    rows = np.array([block.shape[-2] for block in blocks], float)
    return fills @ rows > FILLED * rows.sum()


def _prepare(matrices: ScaledMatrices, problem: Problem, plan: Plan) -> Prepared:
    """Tests P by a Cholesky factor. DAQP takes a large P only if it is clearly definite."""
    options, flat = plan.options, tolerances.flat_curvature(plan.options)
    # A variable that is not in P at all gets a 1 on the diagonal. The pivot then tells of the
    # curvature that there is, which decides DAQP's settings.
    absent = ~any_entry(matrices.P != 0).mT
    on_support = convexity.least_pivot(matrices.P, where(absent, flat + 1, flat))
    pivot = where(any_entry(absent), jnp.minimum(on_support, flat), on_support)
    convex = pivot > (_LARGE_PIVOT * flat if options.layout.n > LARGE else 0)
    definite = pivot > tolerances.definite_pivot(options)
    return Prepared(
        matrices, scale_vectors(matrices, problem, convex, definite, options), on_support, convex
    )


def _propose(prepared: Prepared, guess: Guess | None, plan: Plan) -> Proposed:
    (matrices, vectors, *_), options = prepared, plan.options
    raw = _from_daqp(prepared, guess, plan)
    if plan.only_smoothed:  # This is only a start. `smoothing/centre.py` checks where it leads.
        return raw._replace(status=_status(prepared, raw, raw.solved, plan))
    noise = where(vectors.definite, _DAQPS_ROUNDING / prepared.least_pivot, 0.0)
    point = check.snapped(matrices, vectors, raw.point, jnp.maximum(noise, ZERO))
    if vectors.penalty is not None:
        step = partial(_newton_steps, equalities=plan.hard_rows)
        stepped = in_smaller_chunks(step, matrices, (vectors, raw._replace(point=point)), plan)
        point = check.snapped(matrices, vectors, stepped, ZERO)
    # A suspiciously large z is polished too.
    passed = check.passes(matrices, vectors, point, raw.shift, options)
    passed &= ~check.is_far_for_P(matrices, vectors, point.z, options)
    passed &= ~check.is_far_for_rows(matrices, vectors, point.z, options)
    # DAQP's factors square the rows' condition number, so the host looks at rows that it missed.
    limits, [size] = _agreeing_limits(vectors, raw), max_norms(point.z)
    misses = any_entry(active_set.is_missed(limits, point.y, *matrices.product(point.z), size))
    solved = jnp.full(passed.shape, Status.SOLVED.value, np.int32)
    point, status, dependent = only_if(
        ~passed | misses,
        partial(_polished, prepared, raw, point, passed, misses, plan),
        lambda: (point, solved, jnp.zeros_like(passed)),
    )
    return raw._replace(point=point, status=status, dependent=raw.dependent | dependent)


def _agreeing_limits(vectors: ScaledVectors, raw: Proposed) -> active_set.ConstraintLimits:
    limits = active_set.limits_of(vectors)
    return limits._replace(lower=limits.lower + raw.shift, upper=limits.upper + raw.shift)


def _newton_steps(
    matrices: ScaledMatrices, own: tuple[ScaledVectors, Proposed], equalities: int
) -> PrimalDual:
    """Two steps on a point's active set. They remove the quadratic part of DAQP's penalties.

    After one, the regularisation would leave many points far enough from their rows for the host to
    look at them, which takes longer than DAQP did.
    """
    vectors, (point, _, shift, *_) = own
    limits = active_set.limits_of(vectors)
    side = active_set.sides_of_multipliers(limits, point.y, vectors.hard_A)
    system = refinement.on_active_set(
        matrices, vectors, side, shift, factor.REGULARISATION, equalities
    )

    def step(_: jax.Array, point: PrimalDual) -> PrimalDual:
        dz, dy = system.solve(*refinement.residuals_at(system, point).value)
        return PrimalDual(point.z + dz, point.y + dy)

    z, y = jax.lax.fori_loop(0, 2, step, point)
    return PrimalDual(z, active_set.with_allowed_signs(limits, side, y))


def _polished(
    prepared: Prepared,
    raw: Proposed,
    point: PrimalDual,
    passed: jax.Array,
    misses: jax.Array,
    plan: Plan,
) -> tuple[PrimalDual, jax.Array, jax.Array]:
    """The point, the status, and whether active rows are dependent, after the host's polish."""
    matrices, vectors, *_ = prepared
    wanted, limits = (~passed | misses) & raw.solved, _agreeing_limits(vectors, raw)
    always_active = vectors.hard_A & (matrices.row_norm > 0)
    unpolished = polish.Unpolished(
        P=matrices.P,
        M=matrices.M,
        column_scale=matrices.column_scale,
        q=vectors.q,
        limits=limits,
        start=raw.point,
        side=active_set.sides_of_multipliers(limits, raw.point.y, always_active),
        wanted=wanted,
        checked=point,
        only_misses=passed,
    )
    like = polish.Polished(point, point.y, wanted, wanted)  # Only for its shapes.
    found = host.call(partial(polish.polish, plan.options), unpolished, like)
    new = check.snapped(matrices, vectors, found.point, POLISHED_ZERO)
    shift = jnp.abs(raw.shift) + found.conflict
    wanted &= ~found.needless
    solved = where(wanted, check.passes(matrices, vectors, new, shift, plan.options), passed)
    # The check lets z be outside a bound by rounding, which a caller's `log(z)` would not forgive.
    new = new._replace(z=within_bounds(matrices, vectors, new.z))
    return select(wanted, new, point), _status(prepared, raw, solved, plan), found.dependent


def _status(prepared: Prepared, raw: Proposed, solved: jax.Array, plan: Plan) -> jax.Array:
    status = where(solved, Status.SOLVED.value, Status.INACCURATE.value)
    if plan.on_failure != "nothing" or not raw.point.y.shape[-1]:
        return status  # An error's text comes from the general path.
    matrices, vectors, *_ = prepared
    infeasible = certificates.proves_infeasible(matrices, vectors, raw.point.y, plan.options)
    return where(~raw.solved & infeasible, Status.INFEASIBLE.value, status)


def _from_daqp(prepared: Prepared, guess: Guess | None, plan: Plan) -> Proposed:
    """DAQP's point, unchecked: SOLVED if there is one, and else INACCURATE.

    For an example with no point, y may prove it infeasible. DAQP's iterations are not reported.
    """
    (matrices, vectors, pivot_on_support, _), options = prepared, plan.options
    layout, count = options.layout, len(vectors.q)
    (n, p, m, boxed), constraints = layout, layout.constraints

    flags, penalty = None, vectors.penalty
    if penalty is not None:
        flags = (solver.SOFT * ~vectors.hard).astype(np.int32)
    elif guess is not None and n >= _LEAST_WARM_VARIABLES:
        flags = _warm_flags(matrices, vectors, guess)
    # One model serves examples with the same soft rows. It pays if they share their matrices, or if
    # each would need a model anyway, to set its penalties.
    pays = len(matrices.P) == len(matrices.M) == 1 or (
        penalty is not None and not plan.only_smoothed
    )
    definite = vectors.definite if pays and len(vectors.hard) == 1 < count else None
    faint = None
    if options.curvature_rounding > FLOAT64_ROUNDING and not plan.only_smoothed:
        faint = pivot_on_support.ravel() <= tolerances.definite_pivot(options)
    stack = solver.Stack(
        matrices.P,
        matrices.M,
        vectors.q,
        vectors.lower,
        vectors.upper,
        flags,
        penalty,
        definite,
        faint,
        matrices.column_scale if p > 1 else None,
    )

    def output(*shape: int, dtype: type = np.float64) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((count, *shape), dtype)

    for_equalities = (output(p), output(dtype=bool)) if p > 1 else (None, None)
    like = solver.Found(output(n), output(constraints), *for_equalities)
    z, y, shift, dependent = jax.tree.map(
        lambda x: x[:, None], host.call(solver.Solver(plan), stack, like)
    )
    status = where(jnp.isnan(z[..., :1]), Status.INACCURATE.value, Status.SOLVED.value)
    if boxed and p + m:  # DAQP has the bounds before the rows.
        y = jnp.roll(y, -n, axis=-1)
    point, iterations = PrimalDual(z, y), jnp.zeros_like(status)
    if shift is None:
        return Proposed(point, status, jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1), bool), iterations)
    padded = jnp.pad(shift, ((0, 0), (0, 0), (0, constraints - p)))
    return Proposed(point, status, padded, broadcast(dependent, (count, 1, 1)), iterations)


def _warm_flags(matrices: ScaledMatrices, vectors: ScaledVectors, guess: Guess) -> jax.Array:
    """The active set to start from. With a singular P, a start could choose among solutions."""
    y = active_set.read_guess(matrices, vectors, guess).y
    flags = where(y > 0, solver.ACTIVE, where(y < 0, solver.ACTIVE + solver.LOWER, 0))
    return where(vectors.definite & (vectors.lower < vectors.upper), flags, 0).astype(np.int32)


def _settle(
    prepared: Prepared, proposed: Proposed, slacks: check.Slacks, plan: Plan
) -> tuple[ties.ActiveSet, jax.Array]:
    """The active set, with its ties settled by `faces.py`, and a flag that is always false.

    DAQP puts multipliers only on independent rows. A dependent one is then a tie, which the caller
    flags as degenerate anyway.
    """
    (matrices, vectors, *_), y = prepared, proposed.point.y
    found = ties.ActiveSet(y, active_set.sides_of_solution(vectors, y, slacks))

    def on_host(tied: ties.Ties) -> ties.ActiveSet:
        stack = faces.TiedStack(
            matrices.P, matrices.M, matrices.column_scale, matrices.row_norm, vectors.definite, tied
        )
        return host.call(partial(faces.settle, plan.options), stack, found)

    if y.shape[-1] > plan.hard_rows:
        found = ties.settled(on_host, vectors, found, slacks, proposed.solved, plan.options)
    return found, jnp.zeros((1, 1, 1), bool)


DAQP = Proposer(
    most_counted_entries=_MOST_COUNTED_ENTRIES,
    accepts=_accepts,
    prepare=_prepare,
    propose=_propose,
    settle=_settle,
    # A far point falls back. So does invalid input, whose fault the general path names.
    rejects_far=lambda prepared, far, active, plan: far,
    final_status=lambda status, prepared, point, options: status,
    takes_singular=singular.is_small_enough,
    solve_singular=singular.solve_on_host,
)
