"""The work that depends on where the matrices have entries, done once for any values."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Layout, Matrices, Operator, entries_within
from jax_dqp._core.runtime import cache
from jax_dqp._general.linalg.fill import Fill, predict_fill
from jax_dqp._general.operators import Sparsity, sparsity_of
from jax_dqp._general.prepare.merging import Lookalikes, lookalikes


@dataclass(frozen=True, eq=False)
class Pattern:
    """Of the symmetric part of P, and of M, which is A above C."""

    P: Sparsity
    M: Sparsity
    # These sort the caller's values, add up repeated entries, and leave out padding and zeros.
    to_P: Operator
    to_M: Operator
    serial: int = field(default_factory=cache.serial)

    @property
    def nbytes(self) -> int:
        """Each gathering matrix has a value and two indices for an entry."""
        return self.P.nbytes + self.M.nbytes + 2 * (self.to_P.data.nbytes + self.to_M.data.nbytes)

    @cached_property
    def lookalikes(self) -> Lookalikes:
        return lookalikes(self.M)


@dataclass(frozen=True, eq=False)
class MergedPattern:
    """What is left of a pattern once only some rows of M are kept."""

    P: Sparsity
    M: Sparsity
    entries: Array  # Of the whole M, for each entry of this one.
    serial: int = field(default_factory=cache.serial)

    @property
    def nbytes(self) -> int:
        """With `kkt`, which has P's entries and twice M's, and a source for each."""
        return 2 * self.P.nbytes + 4 * self.M.nbytes

    @cached_property
    def lone(self) -> Array:
        """The variables that are in no row and share no entry of P, unless all are such."""
        lone = np.ones(self.P.shape[0], dtype=bool)
        lone[self.M.indices] = lone[self.P.indices[self.P.indices != self.P.rows]] = False
        return np.flatnonzero(lone & ~lone.all())

    @cached_property
    def fill(self) -> Fill:
        """Of the KKT matrix with every row in it, as a solver factorises it."""
        return predict_fill(self.kkt[0])

    @cached_property
    def kkt(self) -> tuple[Sparsity, Array]:
        """[[P, M'], [M, 0]] with its whole diagonal, and where each entry is in (P, M, 0)."""
        P, M = self.P, self.M
        n, size = P.shape[0], sum(M.shape)
        bare = np.setdiff1d(np.arange(size), P.rows[P.diagonal], assume_unique=True)
        rows = np.concatenate([P.rows, M.indices, M.rows + n, bare])
        columns = np.concatenate([P.indices, M.rows + n, M.indices, bare])
        in_M = len(P.indices) + np.arange(len(M.indices))
        zero = np.full(len(bare), len(P.indices) + len(M.indices))
        source = np.concatenate([np.arange(len(P.indices)), in_M, in_M, zero])
        K = sp.csr_matrix((source, (rows, columns)), shape=(size, size))
        return Sparsity(K.shape, K.indptr, K.indices), K.data


def pattern_of(matrices: Matrices, layout: Layout) -> Pattern:
    """Of flattened values, which may have a column for each example."""
    filled = [x.values != 0 if x.values.ndim == 1 else x.values.any(axis=1) for x in matrices]
    indices = [x.indices for x in matrices]
    tag = Pattern, layout, *(x is None for x in indices)
    arrays = [*filled, *(x for x in indices if x is not None)]
    return cache.cached(tag, arrays, lambda: _analyse(indices, filled, layout))


def merged_pattern(pattern: Pattern, P: Sparsity, kept: Array) -> MergedPattern:
    """`kept` is a mask of rows, and `P` may have gained entries when it was flattened."""

    def select() -> MergedPattern:
        M = pattern.M
        entries = np.flatnonzero(kept[M.rows])
        if not kept.all():
            indptr = np.append(0, np.diff(M.indptr)[kept].cumsum()).astype(np.int32)
            M = Sparsity((len(indptr) - 1, M.shape[1]), indptr, M.indices[entries])
        return MergedPattern(P, M, entries)

    arrays = [kept] if P is pattern.P else [kept, P.indptr, P.indices]
    return cache.cached((MergedPattern, pattern.serial), arrays, select)


def _analyse(indices: list[Array | None], filled: list[Array], layout: Layout) -> Pattern:
    n, p, m, _ = layout
    (i, j, in_P), (rows_A, columns_A, in_A), (rows_C, columns_C, in_C) = (
        _entries(places, mask, (rows, n))
        for places, mask, rows in zip(indices, filled, (n, p, m), strict=True)
    )
    P, place = sparsity_of(np.append(i, j), np.append(j, i), (n, n))
    to_P = _gathering(0.5, place, np.tile(in_P, 2), (len(P.indices), len(filled[0])))
    rows, columns = np.append(rows_A, rows_C + p), np.append(columns_A, columns_C)
    M, place = sparsity_of(rows, columns, (p + m, n))
    stored = np.append(in_A, in_C + len(filled[1]))
    to_M = _gathering(1.0, place, stored, (len(M.indices), len(filled[1]) + len(filled[2])))
    return Pattern(P, M, to_P, to_M)


def _entries(
    indices: Array | None, filled: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """The row, the column and the place among the caller's values of each entry that counts."""
    if indices is None:
        stored = np.flatnonzero(filled)
        return stored // shape[1], stored % shape[1], stored
    rows, columns, inside = entries_within(indices, shape)
    stored = np.flatnonzero(filled & inside)
    return rows[stored], columns[stored], stored


def _gathering(weight: float, place: Array, stored: Array, shape: tuple[int, int]) -> Operator:
    return sp.csr_matrix((np.full(len(place), weight), (place, stored)), shape=shape)
