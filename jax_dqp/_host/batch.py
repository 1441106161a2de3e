"""The two host entry points: they split a batch between the fast path and the general one.

Every array has one leading axis for each `vmap`, of length one where it is shared.
"""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jax_dqp._host import dense, general
from jax_dqp._host.problem import (
    Array,
    Guess,
    Matrices,
    Options,
    Problem,
    Result,
    SolveError,
    result_fields,
)
from jax_dqp._host.solvers.registry import RELEASES_GIL
from jax_dqp._host.structure import stored_arrays
from jax_dqp._host.threads import run_all, serial_blas
from jax_dqp._host.whitening import Whitened, whiten
from jax_dqp._status import Status

Shape: TypeAlias = tuple[int, ...]

_THREADED_BLAS_SIZE = 1000  # Below this, BLAS threads cost more than they save.
_TINY_ENTRIES = 32_768
_THREADED_SIZE = 400  # Below this, the general path's own Python outweighs the solver.
_RHS_ENTRIES = 2_000_000  # Bounds the temporaries of a Jacobian.


def _map(function: Callable[[Array], Array], tree: Any) -> Any:
    """`function` of each array in nested named tuples."""
    if isinstance(tree, tuple):
        return type(tree)(*[_map(function, part) for part in tree])
    return None if tree is None else function(tree)


def _example(tree: Any, batch: Shape, index: int) -> Any:
    """Views of one example's arrays."""
    position = np.unravel_index(index, batch) if batch else ()
    return _map(
        lambda x: x[tuple(min(i, n - 1) for i, n in zip(position, x.shape, strict=False))], tree
    )


def _stack(tree: Any, batch: Shape, indices: Array) -> Any:
    """Consecutive examples' arrays on one leading axis, of length one for what they share."""

    def select(array: Array) -> Array:
        if not batch:
            return array[None]
        own, rest = array.shape[: len(batch)], array.shape[len(batch) :]
        flat = array.reshape(math.prod(own), *rest)
        if len(flat) == 1:
            return flat
        if own == batch:
            return flat[indices[0] : indices[-1] + 1]
        rows = _owners(own, batch)[indices]
        return flat[rows[:1] if (rows == rows[0]).all() else rows]

    return _map(select, tree)


def _owners(own: Shape, batch: Shape) -> Array:
    """For each example, the flat index of its entry in an array with batch axes `own`."""
    return np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()


class _Chunk(NamedTuple):
    indices: Array
    whitened: Whitened | None  # If it is shared with other chunks.


def _chunks(matrices: Matrices, batch: Shape, options: Options) -> list[_Chunk]:
    """The same split in the forward and the backward pass, whatever the number of threads."""
    count, size = math.prod(batch), dense.chunk_size(options.layout)
    shared = None
    if all(math.prod(x.shape[: len(batch)]) == 1 for x in stored_arrays(matrices)):
        shared = whiten(_stack(matrices, batch, np.arange(1)), options.layout)
        if not shared.usable[0]:
            return []
    pieces = -(-count // size)
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    return [_Chunk(np.arange(edges[i], edges[i + 1]), shared) for i in range(pieces)]


def _whitened(chunk: _Chunk, matrices: Matrices, batch: Shape, options: Options) -> Whitened:
    return chunk.whitened or whiten(_stack(matrices, batch, chunk.indices), options.layout)


def _blas_setting(vectors: int, options: Options) -> AbstractContextManager[None]:
    """BLAS keeps its threads for one large dense problem; on a tiny one it starts none."""
    n, rows = options.layout.n, options.layout.constraints
    tiny = vectors * n * (n + rows) <= _TINY_ENTRIES
    large = vectors == 1 and options.all_dense and n > _THREADED_BLAS_SIZE
    return nullcontext() if tiny or large else serial_blas()


@functools.cache
def _keep_temporaries_in_the_heap() -> None:
    """Saves up to a third of our time on large problems, which otherwise goes to page faults.

    glibc returns freed memory to the system until it has once freed a large block (mallopt(3),
    "dynamic mmap threshold"). This block is never touched, so it costs nothing elsewhere.
    """
    np.empty(31 << 20, np.uint8)


def _as_float64(array: Array) -> Array:
    return array.astype(float, copy=False)


def solve(
    problem: Problem, guess: Guess | None, batch: Shape, options: Options
) -> tuple[Result, dict[int, str]]:
    """The results, and the cause of each failure by flat index."""
    count, matrices = math.prod(batch), problem.matrices
    fields = result_fields(options, problem.smoothing is not None)
    results = Result(*[np.zeros((count, *shape), dtype) for shape, dtype in fields])
    vectors = _map(_as_float64, problem._replace(matrices=None))  # type: ignore[arg-type]
    guess = _map(_as_float64, guess)
    pending = np.ones(count, dtype=bool)
    causes: dict[int, str] = {}

    def store(where: Any, result: Result) -> None:
        for field, values in zip(results, result, strict=True):
            field[where] = values

    def solve_chunk(chunk: _Chunk) -> None:
        indices = chunk.indices
        whitened = _whitened(chunk, matrices, batch, options)
        if whitened.usable.any():
            stack, start = _stack(vectors, batch, indices), _stack(guess, batch, indices)
            result, certified = dense.solve(whitened, stack, start, len(indices), options)
            where = slice(indices[0], indices[-1] + 1)
            store(where, result)
            pending[where] = (
                ~certified if stack.smoothing is None else ~certified | (stack.smoothing != 0)
            )

    def solve_one(index: int) -> None:
        example = _example(vectors._replace(matrices=matrices), batch, index)
        try:
            result, cause = general.solve(example, _example(guess, batch, index), options)
        except SolveError as error:
            result, cause = Result(0.0, 0, 0.0, False, np.nan, error.status, False), str(error)
        store(index, result)
        if result.status != Status.SOLVED:
            causes[index] = str(cause)

    _keep_temporaries_in_the_heap()
    # Infinite limits and failed examples pass through the arithmetic; checks catch the results.
    with np.errstate(all="ignore"), _blas_setting(count, options):
        exact = problem.smoothing is None or not problem.smoothing.all()
        if count and exact and dense.applies(options):
            run_all(
                solve_chunk,
                _chunks(matrices, batch, options),
                threaded=dense.gains_from_threads(options.layout),
            )
        threaded = options.solver in RELEASES_GIL and options.layout.n >= _THREADED_SIZE
        run_all(solve_one, np.flatnonzero(pending).tolist(), threaded)
    return Result(*[field.reshape(batch + field.shape[1:]) for field in results]), causes


class Linearisation(NamedTuple):
    """What determines a reduced KKT matrix."""

    matrices: Matrices
    side: Any
    softness: Any
    usable: Any  # False for a failed problem, whose inverse is zero.


def apply_inverse(at: Linearisation, rhs: Array, batch: Shape, options: Options) -> Array:
    """K⁻¹ rhs. Batch axes that only `rhs` has become right-hand sides of one factorisation."""
    depth, length = len(batch), rhs.shape[-1]
    if not math.prod(batch):
        return np.zeros((*batch, length), options.dtype)
    arrays = [*stored_arrays(at.matrices), at.side, at.softness, at.usable]
    systems = tuple(max(x.shape[axis] for x in arrays) for axis in range(depth))
    order = sorted(range(depth), key=lambda axis: systems[axis] == 1)
    if rhs.shape[:-1] != batch:
        rhs = np.broadcast_to(rhs, (*batch, length))
    rhs = rhs.transpose(*order, depth)
    columns = _as_float64(rhs).reshape(math.prod(systems), -1, length)
    with np.errstate(all="ignore"), _blas_setting(math.prod(batch), options):
        solution = _apply_inverse(at, columns, systems, options)
    restored = [order.index(axis) for axis in range(depth)]
    return solution.reshape(rhs.shape).transpose(*restored, depth)


def _apply_inverse(at: Linearisation, rhs: Array, batch: Shape, options: Options) -> Array:
    solution = np.zeros(rhs.shape, options.dtype)
    usable = at.usable.ravel() != 0
    if len(usable) != len(rhs):
        usable = usable[_owners(at.usable.shape, batch)]
    pending = usable.copy()
    # A NaN cotangent gives a NaN gradient, and must not disturb the columns beside it.
    broken: Any = ~np.isfinite(rhs).all(axis=2)
    if broken.any():
        rhs = np.where(broken[..., None], 0.0, rhs)

    def solve_chunk(chunk: _Chunk) -> None:
        where = slice(chunk.indices[0], chunk.indices[-1] + 1)
        held = _stack(at.side, batch, chunk.indices) != 0
        if len(held) != len(chunk.indices):
            held = np.tile(held, (len(chunk.indices), 1))
        whitened = _whitened(chunk, at.matrices, batch, options)
        solution[where], solved = dense.apply_inverse(whitened, held, rhs[where])
        pending[where] &= ~solved

    if not at.softness.any() and dense.applies(options):
        run_all(solve_chunk, _chunks(at.matrices, batch, options), threaded=False)
    step = max(1, _RHS_ENTRIES // rhs.shape[2])
    for index in np.flatnonzero(pending).tolist():
        matrices, side, softness, _ = _example(at, batch, index)
        for start in range(0, rhs.shape[1], step):
            block = index, slice(start, start + step)
            solution[block] = general.apply_inverse(
                matrices, side != 0, _as_float64(softness), rhs[block], options
            )
    solution[broken] = np.nan
    solution[~usable] = 0.0
    return solution
