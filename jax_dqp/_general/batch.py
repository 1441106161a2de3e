"""Works through a batch of problems with hard constraints, in the forward and the backward pass.

Both passes have two stages. The first takes the sparse examples as *bundles* (`bundle.py`), and
finishes those that are regular. A single problem is a bundle of one. The second takes whatever is
left, one example at a time (`repair.py`). One example's failure never affects another's result.

An example is named by its flat index in `batch`. That index also names its slot for factors in the
cache, which is how the backward pass finds those of the forward pass.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from jax_dqp._core.outcome import Linearisation
from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Matrices, Matrix, Problem, Shape, is_small
from jax_dqp._core.runtime import cache, heap
from jax_dqp._core.runtime.threads import blas_setting, run_all
from jax_dqp._general import bundle, indefinite, repair
from jax_dqp._general.broadcasting import Indices, as_bundle, map_arrays, owners
from jax_dqp._general.differentiate import inverse
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.fill import TooLarge
from jax_dqp._general.result import Result, SolveError, failed_result, result_fields
from jax_dqp._general.solvers.handoff import Proposal
from jax_dqp._general.solvers.registry import BUNDLED_SOLVERS
from jax_dqp._status import QPError, Status

# An example repays one more thread for each this many entries. The work on them, in QDLDL and in
# NumPy, releases the GIL and takes about as long as our Python, which holds it.
_ENTRIES_FOR_THREAD = 20_000
# The most entries of right-hand sides that are solved at once, as for a Jacobian. Each temporary
# array then takes 16 MB.
_RHS_ENTRIES = 2_000_000
# The most entries in a bundle's vectors and matrices together. Their 1.6 MB stay in the processor's
# cache.
_BUNDLE_ENTRIES = 200_000
# NumPy is slow along a shorter last axis than this, so fewer examples go as bundles of one.
_LEAST_BUNDLE = 4


def solve(
    problem: Problem, guess: Guess | None, batch: Shape, options: Options
) -> tuple[Result, dict[int, str]]:
    """The results, with the leading axes of `batch`, and each failure's cause by its flat index."""
    count, matrices = math.prod(batch), _flattened(problem.matrices)
    fields = result_fields(options.layout, options.dtype, problem.smoothing is not None)
    results = Result(*[np.zeros((count, *shape), dtype) for shape, dtype in fields])
    vectors = map_arrays(_as_float64, problem._replace(matrices=None))  # type: ignore[arg-type]
    guess = map_arrays(_as_float64, guess)
    causes: dict[int, str] = {}
    # The examples that have no result yet, each with what its bundle has found out, if anything.
    waiting: dict[int, bundle.Handover | None] = dict.fromkeys(range(count))

    def arguments(indices: Indices) -> tuple[Problem, Guess | None, Options, Factoriser]:
        own = Problem(_bundled(matrices, batch, indices), *as_bundle(vectors, batch, indices)[1:])
        factoriser = _factoriser(options, workspace, indices)
        return own, as_bundle(guess, batch, indices), options, factoriser

    def solve_bundle(indices: Indices) -> None:
        try:
            with cache.in_use(as_latest=True):
                result, handovers = bundle.solve(*arguments(indices))
        except (SolveError, MemoryError, ValueError):  # Retry each alone; stage two says why.
            run_all(solve_bundle, np.ravel(indices).tolist() if np.ndim(indices) else [], 1)
            return
        for field, values in zip(results, result or (), strict=False):
            field[indices] = np.asarray(values).T
        for place, index in enumerate(np.ravel(indices).tolist()):
            if place in handovers:
                waiting[index] = handovers[place]
            else:
                del waiting[index]

    @cache.in_use(as_latest=True)
    def solve_alone(index: int) -> None:
        own_problem, own_guess, _, factoriser = arguments(index)
        own_guess, first = waiting[index] or (own_guess, None)
        try:
            result, cause = _second_stage(own_problem, own_guess, options, factoriser, first)
        except SolveError as error:
            result, cause = failed_result(error.status), str(error)
        except (np.linalg.LinAlgError, ValueError) as error:  # How SciPy reports an overflow.
            result = failed_result(Status.SOLVER_ERROR)
            cause = f"the linear algebra failed: {error}"
        except MemoryError:
            result, cause = failed_result(Status.SOLVER_ERROR), "the host ran out of memory"
        for field, values in zip(results, result, strict=True):
            field[index] = values
        if result.status != Status.SOLVED:
            causes[index] = str(cause)

    heap.keep_temporaries()
    heap.release_if_large(options.layout.n)
    cache.count_call()
    # Infinite limits and failed examples pass through the arithmetic; checks catch the results.
    with np.errstate(all="ignore"), cache.workspace_number() as workspace:
        if problem.smoothing is None:
            run_all(solve_bundle, _bundles(matrices, batch, options), _threads(matrices, options))
        if waiting:  # The first stage hardly calls BLAS.
            with blas_setting(count, options):
                run_all(solve_alone, list(waiting), _threads(matrices, options))
    return Result(*[field.reshape(batch + field.shape[1:]) for field in results]), causes


def _second_stage(
    problem: Problem,
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None,
) -> tuple[Result, str | None]:
    try:
        return repair.solve(problem, guess, options, factoriser, first)
    except SolveError as error:
        if error.status != Status.NONCONVEX:
            raise
    return indefinite.solve(problem, options, factoriser)


def apply_inverse(
    at: Linearisation, rhs: Array, batch: Shape, options: Options, throw: bool
) -> Array:
    """K⁻¹ rhs for each example, with the leading axes of `batch`. It is zero for a failed example.

    Along an axis that only `rhs` varies on, as in a Jacobian, the examples have the same K. They
    become the right-hand sides of one factorisation. Where iterations do not converge and no
    factorisation fits, it raises if `throw`, and otherwise gives NaN.
    """
    depth, length = len(batch), rhs.shape[-1]
    if not math.prod(batch):
        return np.zeros((*batch, length), options.dtype)
    cache.end_step()
    heap.release_if_large(options.layout.n)
    at = at._replace(matrices=_flattened(at.matrices))
    arrays = [x for matrix in at.matrices for x in matrix if x is not None]
    arrays += [at.side, at.softness, at.usable]
    batch_of_K = tuple(max(x.shape[axis] for x in arrays) for axis in range(depth))
    K_axes_first = sorted(range(depth), key=lambda axis: batch_of_K[axis] == 1)
    if rhs.shape[:-1] != batch:
        rhs = np.broadcast_to(rhs, (*batch, length))
    reordered = rhs.transpose(*K_axes_first, depth)
    by_system = _as_float64(reordered).reshape(math.prod(batch_of_K), -1, length)
    with np.errstate(all="ignore"), cache.workspace_number() as workspace:
        solution = _apply_inverse(at, by_system, batch_of_K, options, workspace, throw)
    original_order = [K_axes_first.index(axis) for axis in range(depth)]
    return solution.reshape(reordered.shape).transpose(*original_order, depth)


def _apply_inverse(
    at: Linearisation, rhs: Array, batch: Shape, options: Options, workspace: int, throw: bool
) -> Array:
    """The same for `rhs` of shape (examples of `batch`, right-hand sides, length)."""
    count, columns, length = rhs.shape
    solution = np.zeros(rhs.shape, options.dtype)
    usable = np.ravel(as_bundle(at.usable, batch, np.arange(count))) != 0
    waiting = usable.copy()
    # A NaN cotangent gives a NaN gradient, and must not disturb the right-hand sides beside it.
    not_finite: Any = ~np.isfinite(rhs).all(axis=2)
    if not_finite.any():
        rhs = np.where(not_finite[..., None], 0.0, rhs)

    def arguments(indices: Indices) -> tuple[Matrices, Array, Options, Factoriser]:
        matrices, side = _bundled(at.matrices, batch, indices), as_bundle(at.side, batch, indices)
        return matrices, side != 0, options, _factoriser(options, workspace, indices)

    def invert_bundle(indices: Indices) -> None:
        # With more right-hand sides than examples, it is quicker to take the examples alone.
        if columns > np.size(indices) or not waiting[indices].any():
            return
        with cache.in_use(), suppress(SolveError):  # A failed example may have NaN in its matrices.
            invert, finished = inverse.of_bundle(*arguments(indices)), np.array(True)
            for column in range(columns):
                x, solved = invert(np.ascontiguousarray(rhs[indices, column].T))
                solution[indices, column], finished = x.T, finished & solved
            waiting[indices] &= ~finished

    @cache.in_use()
    def invert_alone(index: int) -> None:
        softness = _as_float64(as_bundle(at.softness, batch, index))
        step = max(1, _RHS_ENTRIES // length)
        try:
            invert = inverse.of_one(*arguments(index), softness)
            for part in (slice(start, start + step) for start in range(0, columns, step)):
                solution[index, part] = invert(rhs[index, part])
        except TooLarge as error:
            if throw:
                cause = f"The derivative of solve_qp failed: {error}."
                raise QPError(error.status, cause) from None
            solution[index] = np.nan

    # Last to first: if the batch outgrew the cache, its end is what is still there.
    if not at.softness.shape[-1]:
        bundles = _bundles(at.matrices, batch, options)
        run_all(invert_bundle, bundles[::-1], _threads(at.matrices, options))
    if waiting.any():
        with blas_setting(count * columns, options):
            for index in waiting.nonzero()[0][::-1].tolist():
                invert_alone(index)
    solution[not_finite] = np.nan
    solution[~usable] = 0.0
    return solution


def _as_float64(array: Array) -> Array:
    return array.astype(float, copy=False)


def _factoriser(options: Options, workspace: int, indices: Indices) -> Factoriser:
    """Gives each of these examples its own slot, which no concurrent callback shares."""
    return Factoriser(options.linear_solver, [(workspace, x) for x in np.ravel(indices).tolist()])


def _flattened(matrices: Matrices) -> Matrices:
    """The matrices with each example's values on one axis, as those of a sparse one already are."""
    shapes = [(*x.values.shape[:-2], math.prod(x.values.shape[-2:])) for x in matrices]
    flat = zip(matrices, shapes, strict=True)
    return Matrices(*[Matrix(x.values.reshape(own)) if x.indices is None else x for x, own in flat])


def _bundles(matrices: Matrices, batch: Shape, options: Options) -> list[Indices]:
    """The indices of each bundle. They depend on neither the pass nor the number of threads."""
    layout, count = options.layout, math.prod(batch)
    default_polish = options.refine and options.active_tol is None
    suitable = options.solver in BUNDLED_SOLVERS and options.linear_solver in ("auto", "qdldl")
    if not (default_polish and suitable) or options.all_dense or is_small(layout):
        return []
    most = _BUNDLE_ENTRIES // _entries(matrices, options)
    if min(count, most) < _LEAST_BUNDLE:
        return list(range(count))
    bundles: list[Indices] = []
    for alike in _by_pattern(matrices, batch):
        few = len(alike) < _LEAST_BUNDLE
        bundles += alike.tolist() if few else np.array_split(alike, math.ceil(len(alike) / most))
    return bundles


def _entries(matrices: Matrices, options: Options) -> int:
    """In the vectors and matrices of one example."""
    return options.layout.n + options.layout.constraints + sum(x.values.shape[-1] for x in matrices)


def _threads(matrices: Matrices, options: Options) -> int:
    """How many are worth starting. Other solvers, and a user's function, may not be thread-safe."""
    safe = options.solver in (*BUNDLED_SOLVERS, "daqp")
    return 1 + safe * _entries(matrices, options) // _ENTRIES_FOR_THREAD


def _by_pattern(matrices: Matrices, batch: Shape) -> list[Array]:
    """Sorts the examples into sets whose three matrices have the same indices.

    A batched BCOO stores its indices once for each example, so their contents must be compared.
    """
    labels = np.zeros(math.prod(batch), dtype=np.intp)
    for indices in (x.indices for x in matrices if x.indices is not None):
        own_batch = indices.shape[: len(batch)]
        patterns = indices.reshape(math.prod(own_batch), *indices.shape[len(batch) :])
        if not (patterns == patterns[0]).all():
            seen: dict[bytes, int] = {}
            own_labels = np.array([seen.setdefault(x.tobytes(), len(seen)) for x in patterns])
            of_examples = own_labels[owners(own_batch, batch, np.arange(len(labels)))]
            _, labels = np.unique(labels * len(seen) + of_examples, return_inverse=True)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _bundled(matrices: Matrices, batch: Shape, indices: Indices) -> Matrices:
    """One bundle's matrices: the values of each example, and the pattern of the first."""
    first = np.ravel(indices)[0]
    values = as_bundle(Matrices(*[x.values for x in matrices]), batch, indices)
    patterns = as_bundle(Matrices(*[x.indices for x in matrices]), batch, first)
    return Matrices(*map(Matrix, values, patterns))
