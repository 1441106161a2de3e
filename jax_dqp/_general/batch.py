"""The general path's two entry points: solve a batch, and apply its KKT inverses."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jax_dqp._core.outcome import Linearisation
from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Matrices, Matrix, Problem, Shape, is_small
from jax_dqp._core.runtime import cache, heap
from jax_dqp._core.runtime.threads import blas_setting, run_all
from jax_dqp._general import repair, single, stack
from jax_dqp._general.broadcasting import columns, example, map_arrays, owners
from jax_dqp._general.differentiate import inverse
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.result import Result, SolveError, result_fields
from jax_dqp._general.solvers.handoff import Proposal
from jax_dqp._status import Status

_THREADED_SIZE = 400  # Below this, the general path's own Python outweighs the solver.
_RHS_ENTRIES = 2_000_000  # Bounds the temporaries of a Jacobian.
# A stack's arrays should stay in the processor's cache, and a few large examples gain nothing.
_STACK_ENTRIES = 200_000
_LEAST_STACK = 4  # Fewer examples do not repay its fixed costs.
_STACKED_SOLVERS = ("auto", "clarabel", "osqp", "piqp")  # These accept dependent equalities.


def _as_float64(array: Array) -> Array:
    return array.astype(float, copy=False)


def _failed(status: Status) -> Result:
    return Result(
        0.0, 0, 0.0, active=False, objective=0.0, residuals=np.nan, status=status, degenerate=False
    )


def solve(
    problem: Problem, guess: Guess | None, batch: Shape, options: Options
) -> tuple[Result, dict[int, str]]:
    """The results, and the cause of each failure by flat index."""
    count, matrices = math.prod(batch), _flattened(problem.matrices)
    fields = result_fields(options.layout, options.dtype, problem.smoothing is not None)
    results = Result(*[np.zeros((count, *shape), dtype) for shape, dtype in fields])
    vectors = map_arrays(_as_float64, problem._replace(matrices=None))  # type: ignore[arg-type]
    guess = map_arrays(_as_float64, guess)
    causes: dict[int, str] = {}
    waiting: dict[int, Proposal | None] = dict.fromkeys(range(count))

    @cache.in_use(as_latest=True)
    def solve_stack(indices: Array) -> None:
        own, start = (
            map_arrays(np.ascontiguousarray, columns(x, batch, indices)) for x in (vectors, guess)
        )
        own = own._replace(matrices=_stacked(matrices, batch, indices))
        factoriser = _factoriser(options, workspace, indices.tolist())
        try:
            answers = stack.solve(own, start, options, factoriser)
        except SolveError:  # Alone, the example at fault will say why.
            return
        for field, values in zip(results, answers.result, strict=True):
            field[indices] = np.transpose(values)
        for index in indices[answers.certified].tolist():
            del waiting[index]
        waiting.update({int(indices[i]): proposal for i, proposal in answers.proposals.items()})

    @cache.in_use(as_latest=True)
    def solve_one(index: int) -> None:
        own = example(vectors._replace(matrices=matrices), batch, index)
        factoriser = _factoriser(options, workspace, [index])
        try:
            result, cause = repair.solve(
                own, example(guess, batch, index), options, factoriser, waiting[index]
            )
        except SolveError as error:
            result, cause = _failed(error.status), str(error)
        except (np.linalg.LinAlgError, ValueError) as error:  # How SciPy reports an overflow.
            result, cause = _failed(Status.SOLVER_ERROR), f"the linear algebra failed: {error}"
        for field, values in zip(results, result, strict=True):
            field[index] = values
        if result.status != Status.SOLVED:
            causes[index] = str(cause)

    heap.keep_temporaries()
    heap.release_if_large(options.layout.n)
    cache.count_call()
    # Infinite limits and failed examples pass through the arithmetic; checks catch the results.
    with (
        np.errstate(all="ignore"),
        blas_setting(count, options),
        cache.workspace_number() as workspace,
    ):
        if problem.smoothing is None:
            for indices in _stacks(matrices, batch, options):
                solve_stack(indices)
        threaded = len(waiting) > 1 and options.layout.n >= _THREADED_SIZE
        if threaded:
            with cache.in_use(as_latest=True):
                threaded = single.lets_go_of_gil(example(matrices, batch, min(waiting)), options)
        run_all(solve_one, list(waiting), threaded)
    return Result(*[field.reshape(batch + field.shape[1:]) for field in results]), causes


def _factoriser(options: Options, workspace: int, indices: list[int]) -> Factoriser:
    return Factoriser(options.linear_solver, [(workspace, index) for index in indices])


def _flattened(matrices: Matrices) -> Matrices:
    """With each example's values in one axis."""

    def flatten(values: Array, indices: Array | None) -> Matrix:
        if indices is None:
            values = values.reshape(*values.shape[:-2], math.prod(values.shape[-2:]))
        return Matrix(values, indices)

    return Matrices(*(flatten(*matrix) for matrix in matrices))


def _stacks(matrices: Matrices, batch: Shape, options: Options) -> Iterator[Array]:
    """The examples to solve together. Both passes must divide a batch in the same way."""
    layout, count = options.layout, math.prod(batch)
    entries = layout.n + layout.constraints + sum(x.values.shape[-1] for x in matrices)
    most = _STACK_ENTRIES // entries
    plain = options.refine and options.active_tol is None and options.solver in _STACKED_SOLVERS
    sparse = not (options.all_dense or is_small(layout))
    if not (plain and sparse and options.linear_solver in ("auto", "qdldl")):
        return
    if min(count, most) < _LEAST_STACK:
        return
    for alike in _by_pattern(matrices, batch):
        if len(alike) >= _LEAST_STACK:
            yield from np.array_split(alike, math.ceil(len(alike) / most))


def _by_pattern(matrices: Matrices, batch: Shape) -> list[Array]:
    """A batched BCOO repeats its indices, so compare their contents."""
    labels = np.zeros(math.prod(batch), dtype=np.intp)
    for indices in (x.indices for x in matrices if x.indices is not None):
        own = indices.shape[: len(batch)]
        seen: dict[bytes, int] = {}
        each = indices.reshape(math.prod(own), *indices.shape[len(batch) :])
        if not (each == each[0]).all():
            label = np.array([seen.setdefault(x.tobytes(), len(seen)) for x in each])
            labels = np.unique(labels * len(seen) + label[owners(own, batch)], return_inverse=True)[
                1
            ]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _stacked(matrices: Matrices, batch: Shape, indices: Array) -> Matrices:
    return Matrices(
        *(
            Matrix(columns(x.values, batch, indices), example(x.indices, batch, indices[0]))
            for x in matrices
        )
    )


def apply_inverse(at: Linearisation, rhs: Array, batch: Shape, options: Options) -> Array:
    """K⁻¹ rhs. Batch axes that only `rhs` has become right-hand sides of one factorisation."""
    depth, length = len(batch), rhs.shape[-1]
    if not math.prod(batch):
        return np.zeros((*batch, length), options.dtype)
    heap.release_if_large(options.layout.n)
    at = at._replace(matrices=_flattened(at.matrices))
    arrays = [x for part in (*at.matrices, at[1:]) for x in part if x is not None]
    systems = tuple(max(x.shape[axis] for x in arrays) for axis in range(depth))
    order = sorted(range(depth), key=lambda axis: systems[axis] == 1)
    if rhs.shape[:-1] != batch:
        rhs = np.broadcast_to(rhs, (*batch, length))
    rhs = rhs.transpose(*order, depth)
    rows = _as_float64(rhs).reshape(math.prod(systems), -1, length)
    with (
        np.errstate(all="ignore"),
        blas_setting(math.prod(batch), options),
        cache.workspace_number() as workspace,
    ):
        solution = _apply_inverse(at, rows, systems, options, workspace)
    restored = [order.index(axis) for axis in range(depth)]
    return solution.reshape(rhs.shape).transpose(*restored, depth)


def _apply_inverse(
    at: Linearisation, rhs: Array, batch: Shape, options: Options, workspace: int
) -> Array:
    solution = np.zeros(rhs.shape, options.dtype)
    usable = at.usable.ravel() != 0
    if len(usable) != len(rhs):
        usable = usable[owners(at.usable.shape, batch)]
    # A NaN cotangent gives a NaN gradient, and must not disturb the columns beside it.
    broken: Any = ~np.isfinite(rhs).all(axis=2)
    if broken.any():
        rhs = np.where(broken[..., None], 0.0, rhs)

    # Last to first: if the batch outgrew the cache, its end is what is still there.
    waiting = usable.copy()
    stacks = [] if at.softness.shape[-1] else list(_stacks(at.matrices, batch, options))
    for indices in reversed(stacks):
        factoriser = _factoriser(options, workspace, indices.tolist())
        matrices, held = (
            _stacked(at.matrices, batch, indices),
            np.ascontiguousarray(columns(at.side, batch, indices) != 0),
        )
        step = max(1, _RHS_ENTRIES // (rhs.shape[2] * len(indices)))
        solved = np.ones(len(indices), dtype=bool)
        for start in range(0, rhs.shape[1], step):
            block = indices, slice(start, start + step)
            own = np.ascontiguousarray(rhs[block].transpose(1, 2, 0))
            try:
                found, regular = inverse.of_stack(matrices, held, own, options, factoriser)
            except SolveError:  # A failed example's matrices.
                solved[:] = False
                break
            solution[block] = found.transpose(2, 0, 1)
            solved &= regular
        waiting[indices[solved]] = False

    step = max(1, _RHS_ENTRIES // rhs.shape[2])
    for index in np.flatnonzero(waiting)[::-1].tolist():
        factoriser = _factoriser(options, workspace, [index])
        matrices, side, softness, _ = example(at, batch, index)
        for start in range(0, rhs.shape[1], step):
            block = index, slice(start, start + step)
            solution[block] = inverse.of_one(
                matrices, side != 0, _as_float64(softness), rhs[block], options, factoriser
            )
    solution[broken] = np.nan
    solution[~usable] = 0.0
    return solution
