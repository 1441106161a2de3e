"""Dense linear algebra for a stack of problems with a definite P.

With P = LL' and u = L'z the objective is ½|u|² + f'u. Unit rows then remove every scaling, and
the reduced KKT system comes down to the Gram matrix of the active rows.

Stacks have a leading axis of examples, of length one for what they share. Vectors have the shape
(examples, right-hand sides, length).
"""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from jax_dqp._host.cache import ArrayCache
from jax_dqp._host.problem import Array, Layout, Matrices, Matrix, to_dense, to_operator
from jax_dqp._host.structure import stored_arrays

_WHITENED = ArrayCache(entries=32)
_SYSTEMS = ArrayCache(entries=32)
_SERIALS = itertools.count()
# Limits on the inverse Cholesky factors of matrices with a unit diagonal. Within them one step
# of refinement reaches full accuracy.
_MAX_P_GROWTH = 1e5
_MAX_GRAM_GROWTH = 2e4
_FIXED_WIDTH = 64


def times(vectors: Array, stack: Array) -> Array:
    """`vectors @ stack`, as a single product if the matrix is shared."""
    if len(stack) > 1 or len(vectors) == 1:
        return vectors @ stack
    examples, columns, length = vectors.shape
    return (vectors.reshape(examples * columns, length) @ stack[0]).reshape(examples, columns, -1)


def _invert_cholesky(stack: Array, max_growth: float) -> Array:
    """Overwrites each matrix with its inverse Cholesky factor, and returns which ones have one."""
    usable = np.ones(len(stack), dtype=bool)
    if not stack.size:
        return usable
    factor, invert = lapack.dpotrf, lapack.dtrtri
    # The transposes are in Fortran order, so LAPACK works in place. Keywords would double the time.
    for index, matrix in enumerate(stack.transpose(0, 2, 1)):
        if factor(matrix, 0, 1, 1)[1] or invert(matrix, 0, 0, 1)[1]:
            usable[index] = False
    flat = stack.reshape(len(stack), 1, -1)
    usable &= (flat @ flat.transpose(0, 2, 1)).ravel() < max_growth**2
    if not usable.all():
        stack[~usable] = 0.0
    return usable


@dataclass(frozen=True, eq=False)
class Whitened:
    P: Array
    M: Array  # Every constraint as a row, bounds included.
    root: Array  # L⁻¹.
    W: Array  # The rows of M L⁻ᵀ, times `scale`.
    scale: Array  # Makes each row of W a unit vector; 1 for an empty row.
    filled: Array  # Which rows are not empty.
    usable: Array
    serial: int = field(default_factory=lambda: next(_SERIALS))

    @cached_property
    def abs_Mt(self) -> Array:
        return np.abs(self.M).transpose(0, 2, 1)

    @property
    def nbytes(self) -> int:
        return 2 * self.P.nbytes + 3 * self.M.nbytes


def whiten(matrices: Matrices, layout: Layout) -> Whitened:
    return _WHITENED.get(
        layout, stored_arrays(matrices), lambda: _whiten(matrices, layout), lambda w: w.nbytes
    )


def _dense_stack(matrix: Matrix, shape: tuple[int, int]) -> Array:
    if matrix.indices is None:
        return np.asarray(matrix.values, dtype=float)
    count = max(len(matrix.values), len(matrix.indices))
    values, indices = (np.broadcast_to(x, (count, *x.shape[1:])) for x in matrix)
    pairs = zip(values, indices, strict=True)
    return np.array([to_dense(to_operator(Matrix(*pair), shape)) for pair in pairs])


def _whiten(matrices: Matrices, layout: Layout) -> Whitened:
    n, p, m, boxed = layout
    P, A, C = (_dense_stack(x, (rows, n)) for x, rows in zip(matrices, (n, p, m), strict=True))
    P = (P + P.transpose(0, 2, 1)) / 2
    M = np.empty((max(len(A), len(C)), layout.constraints, n))
    M[:, :p], M[:, p : p + m] = A, C
    if boxed:
        M[:, p + m :] = np.eye(n)

    jacobi = np.einsum("kii->ki", P)[:, None, :] ** -0.5
    root = np.ascontiguousarray(P * jacobi * jacobi.transpose(0, 2, 1))
    usable = _invert_cholesky(root, _MAX_P_GROWTH * np.sqrt(n))
    root *= jacobi
    W = M @ root.transpose(0, 2, 1)
    norms = np.sqrt(np.einsum("kij,kij->ki", W, W))
    scale = 1 / np.where(norms > 0, norms, 1.0)
    W *= scale[:, :, None]
    usable = usable & np.isfinite(norms).all(axis=1)
    return Whitened(P, M, root, W, scale[:, None], norms[:, None] > 0, usable)


class GramSystem:
    """The reduced KKT systems of a stack, one for each row of `held`."""

    def __init__(self, whitened: Whitened, held: Array) -> None:
        self._whitened = whitened
        examples, constraints = held.shape
        n, counts = whitened.W.shape[2], held.sum(axis=1)
        width = min(n, constraints)
        # In a small batch a fixed width keeps each example's rounding independent of the others.
        if examples == 1 or width > _FIXED_WIDTH:
            width = min(width, counts.max())
        self._order = np.argsort(~held, axis=1, kind="stable")[:, :width]
        present = np.arange(width) < counts[:, None]
        owner = np.arange(examples)[:, None] if len(whitened.W) > 1 else 0
        rows = whitened.W[owner, self._order]
        rows[~present] = 0.0
        gram = rows @ rows.transpose(0, 2, 1)
        np.einsum("kii->ki", gram)[...] += ~present
        self.usable = _invert_cholesky(gram, _MAX_GRAM_GROWTH) & (counts <= n) & whitened.usable
        self._root, self._present = gram, present[:, None]
        self.nbytes = gram.nbytes + whitened.nbytes

    def solve(self, top: Array, target: Array) -> tuple[Array, Array]:
        """z and y with Pz + M'y = top, Mz = target on the held rows, and y = 0 on the others."""
        whitened = self._whitened
        examples, columns, constraints = target.shape
        starts = np.arange(examples * columns).reshape(examples, columns, 1) * constraints
        slots = starts + self._order[:, None]
        z, y = self._solve_once(top, target, slots)
        top = top - times(z, whitened.P) - times(y, whitened.M)
        dz, dy = self._solve_once(top, target - times(z, whitened.M.transpose(0, 2, 1)), slots)
        return z + dz, y + dy

    def _solve_once(self, top: Array, target: Array, slots: Array) -> tuple[Array, Array]:
        whitened = self._whitened
        u = times(top, whitened.root.transpose(0, 2, 1))
        excess = times(u, whitened.W.transpose(0, 2, 1)) - whitened.scale * target
        y = np.zeros(target.shape)
        held_excess = excess.take(slots) * self._present
        y.put(slots, held_excess @ self._root.transpose(0, 2, 1) @ self._root)
        return times(u - times(y, whitened.W), whitened.root), y * whitened.scale


def gram_system(whitened: Whitened, held: Array) -> GramSystem:
    """The systems that an earlier call factorised, or new ones."""
    return _SYSTEMS.get(
        whitened.serial, [held], lambda: GramSystem(whitened, held), lambda system: system.nbytes
    )
