"""Works through a batch of problems with hard constraints, in the forward and the backward pass.

Both passes first take the sparse examples that share a pattern as *bundles* (`bundle.py`), which
spreads Python's overhead over many examples. Whatever is not in a bundle, or was not finished by
it, is then taken one by one (`repair.py`), on several threads where that pays. One example's
failure never affects another's result.

An example is named by its flat index in `batch`. That index also names its slot for factors in the
cache, which is how the backward pass finds those of the forward pass.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jax_dqp._core.outcome import Linearisation
from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Matrices, Matrix, Problem, Shape, is_small
from jax_dqp._core.runtime import cache, heap
from jax_dqp._core.runtime.threads import blas_setting, run_all
from jax_dqp._general import bundle, repair, single
from jax_dqp._general.broadcasting import as_bundle, example, map_arrays, owners
from jax_dqp._general.differentiate import inverse
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.fill import TooLarge
from jax_dqp._general.result import Result, SolveError, failed_result, result_fields
from jax_dqp._general.solvers.handoff import Proposal
from jax_dqp._status import QPError, Status

# Examples with at least this many variables are solved on threads. In smaller ones our own Python,
# which holds the GIL, outweighs the solver.
_THREADED_SIZE = 400
# The most entries of right-hand sides that are solved at once, as for a Jacobian. Each temporary
# array then takes 16 MB.
_RHS_ENTRIES = 2_000_000
# The most entries in a bundle's vectors and matrices together. Their 1.6 MB stay in the processor's
# cache.
_BUNDLE_ENTRIES = 200_000
# The fewest examples that repay a bundle's fixed costs.
_LEAST_BUNDLE = 4
# A bundle does not remove dependent equalities, so its solver must accept them.
_BUNDLED_SOLVERS = ("auto", "clarabel", "osqp", "piqp")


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
    # The examples that have no result yet, each with what its bundle's solver proposed, if
    # anything.
    waiting: dict[int, Proposal | None] = dict.fromkeys(range(count))

    @cache.in_use(as_latest=True)
    def solve_bundle(indices: Array) -> None:
        own_vectors = map_arrays(np.ascontiguousarray, as_bundle(vectors, batch, indices))
        own_problem = own_vectors._replace(matrices=_bundled_matrices(matrices, batch, indices))
        own_guess = map_arrays(np.ascontiguousarray, as_bundle(guess, batch, indices))
        factoriser = _factoriser(options, workspace, indices.tolist())
        try:
            answer = bundle.solve(own_problem, own_guess, options, factoriser)
        except SolveError:  # All stay waiting, and the example at fault will say why when alone.
            return
        for field, values in zip(results, answer.result, strict=True):
            field[indices] = np.transpose(values)
        for index in indices[answer.certified].tolist():
            del waiting[index]
        waiting.update({int(indices[i]): proposal for i, proposal in answer.proposals.items()})

    @cache.in_use(as_latest=True)
    def solve_one(index: int) -> None:
        own_problem = example(vectors._replace(matrices=matrices), batch, index)
        own_guess = example(guess, batch, index)
        factoriser = _factoriser(options, workspace, [index])
        try:
            result, cause = repair.solve(
                own_problem, own_guess, options, factoriser, waiting[index]
            )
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
    with (
        np.errstate(all="ignore"),
        blas_setting(count, options),
        cache.workspace_number() as workspace,
    ):
        if problem.smoothing is None:
            for indices in _bundles(matrices, batch, options):
                solve_bundle(indices)
        threaded = len(waiting) > 1 and options.layout.n >= _THREADED_SIZE
        if threaded:
            with cache.in_use(as_latest=True):
                threaded = single.releases_gil(example(matrices, batch, min(waiting)), options)
        run_all(solve_one, list(waiting), threaded)
    return Result(*[field.reshape(batch + field.shape[1:]) for field in results]), causes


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
    with (
        np.errstate(all="ignore"),
        blas_setting(math.prod(batch), options),
        cache.workspace_number() as workspace,
    ):
        solution = _apply_inverse(at, by_system, batch_of_K, options, workspace, throw)
    original_order = [K_axes_first.index(axis) for axis in range(depth)]
    return solution.reshape(reordered.shape).transpose(*original_order, depth)


def _apply_inverse(
    at: Linearisation, rhs: Array, batch: Shape, options: Options, workspace: int, throw: bool
) -> Array:
    """The same for `rhs` of shape (examples of `batch`, right-hand sides, length)."""
    solution = np.zeros(rhs.shape, options.dtype)
    usable = at.usable.ravel() != 0
    if len(usable) != len(rhs):
        usable = usable[owners(at.usable.shape, batch)]
    # A NaN cotangent gives a NaN gradient, and must not disturb the right-hand sides beside it.
    not_finite: Any = ~np.isfinite(rhs).all(axis=2)
    if not_finite.any():
        rhs = np.where(not_finite[..., None], 0.0, rhs)

    def invert_bundle(indices: Array) -> Array:
        """Returns the indices of the examples that it has finished."""
        factoriser = _factoriser(options, workspace, indices.tolist())
        matrices = _bundled_matrices(at.matrices, batch, indices)
        active = np.ascontiguousarray(as_bundle(at.side, batch, indices) != 0)
        finished = np.ones(len(indices), dtype=bool)
        for part in _parts_of(rhs, len(indices)):
            own_rhs = np.ascontiguousarray(rhs[indices, part].transpose(1, 2, 0))
            try:
                x, solved = inverse.of_bundle(matrices, active, own_rhs, options, factoriser)
            except SolveError:  # A failed example has NaN or infinity in its matrices.
                return indices[:0]
            solution[indices, part] = x.transpose(2, 0, 1)
            finished &= solved
        return indices[finished]

    def invert_one(index: int) -> None:
        factoriser, own = _factoriser(options, workspace, [index]), example(at, batch, index)
        active, softness = own.side != 0, _as_float64(own.softness)
        for part in _parts_of(rhs, 1):
            try:
                solution[index, part] = inverse.of_one(
                    own.matrices, active, softness, rhs[index, part], options, factoriser
                )
            except TooLarge as error:
                if throw:
                    raise QPError(
                        error.status, f"The derivative of solve_qp failed: {error}."
                    ) from None
                solution[index, part] = np.nan

    # Last to first: if the batch outgrew the cache, its end is what is still there.
    waiting, smoothed = usable.copy(), at.softness.shape[-1] > 0
    for indices in reversed([] if smoothed else list(_bundles(at.matrices, batch, options))):
        waiting[invert_bundle(indices)] = False
    for index in np.flatnonzero(waiting)[::-1].tolist():
        invert_one(index)
    solution[not_finite] = np.nan
    solution[~usable] = 0.0
    return solution


def _parts_of(rhs: Array, examples: int) -> list[slice]:
    """Cuts the right-hand sides into parts that this many examples can solve at once."""
    _, count, length = rhs.shape
    step = max(1, _RHS_ENTRIES // (length * examples))
    return [slice(start, start + step) for start in range(0, count, step)]


def _as_float64(array: Array) -> Array:
    return array.astype(float, copy=False)


def _factoriser(options: Options, workspace: int, indices: list[int]) -> Factoriser:
    """Gives each of these examples its own slot, which no concurrent callback shares."""
    return Factoriser(options.linear_solver, [(workspace, index) for index in indices])


def _flattened(matrices: Matrices) -> Matrices:
    """The matrices with each example's values on one axis, as those of a sparse one already are."""

    def flatten(values: Array, indices: Array | None) -> Matrix:
        if indices is None:
            values = values.reshape(*values.shape[:-2], math.prod(values.shape[-2:]))
        return Matrix(values, indices)

    return Matrices(*(flatten(*matrix) for matrix in matrices))


def _bundles(matrices: Matrices, batch: Shape, options: Options) -> Iterator[Array]:
    """The ascending indices of each bundle. Both passes must divide a batch in the same way."""
    layout, count = options.layout, math.prod(batch)
    entries = layout.n + layout.constraints + sum(x.values.shape[-1] for x in matrices)
    most = _BUNDLE_ENTRIES // entries
    default_polish = options.refine and options.active_tol is None
    suitable = options.solver in _BUNDLED_SOLVERS and options.linear_solver in ("auto", "qdldl")
    sparse = not (options.all_dense or is_small(layout))
    if not (default_polish and suitable and sparse) or min(count, most) < _LEAST_BUNDLE:
        return
    for alike in _by_pattern(matrices, batch):
        if len(alike) >= _LEAST_BUNDLE:
            yield from np.array_split(alike, math.ceil(len(alike) / most))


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
            combined = labels * len(seen) + own_labels[owners(own_batch, batch)]
            _, labels = np.unique(combined, return_inverse=True)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _bundled_matrices(matrices: Matrices, batch: Shape, indices: Array) -> Matrices:
    """One bundle's matrices: values of shape (entries, examples), and their shared pattern."""
    return Matrices(
        *(
            Matrix(as_bundle(x.values, batch, indices), example(x.indices, batch, indices[0]))
            for x in matrices
        )
    )
