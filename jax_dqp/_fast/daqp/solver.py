"""Runs DAQP, a dual active-set solver, on each example of a stack. This is host code.

After `_for_daqp`, vectors are (examples, length), in DAQP's order, which has the bounds before the
rows. Most examples take one solve. The others go down this list until they have a point:

1. From cold, if a warm start failed or may have changed the answer.
2. With dependent equalities made to agree, if there are such.
3. With wider tolerances.

An example that still has no point may get multipliers that prove it infeasible.

A *model* is a `daqp.Model`, which can keep its work from one solve to the next. The *analysis* of a
large problem is what `elimination.py` makes of its matrices.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple, TypeAlias

import daqp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Array, has_cholesky_factor
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.threads import blas_setting, run_all
from jax_dqp._fast import tolerances
from jax_dqp._fast.daqp import elimination
from jax_dqp._fast.daqp.host import example
from jax_dqp._fast.linalg import equalities
from jax_dqp._fast.tolerances import ABSENT, LARGE

# DAQP's flags for a constraint. It finds equalities and zero rows by itself.
ACTIVE, LOWER, SOFT = 1, 2, 8

# For a singular P, DAQP takes proximal steps with the weight `eps_prox` (only if need be, when that
# is negative), until they are shorter than `eta_prox`. Below a `primal_tol` of 2e-13 it refines
# every solution, which a nearly linear problem needs to pass the check.
_STRICT = {"primal_tol": 1e-13, "eta_prox": 1e-13, "eps_prox": -1e-3}
_ONE_PROXIMAL_STEP = {"eta_prox": 1e9}
_FOR_SMOOTHING = {"primal_tol": 1e-12} | _ONE_PROXIMAL_STEP  # It needs only a start.
# Penalties bring rounding of their own size, so ask for less. `rho_soft` is the reciprocal of a
# quadratic penalty, which DAQP needs in order to see that a row is no longer violated.
_FOR_SOFT_ROWS = {"primal_tol": 1e-10, "dual_tol": 1e-15, "eta_prox": 1e-9, "rho_soft": 1e6}
# An ill-conditioned P magnifies rounding, which at a degenerate vertex then passes for a conflict.
# It also makes rows look parallel, and proximal steps slow. The polish mends what this misses.
_TOLERANT = {"primal_tol": 1e-8, "sing_tol": 1e-14, "eta_prox": 1e-9, "eps_prox": -1e-6}
# Curvature is *faint* if it is as small as float32's rounding of P. Proximal steps need a small
# weight to get through it. Along a flat direction they may then never settle, so the tolerant solve
# takes only one, for the polish to finish. The small weight magnifies rounding, so `propose.py`
# does not ask for it where variables are simply absent from P, as in a linear program.
_FOR_FAINT = {"eps_prox": -2e-6}
# DAQP changes one constraint an iteration. Beyond this many, plus this many for each variable and
# constraint, it is cycling, and the general path will be quicker.
_LEAST_ITERATIONS, _ITERATIONS_PER_SIZE = 200, 10

# A slack or a multiplier above this is clear of DAQP's tolerances, so no warm start can have made
# it zero.
_CLEAR = 1e-9
# Threads pay if an example has this many entries, since a smaller one takes less time than handing
# over the GIL, and the whole stack this many, since a smaller one takes less than starting them.
_THREADED_ENTRIES, _THREADED_WORK = 1500, 200_000
_BLOCKS = 4  # The threads' shares. It is fixed, so that the number of threads changes no result.

_Analysis: TypeAlias = elimination.Eliminated | tuple[()]


class Stack(NamedTuple):
    """min ½z'Pz + q'z with lower ≤ (z, Mz) ≤ upper. q is NaN for an example to be skipped."""

    P: Any
    M: Any
    q: Any
    lower: Any
    upper: Any
    flags: Any  # `SOFT` for soft rows, or else a warm start's active set. None if neither.
    penalty: Any  # None if no row is soft.
    definite: Any  # Whether P is, for each P. None unless the examples could share a model.
    faint: Any  # Whether each P may have faint curvature. None in float64.
    column_scale: Any  # For deciding the rank of A. None unless it has several rows.


class Found(NamedTuple):
    z: Any  # NaN for an example with no point.
    y: Any  # For such an example, zero or a proof that it is infeasible.
    shift: Any  # (examples, p): what was added to b. It and the next are None unless p > 1.
    dependent: Any  # (examples,): the equalities depend on each other.


class _Method(NamedTuple):
    tolerant: bool = False
    one_model: bool = False  # The examples take turns in one model, which keeps what they share.
    eliminated: _Analysis | None = None  # The analysis of large matrices that the examples share.


class Solver:
    """The callback. Its settings are worked out once, while the program is traced."""

    def __init__(self, plan: Plan) -> None:
        options, soft = plan.options, plan.lifting is not None  # Only soft rows need lifting.
        (n, p, _, boxed), constraints = options.layout, options.layout.constraints
        self._options, self._entries = options, options.layout.dense_entries
        self._rows_of_A = slice(n * boxed, n * boxed + p)
        self._large, self._start_only = n > LARGE and not soft, plan.only_smoothed
        self._proves = plan.on_failure == "nothing"  # An error's text comes from the general path.
        self._no_flags = np.zeros((1, constraints), np.intc)
        # DAQP eliminates many equalities by itself only where it solves once, so a model is told
        # to. The size is that of DAQP's own rule.
        self._for_models = {"eq_reduction": int(p > max(5, n / 10))}

        first = _STRICT | (_FOR_SOFT_ROWS if soft else _FOR_SMOOTHING if self._start_only else {})
        first["iter_limit"] = _LEAST_ITERATIONS + _ITERATIONS_PER_SIZE * (n + constraints)
        self._first, self._second = first, first | _TOLERANT
        if options.rounding > FLOAT64_ROUNDING:  # Rows may then conflict by their rounding.
            self._second |= {"primal_tol": tolerances.parallel(options)}
        self._first_if_faint = self._first | _FOR_FAINT
        self._second_if_faint = self._second | _FOR_FAINT | _ONE_PROXIMAL_STEP

    def __call__(self, given: Stack, found: Found) -> None:
        stack = _for_daqp(given)
        warm, everyone = stack.flags is not None and stack.penalty is None, range(len(stack.q))
        if stack.flags is None:
            stack = stack._replace(flags=self._no_flags)
        if self._large:
            method = _Method(eliminated=self._shared_analysis(stack))
        elif stack.definite is None:
            method = _Method()
        else:
            # With a singular P, a model would start from the last solution, and might stay there.
            method = _Method(one_model=bool(stack.definite.all()) or self._start_only)
        self._solve(stack, method, everyone, found)
        if warm:
            stack = stack._replace(flags=self._no_flags)
            self._solve(stack, method, _may_depend_on_start(stack, found), found)
        if self._options.layout.p > 1:  # This includes the solve with wider tolerances.
            self._mend_equalities(stack, method, found)
        elif failed := _failed(stack, found):
            self._solve_tolerantly(stack, method, failed, found)
        for i in _failed(stack, found) if self._proves else ():
            found.y[i] = _farkas_multipliers(stack, i)

    def _eliminate(self, P: Array, M: Array) -> _Analysis:
        return elimination.eliminate(P, M, self._options.layout.p, self._options.layout.boxed)

    def _shared_analysis(self, stack: Stack) -> _Analysis | None:
        """Matrices that the examples share may also be those of the last call."""
        if len(stack.P) > 1 or len(stack.M) > 1:
            return None
        matrices, tag = [stack.P[0], stack.M[0]], (__name__, self._options.layout)
        cache.count_call()
        with blas_setting(len(stack.q), self._options):
            return cache.cached(tag, matrices, lambda: self._eliminate(*matrices))

    def _solve(self, stack: Stack, method: _Method, examples: Sequence[int], found: Found) -> None:
        count = len(examples)
        if self._entries < _THREADED_ENTRIES:
            self._solve_in_turn(stack, method, examples, found)
            return
        threaded = count > 1 and count * self._entries >= _THREADED_WORK
        blocks = (
            [examples[i::_BLOCKS] for i in range(min(_BLOCKS, count))] if threaded else [examples]
        )
        with blas_setting(len(stack.q), self._options) if self._large else nullcontext():
            run_all(
                lambda block: self._solve_in_turn(stack, method, block, found), blocks, len(blocks)
            )

    def _solve_tolerantly(
        self, stack: Stack, method: _Method, examples: Sequence[int], found: Found
    ) -> None:
        """DAQP starts with every equality active, and gives up if they depend on each other.

        So those that are not rows of A become narrow ranges, which it activates only if need be.
        """
        narrow = stack.lower == stack.upper
        narrow[:, self._rows_of_A] = False
        widened = stack._replace(lower=stack.lower - narrow * self._second["primal_tol"])
        self._solve(widened, method._replace(tolerant=True), examples, found)

    def _solve_in_turn(
        self, stack: Stack, method: _Method, examples: Sequence[int], found: Found
    ) -> None:
        """This loop is hot, so it indexes plainly: `i * own_P` is 0 if P is shared."""
        P, M, q, lower, upper, flags, penalty, *_ = stack
        own_P, own_M, own_flags = len(P) > 1, len(M) > 1, len(flags) > 1
        usual = self._second if method.tolerant else self._first
        if_faint = self._second_if_faint if method.tolerant else self._first_if_faint
        faint = [False] if stack.faint is None else stack.faint.tolist()
        model = daqp.Model() if method.one_model or penalty is not None else None
        models_settings, changing = None, None
        for i in examples:
            settings = if_faint if faint[i * (len(faint) > 1)] else usual
            # In the order of `daqp.solve`'s arguments.
            problem = P[i * own_P], q[i], M[i * own_M], upper[i], lower[i], flags[i * own_flags]
            if math.isnan(q[i, 0]):
                exit_flag = 0
            elif self._large and (
                analysis := method.eliminated or self._eliminate(P[i * own_P], M[i * own_M])
            ):
                z, _, exit_flag, info = elimination.solve(analysis, problem, settings)
            elif model is None:
                z, _, exit_flag, info = daqp.solve(*problem, **settings)
            else:
                if settings is not models_settings:
                    model.settings, models_settings = settings | self._for_models, settings
                weights = None if penalty is None else penalty[i]
                z, _, exit_flag, info = _by_model(model, problem, weights, changing)
                changing = (own_P, own_M) if method.one_model and exit_flag > 0 else None
            found.z[i], found.y[i] = (z, info["lam"]) if exit_flag > 0 else (np.nan, 0.0)

    def _mend_equalities(self, stack: Stack, method: _Method, found: Found) -> None:
        """Solves the failed examples again, and shares multipliers among dependent equalities.

        DAQP gives a dependent equality no multiplier, and fails if its limit is off at all. So with
        the projector Π of `linalg/equalities.py`, b is shifted into the range of A, and y becomes
        Π'y.
        """
        rows = self._rows_of_A
        found.shift[...], found.dependent[...] = 0.0, False
        if found.y[:, rows].all():  # Every example has a point, and uses every equality.
            return
        A = stack.M[:, : rows.stop - rows.start]
        hard = (stack.flags[:, rows] != SOFT) & A.any(axis=2)
        all_solved = not np.isnan(found.z[:, 0]).any()
        if all_solved and has_cholesky_factor(equalities.gram_less_margin(A, hard)):
            return
        projector, found.dependent[:] = equalities.projector(
            self._options, A, hard, stack.column_scale
        )
        if failed := _failed(stack, found):
            b = np.where(hard, stack.upper[:, rows], 0.0)
            agreeing = equalities.agreeing_shift(projector, b)
            consistent = _without_redundant_rows(stack, rows, projector, agreeing)
            one_by_one = method._replace(one_model=False)
            dependent = [i for i in failed if found.dependent[i]]
            self._solve(consistent, one_by_one, dependent, found)
            # The shift is the residual Az - b where that gave a point, and else the planned one.
            residual = (hard * (equalities.apply(A, found.z) - b))[dependent]
            found.shift[dependent] = np.where(np.isnan(residual), agreeing[dependent], residual)
            exact = [i for i in dependent if not math.isnan(found.z[i, 0])]
            self._solve_tolerantly(consistent, one_by_one, _failed(stack, found), found)
            # No z could remove (I - Π) shift. If that is more than rounding, b is inconsistent.
            unavoidable = found.shift - equalities.apply(projector, found.shift)
            tolerance = tolerances.parallel(self._options)
            sound = equalities.is_rounding(unavoidable, projector, A, b, found.z, tolerance)
            found.z[~sound] = np.nan
            _take_misses_from_shift(consistent, rows, hard, exact, found)
        found.y[:, rows] = equalities.apply(projector.mT, found.y[:, rows])


def _for_daqp(given: Stack) -> Stack:
    """Copies, since DAQP needs writable arrays, with the vectors in its shape and order.

    The caller's are (examples, 1, length), with the bounds last. If XLA rearranged them, it
    would compute each twice, and for so many small kernels it wakes a second thread.
    """
    rows = given.M.shape[1]

    def bounds_first(values: Array) -> Array:
        if rows == values.shape[2]:
            return values[:, 0].copy()
        return np.concatenate((values[:, 0, rows:], values[:, 0, :rows]), axis=1)

    P, M, q, lower, upper, flags, penalty, *only_read = given
    return Stack(
        P.copy(),
        M.copy(),
        q[:, 0].copy(),
        bounds_first(lower),
        bounds_first(upper),
        None if flags is None else bounds_first(flags),
        None if penalty is None else np.minimum(bounds_first(penalty), ABSENT),
        *only_read,
    )


def _without_redundant_rows(stack: Stack, rows: slice, projector: Array, shift: Array) -> Stack:
    """With ΠA and b + shift for A and b, and no limits on the rows that the others imply."""
    p, implied = shift.shape[1], equalities.redundant_rows(projector)
    M = np.broadcast_to(stack.M, (len(projector), *stack.M.shape[1:])).copy()
    M[:, :p] = equalities.consistent_rows(projector, stack.M[:, :p])
    lower, upper = stack.lower.copy(), stack.upper.copy()
    lower[:, rows] = np.where(implied, -ABSENT, lower[:, rows] + shift)
    upper[:, rows] = np.where(implied, ABSENT, upper[:, rows] + shift)
    return stack._replace(M=M, lower=lower, upper=upper)


def _take_misses_from_shift(
    consistent: Stack, rows: slice, hard: Array, examples: list[int], found: Found
) -> None:
    """Where rows are ill-conditioned, what DAQP missed of them must not pass for rounding."""
    A, limits = consistent.M[:, : rows.stop - rows.start], consistent.upper[:, rows]
    kept = hard & (limits < ABSENT)
    if not examples or has_cholesky_factor(equalities.gram_less_margin(A, kept[: len(A)])):
        return
    for i in examples:
        own = example(A, i)
        if not has_cholesky_factor(equalities.gram_less_margin(own[None], kept[i, None])):
            found.shift[i] -= np.where(kept[i], own @ found.z[i] - limits[i], 0.0)


def _failed(stack: Stack, found: Found) -> list[int]:
    """The examples that have a valid problem and no point."""
    if len(stack.q) == 1:  # NumPy would take as long as DAQP did.
        return [0] if math.isnan(found.z[0, 0]) and not math.isnan(stack.q[0, 0]) else []
    return np.flatnonzero(np.isnan(found.z[:, 0]) & ~np.isnan(stack.q[:, 0])).tolist()


def _by_model(
    model: daqp.Model,
    problem: tuple[Array, ...],
    weights: Array | None,
    changing: tuple[bool, bool] | None,
) -> Any:
    """As `daqp.solve`, which takes no weights for soft rows and cannot reuse its work.

    `changing` says whether P and M differ from those of the model's last problem, or is None if
    the model must be set up anew. An update saves the allocation, and the factor of a shared P.
    """
    P, q, M, upper, lower, flags = problem
    if changing is None:
        exit_flag, _ = model.setup(*problem)
    else:
        new_P, new_M = changing
        matrix = M if new_P or new_M else None  # DAQP stores M times the inverse of P's factor.
        exit_flag = model.update(P if new_P else None, q, matrix, upper, lower, flags)
    if exit_flag < 0:
        return None, None, exit_flag, None
    if weights is not None:
        model.soft_weights(None, None, weights, weights)
    return model.solve()


def _may_depend_on_start(stack: Stack, found: Found) -> list[int]:
    """The examples that failed, or have an inequality with neither slack nor multiplier."""
    on_bounds = found.z[:, : found.y.shape[1] - stack.M.shape[1]]
    values = np.concatenate([on_bounds, equalities.apply(stack.M, found.z)], axis=1)
    slack = np.minimum(stack.upper - values, values - stack.lower)
    clear = (slack > _CLEAR) | (np.abs(found.y) > _CLEAR) | (stack.lower == stack.upper)
    return np.flatnonzero(~clear.all(axis=1)).tolist()


def _farkas_multipliers(stack: Stack, index: int) -> Array:
    """The y that comes nearest to proving an example infeasible. DAQP reports only the fact.

    With the hard limits written as Gz ≤ h, it minimises ‖G'y‖² + (h'y + 1)² over y ≥ 0.
    """
    from scipy.optimize import nnls  # Slow to import, and most programs never need it.

    M, count = example(stack.M, index), stack.upper.shape[1]
    n, hard = M.shape[1], example(stack.flags, index) != SOFT
    G = M if len(M) == count else np.concatenate([np.eye(n), M])
    one_sided = np.empty((2 * count, n + 1))
    one_sided[:count, :n], one_sided[count:, :n] = G, -G
    one_sided[:count, n], one_sided[count:, n] = stack.upper[index], -stack.lower[index]
    usable = (one_sided[:, n] < ABSENT) & np.concatenate([hard, hard])
    target, y = np.zeros(n + 1), np.zeros(2 * count)
    target[n] = -1.0
    if usable.any():
        with suppress(RuntimeError, ValueError, np.linalg.LinAlgError):  # Zero proves nothing.
            y[usable] = nnls(one_sided[usable].T, target)[0]
    return y[:count] - y[count:]
