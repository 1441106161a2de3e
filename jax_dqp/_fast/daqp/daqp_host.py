"""DAQP on each example of a stack. Arrays are in its order, with the bounds before the rows."""

import math
from typing import Any, NamedTuple

import daqp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Array, has_cholesky_factor
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.threads import blas_setting, run_all
from jax_dqp._fast import tolerances
from jax_dqp._fast.daqp import elimination, farkas
from jax_dqp._fast.linalg import equalities
from jax_dqp._fast.tolerances import LARGE, OPEN

# DAQP's flags for a constraint. It finds equalities and zero rows by itself.
ACTIVE, LOWER, SOFT = 1, 2, 8

# Below a `primal_tol` of 2e-13 DAQP refines every solution, which a nearly linear problem needs.
# The other two govern its proximal iterations, for a singular P.
_SETTINGS = {"primal_tol": 1e-13, "eta_prox": 1e-13, "eps_prox": -1e-3}
_ROUGH = {"primal_tol": 1e-12, "eta_prox": 1e9}  # One iteration is a good start for smoothing.
# Penalties bring rounding of their own size, so ask for less. `rho_soft` is the reciprocal of a
# quadratic penalty, which DAQP needs to see that a row is no longer violated.
_SOFT = {"primal_tol": 1e-10, "dual_tol": 1e-15, "eta_prox": 1e-9, "rho_soft": 1e6}
# An ill-conditioned P magnifies rounding, which at a degenerate vertex then passes for a conflict.
# It also makes rows look parallel, and proximal iterations slow. The polish mends what this misses.
_TOLERANT = {"primal_tol": 1e-8, "sing_tol": 1e-14, "eta_prox": 1e-9, "eps_prox": -1e-6}
# Proximal iterations must pass through curvature as slight as float32's rounding of P. Along a flat
# direction they may never settle, and then the polish needs only the first.
_COARSE = {"eps_prox": -2e-6}
_COARSE_TOLERANT = _COARSE | {"eta_prox": _ROUGH["eta_prox"]}
_LEAST_ITERATIONS, _ITERATIONS_A_SIZE = 200, 10

_CLEAR = 1e-9  # A slack or a multiplier that no start could have changed to zero.
_THREADED_ENTRIES = 1500  # An example below this takes less time than a handover of the GIL.
_THREADED_WORK = 200_000  # And a stack below this less than starting threads.
_BLOCKS = 4  # Fixed, so that the number of threads changes nothing.


class Stack(NamedTuple):
    P: Array
    M: Array
    q: Array
    lower: Array
    upper: Array
    sense: Array
    penalty: Array | None = None
    reusable: bool = False  # One model can solve the examples in turn.
    tolerant: bool = False
    eliminated: Any = None


class Proposer:
    """Fills z and the multipliers and, for several equalities, their shifts and dependence.

    A failed example's z is NaN.
    """

    def __init__(self, plan: Plan, warm: bool, reusable: bool) -> None:
        """`reusable` says that several examples have the same matrices and the same soft rows."""
        options, soft = plan.options, plan.lifting is not None
        (n, p, m, boxed), self._options = options.layout, options
        self._equalities = slice(n * boxed, n * boxed + p)
        self._entries, self._dependent = n * (n + p + m), tolerances.parallel(options)
        self._large, self._warm, self._reusable = n > LARGE and not soft, warm, reusable
        self._rough = plan.only_smoothed
        self._proves = plan.on_failure == "nothing"  # An error's text comes from the general path.
        limit = _LEAST_ITERATIONS + _ITERATIONS_A_SIZE * (n + options.layout.constraints)
        self._settings = _SETTINGS | (_SOFT if soft else _ROUGH if self._rough else {})
        self._settings["iter_limit"] = limit
        self._coarse = options.curvature_rounding > FLOAT64_ROUNDING
        self._no_flags = np.zeros((1, options.layout.constraints), np.intc)
        # DAQP eliminates many equalities by itself only where it solves once.
        self._reduction = {"eq_reduction": int(p > max(5, n / 10))}

    def __call__(self, outputs: list[Array], *given: Array) -> None:
        arrays = [x.copy() for x in given]  # DAQP refuses a read-only array.
        # With a singular P, a model would start from the last solution, and might stay there.
        reusable = self._reusable and (arrays.pop().item() or self._rough) and not self._large
        if len(arrays) == 5:
            arrays.append(self._no_flags)
        stack, count = Stack(*arrays, reusable=reusable), len(arrays[2])  # type: ignore[misc, arg-type]
        if self._large:
            with blas_setting(count, self._options):
                self._solve(self._analysed(stack), range(count), outputs)
        else:
            self._solve(stack, range(count), outputs)
        if self._warm:
            stack = stack._replace(sense=self._no_flags)
            self._solve(stack, _may_depend_on_start(stack, *outputs[:2]), outputs)
        if len(outputs) > 2:
            self._mend_equalities(stack, outputs)
        elif failed := _failed(stack, outputs[0]):
            self._solve(stack._replace(tolerant=True), failed, outputs)
        for i in _failed(stack, outputs[0]) if self._proves else ():
            hard = stack.sense[i % len(stack.sense)] != SOFT
            limits = stack.upper[i], stack.lower[i]
            outputs[1][i] = farkas.multipliers(stack.M[i % len(stack.M)], *limits, hard)

    def _eliminated(self, P: Array, M: Array) -> Any:
        return elimination.eliminate(P, M, self._options.layout.p, self._options.layout.boxed)

    def _analysed(self, stack: Stack) -> Stack:
        """Matrices that the examples share may also be those of the last call."""
        if len(stack.P) > 1 or len(stack.M) > 1:
            return stack
        matrices, tag = [stack.P[0], stack.M[0]], (__name__, self._options.layout)
        cache.count_call()
        eliminated = cache.cached(tag, matrices, lambda: self._eliminated(*matrices))
        return stack._replace(eliminated=eliminated)

    def _solve(self, stack: Stack, examples: range | list[int], outputs: list[Array]) -> None:
        count = len(examples)
        if count < 2 or self._entries < _THREADED_ENTRIES or count * self._entries < _THREADED_WORK:
            self._solve_in_turn(stack, examples, outputs)
            return
        blocks = [examples[first::_BLOCKS] for first in range(min(_BLOCKS, count))]
        run_all(lambda block: self._solve_in_turn(stack, block, outputs), blocks, threaded=True)

    def _solve_in_turn(
        self, stack: Stack, examples: range | list[int], outputs: list[Array]
    ) -> None:
        P, M, q, lower, upper, sense, penalty, reusable, tolerant, eliminated = stack
        own_P, own_M, own_sense, z, y = len(P) > 1, len(M) > 1, len(sense) > 1, *outputs[:2]
        settings = self._settings | _TOLERANT if tolerant else self._settings
        if self._coarse and not self._rough:
            settings = settings | (_COARSE_TOLERANT if tolerant else _COARSE)
        model, ready = None, False
        if reusable or penalty is not None:
            model = daqp.Model()
            model.settings = settings | self._reduction
        for i in examples:
            problem = P[i * own_P], q[i], M[i * own_M], upper[i], lower[i], sense[i * own_sense]
            if q[i, 0] != q[i, 0]:
                flag = 0
            elif self._large and (found := eliminated or self._eliminated(*problem[:3:2])):
                point, _, flag, found = elimination.solve(found, problem, **settings)
            elif model is None:
                point, _, flag, found = daqp.solve(*problem, **settings)
            else:
                weights = None if penalty is None else penalty[i]
                point, _, flag, found = _by_model(model, problem, weights, ready)
                ready = reusable and flag > 0
            if flag > 0:
                z[i], y[i] = point, found["lam"]
            else:
                z[i], y[i] = np.nan, 0.0

    def _mend_equalities(self, stack: Stack, outputs: list[Array]) -> None:
        """DAQP gives a dependent equality no multiplier, and fails if its limit is off at all."""
        (z, y, shift, dependent), rows = outputs, self._equalities
        shift[...], dependent[...] = 0.0, False
        if y[:, rows].all():
            return
        p = rows.stop - rows.start
        hard = (stack.sense[:, rows] != SOFT) & stack.M[:, :p].any(axis=2)
        if not np.isnan(z[:, 0]).any() and has_cholesky_factor(
            equalities.gram(stack.M[:, :p], hard)
        ):
            return
        projector, dependent[:] = equalities.projector(stack.M[:, :p], hard, self._dependent)
        if failed := _failed(stack, z):
            A, b = stack.M[:, :p], np.where(hard, stack.upper[:, rows], 0.0)
            agreed = equalities.times(projector, b) - b
            M = np.broadcast_to(stack.M, (len(projector), *stack.M.shape[1:])).copy()
            lower, upper = stack.lower.copy(), stack.upper.copy()
            M[:, :p] = projector @ A
            implied = equalities.redundant(projector)
            lower[:, rows] = np.where(implied, -OPEN, lower[:, rows] + agreed)
            upper[:, rows] = np.where(implied, OPEN, upper[:, rows] + agreed)
            stack = stack._replace(M=M, lower=lower, upper=upper, reusable=False)
            mended = [i for i in failed if dependent[i]]
            self._solve(stack, mended, outputs)
            shift[mended] = (hard * (equalities.times(A, z) - b))[mended]
            self._solve(stack._replace(tolerant=True), _failed(stack, z), outputs)
            shift[:] = np.where(np.isnan(shift), agreed, shift)
            z[~equalities.is_rounding(shift, projector, A, b, z, self._dependent)] = np.nan
        y[:, rows] = equalities.times(projector.mT, y[:, rows])


def _failed(stack: Stack, z: Array) -> list[int]:
    """The examples that have a valid problem and no point."""
    if len(z) == 1:  # NumPy would take as long as DAQP did.
        return [0] * (math.isnan(z[0, 0]) and not math.isnan(stack.q[0, 0]))
    return np.flatnonzero(np.isnan(z[:, 0]) & ~np.isnan(stack.q[:, 0])).tolist()


def _by_model(model: Any, problem: tuple[Array, ...], weights: Array | None, ready: bool) -> Any:
    """As `daqp.solve`, which takes no weights for soft rows. A `ready` model has these matrices."""
    flag = model.update(None, problem[1], None, *problem[3:]) if ready else model.setup(*problem)[0]
    if flag < 0:
        return None, None, flag, None
    if weights is not None:
        model.soft_weights(None, None, weights, weights)
    return model.solve()


def _may_depend_on_start(stack: Stack, z: Array, y: Array) -> list[int]:
    """The examples that failed, or have an inequality with neither slack nor multiplier."""
    bounds = z[:, : y.shape[1] - stack.M.shape[1]]
    activity = np.concatenate([bounds, equalities.times(stack.M, z)], axis=1)
    slack = np.minimum(stack.upper - activity, activity - stack.lower)
    clear = (slack > _CLEAR) | (np.abs(y) > _CLEAR) | (stack.lower == stack.upper)
    return np.flatnonzero(~clear.all(axis=1)).tolist()
