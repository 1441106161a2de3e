"""DAQP on each example of a stack. Arrays are in its order, with the bounds before the rows."""

from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy.linalg import lapack

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.threads import blas_setting, run_all
from jax_dqp._fast.proposers import elimination, equalities

# DAQP's flags for a constraint. It finds equalities and zero rows by itself.
ACTIVE, LOWER, SOFT = 1, 2, 8

# Below a `primal_tol` of 2e-13 DAQP refines every solution, which a nearly linear problem needs.
# The other two govern its proximal iterations, for a singular P.
_SETTINGS = {"primal_tol": 1e-13, "eta_prox": 1e-13, "eps_prox": -1e-3}
# Those iterations magnify rounding, and on a degenerate vertex it can then pass for a violation.
_CYCLING, _CALM = -2, {"primal_tol": 1e-12}
_ROUGH = {**_CALM, "eta_prox": 1e9}  # One iteration is a good start for smoothing.
# Penalties bring rounding of their own size, so ask for less, and polish afterwards. `rho_soft` is
# the reciprocal of a quadratic penalty, which DAQP needs to see that a row is no longer violated.
_SOFT_SETTINGS = {
    "primal_tol": 1e-10,
    "dual_tol": 1e-15,
    "eta_prox": 1e-9,
    "eps_prox": -1e-3,
    "rho_soft": 1e6,
}
OPEN = 1e30  # The limit that DAQP reads as none.
LARGE = 200  # Variables, above which `elimination` pays.
_CLEAR = 1e-9
_HIDDEN_ZERO = 1e3
_THREADED_ENTRIES = 1500  # An example below this takes less time than a handover of the GIL.
_THREADED_WORK = 200_000
_BLOCKS = 4  # Fixed, so that the number of threads changes nothing.


class Stack(NamedTuple):
    P: Array
    M: Array
    q: Array
    lower: Array
    upper: Array
    sense: Array
    penalty: Array | None = None
    eliminated: Any = None


class Proposer:
    """Fills z and the multipliers and, for several equalities, their shifts and dependence.

    A failed example's z is NaN.
    """

    def __init__(
        self,
        options: Options,
        dependent: float,
        flat: float,
        soft: bool,
        rough: bool,
        warm: bool,
        reusable: bool,
    ) -> None:
        """`reusable` says that several examples have the same matrices and the same soft rows."""
        (n, p, m, boxed), self._options = options.layout, options
        self._equalities = slice(n * boxed, n * boxed + p)
        self._entries, self._dependent, self._warm = n * (n + p + m), dependent, warm
        self._large, self._rough, self._flat = n > LARGE and not soft, rough, flat
        self._reusable = reusable and not self._large
        limit = {"iter_limit": 200 + 10 * (n + options.layout.constraints)}
        self._settings = (
            _SOFT_SETTINGS if soft else _SETTINGS | _ROUGH if rough else _SETTINGS
        ) | limit
        self._no_flags = np.zeros((1, options.layout.constraints), np.intc)
        # DAQP eliminates many equalities by itself only where it solves once.
        self._model_settings = {**self._settings, "eq_reduction": int(p > max(5, n / 10))}

    def __call__(self, outputs: list[Array], pivot: Array, *arrays: Array) -> None:
        stack = Stack(*arrays) if len(arrays) > 5 else Stack(*arrays, self._no_flags)  # type: ignore[call-arg]
        count = len(stack.q)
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
        least = pivot.item() if pivot.size == 1 else pivot.min()
        # Rounding can leave a singular P a pivot far above its least eigenvalue.
        if not self._rough and not least > _HIDDEN_ZERO * self._flat:
            # The general path's choice among many solutions is central, where DAQP's is a corner.
            outputs[0][_may_not_be_unique(stack, outputs[0], outputs[1], self._flat)] = np.nan

    def _eliminated(self, P: Array, M: Array) -> Any:
        return elimination.eliminate(P, M, self._options.layout.p, self._options.layout.boxed)

    def _analysed(self, stack: Stack) -> Stack:
        """Matrices that the examples share may also be those of the last call."""
        if len(stack.P) > 1 or len(stack.M) > 1:
            return stack
        matrices, tag = [stack.P[0], stack.M[0]], (__name__, self._options.layout)
        cache.count_solve()
        eliminated = cache.cached(tag, matrices, lambda: self._eliminated(*matrices))
        cache.trim()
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
        (P, M, q, lower, upper, sense, penalty, eliminated), z, y = stack, outputs[0], outputs[1]
        own_P, own_M, own_sense = len(P) > 1, len(M) > 1, len(sense) > 1
        # With a singular P, a model would start from the last solution, and might stay there.
        reusable = self._reusable and not own_M and (self._rough or _is_definite(P[0]))
        model, ready = None, False
        if reusable or penalty is not None:
            model = daqp.Model()
            model.settings = self._model_settings
        for i in examples:
            problem = P[i * own_P], q[i], M[i * own_M], upper[i], lower[i], sense[i * own_sense]
            if q[i, 0] != q[i, 0]:
                flag = -1
            elif self._large and (found := eliminated or self._eliminated(*problem[:3:2])):
                point, _, flag, found = elimination.solve(found, problem, **self._settings)
            elif model is None:
                point, _, flag, found = daqp.solve(*problem, **self._settings)
            else:
                if ready:
                    flag = model.update(None, problem[1], None, *problem[3:])
                else:
                    flag = model.setup(*problem)[0]
                    ready = reusable and flag >= 0
                if flag >= 0:
                    if penalty is not None:
                        model.soft_weights(None, None, penalty[i], penalty[i])
                    point, _, flag, found = model.solve()
            if flag == _CYCLING and penalty is None:
                point, _, flag, found = daqp.solve(*problem, **self._settings | _CALM)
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
        projector, dependent[:] = equalities.projector(stack.M[:, :p], hard, self._dependent)
        failed = np.flatnonzero(np.isnan(z[:, 0]) & dependent)
        if failed.size:
            A, b = stack.M[:, :p], np.where(hard, stack.upper[:, rows], 0.0)
            shift[failed] = (equalities.times(projector, b) - b)[failed]
            M = np.broadcast_to(stack.M, (len(projector), *stack.M.shape[1:])).copy()
            lower, upper = stack.lower.copy(), stack.upper.copy()
            M[:, :p] = projector @ A
            implied = equalities.redundant(projector)
            lower[:, rows] = np.where(implied, -OPEN, lower[:, rows] + shift)
            upper[:, rows] = np.where(implied, OPEN, upper[:, rows] + shift)
            self._solve(stack._replace(M=M, lower=lower, upper=upper), failed.tolist(), outputs)
            shift[failed] = (hard * (equalities.times(A, z) - b))[failed]
            z[~equalities.is_rounding(shift, projector, A, b, z, self._dependent)] = np.nan
        y[:, rows] = equalities.times(projector.mT, y[:, rows])


def _is_definite(P: Array) -> bool:
    return not lapack.dpotrf(P - _CLEAR * np.eye(len(P)))[1]


def _may_depend_on_start(stack: Stack, z: Array, y: Array) -> list[int]:
    """The examples that failed, or have an inequality with neither slack nor multiplier."""
    bounds = z[:, : y.shape[1] - stack.M.shape[1]]
    activity = np.concatenate([bounds, equalities.times(stack.M, z)], axis=1)
    slack = np.minimum(stack.upper - activity, activity - stack.lower)
    clear = (slack > _CLEAR) | (np.abs(y) > _CLEAR) | (stack.lower == stack.upper)
    return np.flatnonzero(~clear.all(axis=1)).tolist()


def _may_not_be_unique(stack: Stack, z: Array, y: Array, flat: float) -> list[int]:
    """The examples whose z can move at no cost along the constraints that push on it."""
    held = (np.abs(y) > _CLEAR) | (stack.lower == stack.upper)
    if stack.penalty is not None:
        held &= np.abs(y) < (1 - _CLEAR) * stack.penalty
    bounds, found = y.shape[1] - stack.M.shape[1], []
    diagonal = (held[:, :bounds] if bounds else np.zeros_like(z)) - flat
    for i in np.flatnonzero(z[:, 0] == z[:, 0]).tolist():
        rows = stack.M[i % len(stack.M)][held[i, bounds:]]
        matrix = stack.P[i % len(stack.P)] + rows.T @ rows
        matrix.flat[:: len(matrix) + 1] += diagonal[i]
        if lapack.dpotrf(matrix.T, overwrite_a=True)[1]:
            found.append(i)
    return found
